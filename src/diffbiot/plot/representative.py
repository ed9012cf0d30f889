"""How a scan's coefficients settle as its sub-volumes grow."""

from matplotlib.figure import Figure
from matplotlib.patches import Patch

from diffbiot.homogenize.grid.subvolumes import Subvolumes, diagonals
from diffbiot.plot.figure import (
    BLUE,
    DARK_GREY,
    GREY,
    ORANGE,
    SharedExponent,
    light_frame,
    new_figure,
    require,
)

_TITLES = {
    "porosity": "Porosity",
    "stiffness": "Drained stiffness A",
    "coupling": "Biot coupling B",
    "permeability": "Permeability K",
    "diffusivity": "Diffusivity",
}
_STYLES = {"x": (BLUE, "o"), "y": (ORANGE, "s"), "z": (DARK_GREY, "^")}


def subvolumes(study: Subvolumes) -> Figure:
    """Each coefficient against the size of the sub-volume. A representative sample levels off.

    Args:
        study: From `GridHomogenizer.subvolumes`.
    """
    require(study, Subvolumes, "subvolumes")
    curves, edges = diagonals(study), [max(shape) for shape in study.shapes]
    columns = -(-len(curves) // 2) if len(curves) > 3 else len(curves)
    rows = -(-len(curves) // columns)
    figure, lines = new_figure(3.3 * columns, 2.5 * rows + 0.6), []
    for index, (name, values) in enumerate(curves.items(), 1):
        axes = figure.add_subplot(rows, columns, index)
        light_frame(axes)
        colours = [GREY] if values.shape[1] == 1 else [colour for colour, _ in _STYLES.values()]
        for last, colour in zip(values[-1], colours, strict=True):
            axes.axhspan(0.9 * last, 1.1 * last, color=colour, alpha=0.07, lw=0)
        if values.shape[1] == 1:
            axes.plot(edges, values, color="black", marker="o", ms=4)
        else:
            styles = zip(values.T, _STYLES.values(), strict=True)
            lines = [axes.plot(edges, y, color=c, marker=m, ms=4)[0] for y, (c, m) in styles]
        axes.set_title(_TITLES[name], size=10)
        axes.set_xlim(left=0)
        axes.yaxis.set_major_formatter(SharedExponent())
    figure.supxlabel("Longest edge of the sub-volume, in voxels", size=10)
    labels = [*(f"along {axis}" for axis in _STYLES), "±10 % of the whole's value"]
    handles = [*lines, Patch(color=GREY, alpha=0.2, lw=0)]
    figure.legend(handles, labels, loc="outside upper center", ncols=4, frameon=False, fontsize=9)
    return figure
