"""Run the README's example, and set its map beside its effects in one picture."""

import matplotlib.pyplot as plt
import numpy as np

from examples.support.report import DOCS, FIGURES


def pixels(figure, width):
    figure.set(size_inches=(width, 3.4), dpi=100)
    figure.canvas.draw()
    return np.asarray(figure.canvas.buffer_rgba())


if __name__ == "__main__":
    plt.switch_backend("agg")
    exec((DOCS.parent / "README.md").read_text().split("```python\n")[1].split("```")[0])
    surface, effects = map(plt.figure, plt.get_fignums())
    picture = np.hstack([pixels(surface, 5), pixels(effects, 11)])
    # The last panel is cut off. It has the smooth's linear part, which the curve shows already.
    width = 500 + int(effects.axes[1].bbox.x1) + 5
    plt.imsave(FIGURES / "first-map.png", picture[:, :width])
