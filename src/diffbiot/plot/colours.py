"""From the values of a field to colours."""

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize

from diffbiot.plot.figure import LITERAL, fitted
from diffbiot.plot.picture import Paint


def colour_scale(values: np.ndarray) -> ScalarMappable:
    """Over the finite values. A constant gets one colour, and not a map of its rounding errors."""
    values = values[np.isfinite(values)]
    low, high = (values.min(), values.max()) if values.size else (0.0, 1.0)
    size = max(abs(low), abs(high)) or 1.0
    if high - low < 1e-4 * size:
        low, high = low - 0.05 * size, high + 0.05 * size
    return ScalarMappable(Normalize(low, high), colormaps["viridis"].with_extremes(bad="0.8"))


def painter(scale: ScalarMappable) -> Paint:
    return lambda values: np.asarray(scale.cmap(scale.norm(values)))[:, :3]


def colour_bar(axes: Axes, scale: ScalarMappable, label: str = "") -> None:
    bar = axes.figure.colorbar(scale, cax=axes.inset_axes((1.03, 0.15, 0.035, 0.7)), format="%g")
    bar.set_label(fitted(label, 45), **LITERAL)
    bar.ax.spines[:].set_visible(False)
    bar.ax.tick_params(labelsize=9)
    bar.ax.locator_params(nbins=5)
