"""Two gauges like those of Brillinger (2003), simulated without bayesspec."""

import numpy as np
import pandas as pd
from scipy.signal import lfilter

DAYS = 8036  # 22 years
NOISE = 0.1


def relation(x):
    return 0.8 * x + 0.3 * np.tanh(2 * x) - 0.15 * x**2


def river(rng):
    """A daily log discharge: a yearly flood and slow weather. It is not the model's process."""
    weather = lfilter([1], np.poly([0.99, 0.8]), rng.normal(size=DAYS + 1000))[1000:]
    return 0.8 * np.sin(2 * np.pi * np.arange(DAYS) / 365.25) + 0.4 * weather / weather.std()


def gauges(rng, scale=1, x=None):
    """100 and 90 readings, times `scale`. Two thirds of y's are within a week of one of x's."""
    x = river(rng) if x is None else x
    at_x = np.sort(rng.choice(DAYS - 7, 100 * scale, replace=False))
    visits = rng.choice(at_x, 60 * scale, replace=False) + rng.integers(1, 8, 60 * scale)
    at_y = np.sort(np.append(visits, rng.integers(DAYS, size=30 * scale)))
    y = relation(x[at_y]) + NOISE * rng.normal(size=len(at_y))
    return pd.Series(x[at_x], at_x, name="x"), pd.Series(y, at_y, name="y")
