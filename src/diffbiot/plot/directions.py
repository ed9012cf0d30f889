"""Stiffness and permeability as functions of direction, and their figures."""

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from matplotlib.axes import Axes
from matplotlib.figure import FigureBase
from numpy.lib.stride_tricks import sliding_window_view

from diffbiot import checks
from diffbiot.errors import InputError
from diffbiot.geometry.topology import number_rows
from diffbiot.homogenize.biot import Biot
from diffbiot.homogenize.derived import stiffness_floor
from diffbiot.homogenize.voigt import to_voigt
from diffbiot.plot.figure import (
    BLUE,
    GREY,
    colour_bar,
    colour_scale,
    new_figure,
    note,
    painter,
    require,
)
from diffbiot.plot.interactive import fill, lines, mesh, panels
from diffbiot.plot.render import VIEW, Camera, Picture, view_axes
from diffbiot.plot.triangles import Body, shaded, unit

Directions = Float[np.ndarray, "direction 3"]

_MANDEL = np.sqrt([1, 1, 1, 2, 2, 2])
_ROUNDING = 1e-10

_AXES = 1.12 * np.stack([-np.eye(3), np.eye(3)], axis=1)
_WIDTH = 2.3
_ANGLES = np.radians(np.arange(361))
_CIRCLE = np.column_stack([np.cos(_ANGLES), np.sin(_ANGLES), 0 * _ANGLES])
_CIRCLES = {names: np.roll(_CIRCLE, i, axis=1) for i, names in enumerate(("xy", "yz", "zx"))}


def young_modulus(biot: Biot, directions: Directions) -> Float[np.ndarray, " direction"]:
    """1 / (nn:A⁻¹:nn), which is zero where a pull along n meets no resistance."""
    moduli, modes = _stiff_modes(biot)
    stresses = directions[:, [0, 1, 2, 1, 0, 0]] * directions[:, [0, 1, 2, 2, 2, 1]] * _MANDEL
    shares = (stresses @ modes) ** 2
    borne = shares.sum(axis=1) > 1 - _ROUNDING
    return borne / np.where(borne, shares @ (1 / moduli), 1)


def permeability(biot: Biot, directions: Directions) -> Float[np.ndarray, " direction"]:
    """n·K·n, the flux along a unit pressure gradient."""
    tensor = np.zeros((3, 3)) if biot.permeability is None else np.asarray(biot.permeability)
    return np.einsum("ni,ij,nj->n", directions, tensor, directions).clip(min=0)


def _stiff_modes(biot: Biot) -> tuple[np.ndarray, np.ndarray]:
    """The eigenvalues and eigenvectors of A, without those that are only rounding error."""
    matrix = to_voigt(np.asarray(biot.stiffness)) * np.outer(_MANDEL, _MANDEL)
    moduli, modes = np.linalg.eigh(matrix)
    stiff = moduli > stiffness_floor(moduli[-1], np.asarray(biot.coupling), float(biot.storage))
    return moduli[stiff], modes[:, stiff]


def _why_no_stiffness(biot: Biot) -> str:
    rank = len(_stiff_modes(biot)[0])
    if rank == 0:
        return "zero: the solid is in loose pieces"
    return "" if rank == 6 else "the stiffness is singular:\nzero in almost every direction"


def _why_no_flow(biot: Biot) -> str:
    if biot.permeability is None:
        return "not computed:\nthe mesh has no fluid elements"
    return "" if np.trace(biot.permeability) > 0 else "zero: no pore crosses the cell"


class Quantity(NamedTuple):
    title: str
    along: Callable[[Biot, Directions], np.ndarray]
    why_no_surface: Callable[[Biot], str]

    def surface(self, biot: Biot) -> tuple[Body, Float[np.ndarray, " vertex"]]:
        """A surface whose radius is the quantity over its greatest, and the quantity on it."""
        directions, triangles = _sphere()
        radii = self.along(biot, directions)
        points = directions * (radii / radii.max())[:, None]
        body = shaded(points, triangles, np.zeros(len(triangles), dtype=bool))
        return body, radii[body.sources]


QUANTITIES = (
    Quantity("Drained Young's modulus", young_modulus, _why_no_stiffness),
    Quantity("Permeability", permeability, _why_no_flow),
)


@cache
def _sphere() -> tuple[Directions, np.ndarray]:
    """Directions that include a cube's axes and diagonals, where extremes often lie."""
    side = np.column_stack([np.indices((49, 49)).reshape(2, -1).T - 24, np.full(49**2, 24)])
    grid = np.vstack([sign * np.roll(side, axis, axis=1) for axis in range(3) for sign in (1, -1)])
    vertices = number_rows(grid)
    directions = unit(np.tan(np.pi / 96 * grid[np.unique(vertices, return_index=True)[1]]))
    squares = sliding_window_view(vertices.reshape(6, 49, 49), (2, 2), axis=(1, 2)).reshape(-1, 4)
    triangles = squares[:, [0, 1, 3, 0, 3, 2]].reshape(-1, 3)
    inward = np.linalg.det(directions[triangles]) < 0
    return directions, np.where(inward[:, None], triangles[:, ::-1], triangles)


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
    if checks.flag("interactive", interactive):
        return _turnable(biot, before)
    figure = new_figure(10, 5.8, is_placed=True)
    halves = figure.add_gridspec(1, 2)
    for index, quantity in enumerate(QUANTITIES):
        draw(figure.add_subfigure(halves[index]), quantity, biot, before)
    return figure


def draw(figure: FigureBase, quantity: Quantity, biot: Biot, before: Biot | None) -> None:
    """One quantity's surface, above its three sections, in a figure of 5 by 5.8 inches."""
    # A layout engine takes longer to measure the polar panels than it takes to draw everything.
    axes = figure.add_axes((0.06, 0.35, 0.69, 0.595))
    axes.set_title(quantity.title, size=12, weight="bold")
    if reason := quantity.why_no_surface(biot):
        axes.set_axis_off()
        note(axes, reason)
    else:
        _surface(axes, quantity, biot)
    row = figure.add_gridspec(1, 3, left=0.01, right=0.955, bottom=0.055, top=0.29, wspace=0.2)
    _sections(figure, {names: row[i] for i, names in enumerate(_CIRCLES)}, quantity, biot, before)


def draw_flat(figure: FigureBase, quantity: Quantity, biot: Biot, before: Biot | None) -> None:
    """One quantity in the plane of a two-dimensional cell."""
    figure.suptitle(quantity.title, size=12, weight="bold")
    if not _sections(figure, {"xy": 111}, quantity, biot, before):
        axes = figure.add_subplot()
        axes.set_axis_off()
        has_no_fluid = quantity.along is permeability and biot.permeability is None
        note(axes, _why_no_flow(biot) if has_no_fluid else "zero in the plane")


def _sections(
    figure: FigureBase, panels: dict[str, Any], quantity: Quantity, biot: Biot, before: Biot | None
) -> bool:
    """Draw each named plane in its panel. False if all are zero, and nothing is drawn."""
    curves = [
        ([quantity.along(own, _CIRCLES[names]) for names in panels], colour, dashes)
        for own, colour, dashes in ((before, GREY, "--"), (biot, BLUE, "-"))
        if own is not None
    ]
    reach = max(np.max(radii) for radii, *_ in curves)
    if reach <= _ROUNDING * quantity.along(biot, np.eye(3)).max():
        return False
    for index, (names, panel) in enumerate(panels.items()):
        axes = figure.add_subplot(panel, projection="polar")
        for radii, colour, dashes in curves:
            axes.plot(_ANGLES, radii[index], color=colour, ls=dashes, lw=1.3)
        axes.set_ylim(0, 1.08 * reach)
        axes.set_yticks([reach / 2, reach], ["", ""])
        axes.set_xticks(np.radians([0, 90, 180, 270]), [*names, "", ""])
        axes.tick_params(pad=-3, labelsize=9, grid_color=GREY, grid_alpha=0.35)
        axes.spines[:].set_visible(False)
    key = f"outer ring: {reach:.4g}" + ("" if before is None else "      dashed: before")
    figure.supxlabel(key, size=9, color=GREY)
    return True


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
