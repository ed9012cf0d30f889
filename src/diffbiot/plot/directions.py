"""Figures of stiffness and permeability by direction."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import FigureBase

from diffbiot.errors import InputError
from diffbiot.homogenize.biot import Biot
from diffbiot.plot.anisotropy import QUANTITIES, Quantity
from diffbiot.plot.camera import VIEW, Camera, view_axes
from diffbiot.plot.colours import colour_bar, colour_scale, painter
from diffbiot.plot.figure import BLUE, GREY, new_figure, note, require
from diffbiot.plot.interactive import fill, lines, mesh, panels
from diffbiot.plot.picture import Picture

_AXES = 1.12 * np.stack([-np.eye(3), np.eye(3)], axis=1)
_WIDTH = 2.3
_ANGLES = np.radians(np.arange(361))
_CIRCLE = np.column_stack([np.cos(_ANGLES), np.sin(_ANGLES), 0 * _ANGLES])
_CIRCLES = {names: np.roll(_CIRCLE, i, axis=1) for i, names in enumerate(("xy", "yz", "zx"))}


def directional(biot: Biot, *, before: Biot | None = None, interactive: bool = False) -> Any:
    """Young's modulus and permeability in every direction: in 3D, and in three planes.

    Args:
        before: Other coefficients, drawn dashed in the planes for comparison.
        interactive: Return a Plotly figure of the 3D surfaces, and not a matplotlib `Figure`.
    """
    for own in (biot, biot if before is None else before):
        require(own, Biot, "directional")
        if np.ndim(own.storage):
            raise InputError("plot.directional needs the coefficients of one cell, not a batch.")
        tensors = (own.stiffness, 0 if own.permeability is None else own.permeability)
        if not all(np.isfinite(tensor).all() for tensor in tensors):
            raise InputError("The coefficients hold NaN or infinity, so their solve has failed.")
    if interactive:
        return _turnable(biot, before)
    figure = new_figure(10, 5.8)
    halves = figure.add_gridspec(1, 2)
    for index, quantity in enumerate(QUANTITIES):
        draw(figure.add_subfigure(halves[index]), quantity, biot, before)
    return figure


def draw(figure: FigureBase, quantity: Quantity, biot: Biot, before: Biot | None) -> None:
    """One quantity's surface, above its three sections."""
    grid = figure.add_gridspec(2, 3, height_ratios=[2.2, 1])
    axes = figure.add_subplot(grid[0, :])
    axes.set_title(quantity.title, size=12, weight="bold")
    if reason := quantity.why_no_surface(biot):
        axes.set_axis_off()
        note(axes, reason)
    else:
        _surface(axes, quantity, biot)

    curves = [
        ([quantity.along(own, directions) for directions in _CIRCLES.values()], colour, dashes)
        for own, colour, dashes in ((before, GREY, "--"), (biot, BLUE, "-"))
        if own is not None
    ]
    reach = max(np.max(radii) for radii, *_ in curves)
    if reach == 0:
        return
    for index, names in enumerate(_CIRCLES):
        axes = figure.add_subplot(grid[1, index], projection="polar")
        for radii, colour, dashes in curves:
            axes.plot(_ANGLES, radii[index], color=colour, ls=dashes, lw=1.3)
        axes.set_ylim(0, 1.08 * reach)
        axes.set_yticks([reach / 2, reach], ["", ""])
        axes.set_xticks(np.radians([0, 90, 180, 270]), [*names, "", ""])
        axes.tick_params(pad=-3, labelsize=9, grid_color=GREY, grid_alpha=0.35)
        axes.spines[:].set_visible(False)
    key = f"outer ring: {reach:.4g}" + ("" if before is None else "      dashed: before")
    figure.supxlabel(key, size=9, color=GREY)


def _surface(axes: Axes, quantity: Quantity, biot: Biot) -> None:
    body, radii = quantity.surface(biot)
    picture, scale = Picture(Camera(view_axes(VIEW), np.zeros(3), _WIDTH, 900)), colour_scale(radii)
    picture.add_body(body, radii, painter(scale))
    picture.add_lines(_AXES, GREY, 1.2)
    picture.show(axes, relief=0.6)
    colour_bar(axes, scale)


def _turnable(biot: Biot, before: Biot | None) -> Any:
    """Each surface in its own units, with the sections as curves in space."""
    titles = [f"{own.title}\n{own.why_no_surface(biot)}".strip() for own in QUANTITIES]
    figure = panels(titles, VIEW)
    for column, quantity in enumerate(QUANTITIES, 1):
        traces, reach = [], 0.0
        for own, colour in [(biot, BLUE)] + ([] if before is None else [(before, GREY)]):
            for circle in _CIRCLES.values():
                curve = circle * quantity.along(own, circle)[:, None]
                traces.append(lines(np.stack([curve[:-1], curve[1:]], axis=1), colour))
                reach = max(reach, np.abs(curve).max())
        if not quantity.why_no_surface(biot):
            body, radii = quantity.surface(biot)
            data = np.column_stack([radii.max() * body.points, radii, body.normals])
            traces.append(mesh(data[body.triangles], colour_scale(radii), ""))
            reach = max(reach, radii.max())
        fill(figure, column, traces, np.zeros(3), _WIDTH * (reach or 1))
    return figure
