"""Pictures of a cell."""

from collections.abc import Sequence
from typing import Literal

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from diffbiot.errors import InputError
from diffbiot.geometry.cell import Cell, topology_of
from diffbiot.optimize.result import Result
from diffbiot.plot.camera import VIEW, Camera, framing
from diffbiot.plot.colours import colour_bar, colour_scale, painter
from diffbiot.plot.cutaway import cutaway, field_on_cut
from diffbiot.plot.figure import LITERAL, ORANGE, fitted, new_figure, note, require
from diffbiot.plot.parts import COLOURS, Part, hides_its_walls, net_lines, outline, part
from diffbiot.plot.picture import Picture

_SHOWN = {"pores": ("pores",), "solid": ("solid",), "both": ("solid", "pores")}
_OUTLINE = "#59636e"
_ONE_TILE = (1, 1, 1)


def cell(
    cell: Cell,
    *,
    show: Literal["pores", "solid", "both"] = "pores",
    cut: bool | None = None,
    tiles: Sequence[int] = _ONE_TILE,
    field: ArrayLike | None = None,
    label: str = "",
    control_points: ArrayLike | None = None,
    view: tuple[float, float] = VIEW,
) -> Figure:
    """A cell in 3D, inside the outline of its lattice.

    Args:
        show: With "both", a cut takes only the solid, and leaves the pores standing.
        cut: Whether to remove the nearest corner. By default, if the walls are hidden otherwise.
        tiles: Copies along each period.
        field: Colours: a number at each of `cell.points`, or an array whose norm is taken.
        label: Of the field's colour bar.
        control_points: A net to draw, from `SplineBox.control_points` or a `Result`.
        view: The viewer's azimuth, from x towards y, and elevation, in degrees.
    """
    require(cell, Cell, "cell")
    if not isinstance(show, str) or show not in _SHOWN:
        raise InputError(f'show must be "pores", "solid" or "both", not {show!r}.')
    azimuth, elevation = _array(view, "view", "an azimuth and an elevation", (2,))
    net = np.empty((0, 0, 0, 3))
    if control_points is not None:
        net = _array(control_points, "control_points", "of shape (i, j, k, 3)", (-1, -1, -1, 3))
    values = None if field is None else _magnitudes(field, len(cell.points))
    parts = [part(cell, name, tiles) for name in _SHOWN[show]]
    if cut is None:
        cut = show == "both" or hides_its_walls(cell, parts[0].body, tiles)
    scene = np.vstack([_extent(cell, parts, tiles), net.reshape(-1, 3)])
    (camera,) = framing(scene, view=(azimuth, elevation))

    figure = new_figure(5 if values is None else 6, 5)
    axes, scale = figure.add_subplot(), None
    if values is not None:
        shown = np.any([_elements(cell, own) for own in parts], axis=0)
        scale = colour_scale(values[cell.elements[shown]])
        colour_bar(axes, scale, label)
    picture = _picture(cell, parts, camera, tiles, cut, values, scale)
    if net.size:
        picture.add_lines(net_lines(net), "#e8b070", 1.1)
        picture.add_lines(np.repeat(net.reshape(-1, 1, 3), 2, axis=1), ORANGE, 5.5)
    _show(picture, parts, axes, relief=1 if values is None else 0.5)
    return figure


def pores_before_after(result: Result) -> Figure:
    """The pores at the start and at the end of an optimization, at one scale and in one view."""
    require(result, Result, "pores_before_after")
    cells = (result.initial_cell, result.cell)
    pores = [[part(own, "pores")] for own in cells]
    cut = hides_its_walls(cells[0], pores[0][0].body)
    cameras = framing(*map(_extent, cells, pores))
    titles = ("Before", "After" if result.feasible else "After (not feasible)")
    objectives = (result.initial_objective, result.objective)
    coefficients = (result.initial_coefficients, result.coefficients)
    figure = new_figure(9, 5.1)
    for side, axes in enumerate(figure.subplots(1, 2)):
        _show(_picture(cells[side], pores[side], cameras[side], _ONE_TILE, cut), pores[side], axes)
        axes.set_title(titles[side], size=13, weight="bold")
        caption = (
            f"{fitted(result.name, 36, lines=1)} {objectives[side]:.4g}\n"
            f"porosity {float(coefficients[side].porosity):.3g}"
        )
        axes.text(0.5, -0.01, caption, ha="center", va="top", transform=axes.transAxes, **LITERAL)
    return figure


def _picture(
    cell: Cell,
    parts: list[Part],
    camera: Camera,
    tiles: Sequence[int],
    cut: bool,
    field: np.ndarray | None = None,
    scale: ScalarMappable | None = None,
) -> Picture:
    """The parts and the outline. Only the first part is cut."""
    picture = Picture(camera)
    for own in parts:
        body, corner = own.body, cutaway(cell, tiles, camera) if cut and own is parts[0] else None
        if field is None or scale is None:
            colours = np.array([to_rgb(colour) for colour in COLOURS[own.name]])
            picture.add_body(body, 1.0 * body.is_cut, lambda v, c=colours: c[1 * (v > 0.5)], corner)
            continue
        on_cut = None
        if corner is not None and body.closed:
            on_cut = field_on_cut(cell, _elements(cell, own), tiles, field, corner, camera)
        values = own.surface.interpolate(field)[body.sources]
        picture.add_body(body, values, painter(scale), corner, on_cut)
    picture.add_lines(outline(cell, tiles), _OUTLINE, 1.3)
    return picture


def _show(picture: Picture, parts: list[Part], axes: Axes, relief: float = 1.0) -> None:
    picture.show(axes, relief)
    if not any(len(own.body.triangles) for own in parts):
        note(axes, f"no {parts[0].name}")


def _elements(cell: Cell, own: Part) -> np.ndarray:
    """Those whose points give the part its colours."""
    is_fluid = topology_of(cell).is_fluid
    return is_fluid if own.name == "pores" and own.body.closed else ~is_fluid


def _extent(cell: Cell, parts: list[Part], tiles: Sequence[int] = _ONE_TILE) -> np.ndarray:
    return np.vstack([outline(cell, tiles).reshape(-1, 3), *(own.body.points for own in parts)])


def _magnitudes(field: ArrayLike, count: int) -> np.ndarray:
    """One number a point, NaN where there is no finite one."""
    values = _numbers(field)
    if values is None or values.shape[:1] != (count,) or not values.size:
        given = "" if values is None else f", not the shape {values.shape}"
        raise InputError(f"field must have a number or a vector at each of {count} points{given}.")
    values = values.reshape(count, -1)
    values = values[:, 0] if values.shape[1] == 1 else np.linalg.norm(values, axis=1)
    return np.where(np.isfinite(values), values, np.nan)


def _array(given: ArrayLike, name: str, meaning: str, shape: tuple[int, ...]) -> np.ndarray:
    values = _numbers(given)
    if (
        values is None
        or values.ndim != len(shape)
        or any(wanted not in (-1, n) for wanted, n in zip(shape, values.shape, strict=True))
        or not np.isfinite(values).all()
    ):
        raise InputError(f"{name} must be {meaning}, in finite numbers.")
    return values


def _numbers(given: ArrayLike) -> np.ndarray | None:
    try:
        return np.asarray(given, dtype=float)
    except (TypeError, ValueError):
        return None
