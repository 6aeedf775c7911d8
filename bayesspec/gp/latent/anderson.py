"""Anderson's (1965) acceleration of an iteration x -> g(x) towards a fixed point.

    x_next = sum_k a_k g(x_k),   where the a_k sum to one and minimise |sum_k a_k (g(x_k) - x_k)|

over the last few iterates x_k. Steps are shortened if the iteration has overshot.
"""

import numpy as np

from bayesspec.runtime.arrays import Array

_REMEMBERED = 5
_RIDGE = 1e-3
_BOLDEST = 4.0  # times the plain step's length
_LEAST_SHARE = 0.3


class AndersonAcceleration:
    def __init__(self, damped: bool = False) -> None:
        """If `damped` it takes only short plain steps, which are slow but sure."""
        self._history: list[tuple[Array, Array]] = []
        self._share, self._damped = _LEAST_SHARE if damped else 1.0, damped

    def restart(self) -> None:
        """With shorter steps."""
        self._history, self._share = [], max(0.7 * self._share, _LEAST_SHARE)

    def next(self, given: Array, found: Array, weights: Array) -> Array:
        """What to give next, now that `given` led to `found`. The weights scale the entries."""
        step = found - given
        plain = given + self._share * step
        earlier, self._history = self._history, [*self._history[1 - _REMEMBERED :], (plain, step)]
        if not earlier or self._damped:
            return plain
        changes = np.array([(weights * (past - step)).ravel() for _, past in earlier])
        gram = changes @ changes.T
        gram += _RIDGE * np.diag(np.diag(gram))
        shares = np.linalg.lstsq(gram, -changes @ (weights * step).ravel())[0]
        further = np.tensordot(shares, [past - plain for past, _ in earlier], 1)
        allowed = _BOLDEST * np.linalg.norm(weights * step)
        return plain + further * min(1, allowed / max(np.linalg.norm(weights * further), 1e-300))
