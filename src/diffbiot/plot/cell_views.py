"""Pictures of a cell, of its pores before and after a design, and of a graded structure."""

from collections.abc import Sequence
from functools import partial
from typing import Any, Literal

import numpy as np
from jaxtyping import Float
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure
from matplotlib.patheffects import withStroke
from numpy.typing import ArrayLike

from diffbiot import checks
from diffbiot.design.result import FieldResult, Result, is_misfit
from diffbiot.design.twoscale.result import PartResult
from diffbiot.design.twoscale.structure import Structure, as_cell
from diffbiot.geometry.cell import Cell, topology_of
from diffbiot.geometry.elements import element_volumes
from diffbiot.geometry.surface import surface_within
from diffbiot.homogenize import measures
from diffbiot.plot.figure import (
    DARK_GREY,
    LITERAL,
    ORANGE,
    PALE_ORANGE,
    RED,
    colour_bar,
    colour_scale,
    engineering,
    fitted,
    new_figure,
    note,
    painter,
    require,
)
from diffbiot.plot.flat import lies_flat
from diffbiot.plot.interactive import scenes_figure
from diffbiot.plot.peak import facing_peak
from diffbiot.plot.render import VIEW, Camera, Picture, cutaway, field_on_cut, framing
from diffbiot.plot.scene import (
    COLOURS,
    ONE_TILE,
    Field,
    Phase,
    Scene,
    checked_view,
    net_lines,
    scene,
    sections,
)
from diffbiot.plot.triangles import shaded

_FROM_ABOVE = (-82.0, 66.0)
_MOST_CELLS = 24
_STRUCTURE_TRIANGLES = 700_000


class _Default(str):
    """A word that the caller has not given, so that a cell or a field may have a better one."""


_PORES: Any = _Default("pores")


def cell(
    cell: Cell,
    *,
    show: Literal["pores", "solid", "both"] = _PORES,
    cut: bool | None = None,
    tiles: Sequence[int] = ONE_TILE,
    field: ArrayLike | measures.Field | FieldResult | None = None,
    label: str = "",
    control_points: ArrayLike | None = None,
    view: tuple[float, float] = VIEW,
    interactive: bool = False,
) -> Any:
    """A cell in 3D, inside the outline of its lattice, as a matplotlib `Figure`.

    A two-dimensional cell is drawn flat, unless a view, a cut or tiles along z are asked for.

    Args:
        show: With "both", a cut takes only the solid, and leaves the pores standing. If it is not
            given, a flat cell shows both, and a local field shows where it lives.
        cut: Whether to remove the nearest corner. By default, if the walls are hidden otherwise,
            or the field varies only behind them.
        tiles: Copies along each period.
        field: A local field, from `homogenize.fields(cell)` or `result.fields`, whose peak is
            marked. Or colours for each of `cell.points` or of `cell.elements`: a number, or an
            array whose norm is taken. `cell_fields` gives the solutions of the cell problems.
        label: Of the field's colour bar.
        control_points: A net to draw, from `SplineBox.control_points` or a `Result`.
        view: The viewer's azimuth, from x towards y, and elevation, in degrees. If it is not
            given, it turns to face a local field's peak.
        interactive: Return a Plotly figure, which can be turned.
    """
    require(cell, Cell, "cell")
    shown = scene(
        cell,
        show=None if show is _PORES else show,
        cut=cut,
        tiles=tiles,
        field=field,
        label=label,
        control_points=control_points,
        view=None if view is VIEW else view,
    )
    if shown.peak_place is not None and not shown.is_flat:
        shown = facing_peak(shown, may_turn=view is VIEW, may_cut=cut is None)
    if checks.flag("interactive", interactive):
        return scenes_figure([shown], [_about_peak(shown)])
    caption = _about_peak(shown)
    figure = new_figure(5 if field is None else 6, 5 + 0.2 * len(caption.splitlines()))
    axes = figure.add_subplot()
    _draw_scene(axes, shown, *framing(shown.extent, view=shown.view))
    axes.set_title(caption, size=10)
    return figure


def _about_peak(scene: Scene) -> str:
    local = scene.field and scene.field.local
    if not local or scene.peak_place is None:
        return ""
    text = f"peak {engineering(local.peak)}"
    if local.verified_peak is not None:
        text += f"; {engineering(local.verified_peak)} on the finer mesh"
    text += " (hidden in this view)" * scene.peak_is_hidden
    return (
        text + "\nAt a sharp edge, the peak can grow as the mesh is refined." * local.at_sharp_edge
    )


def pores_before_after(
    result: Result, *, show: Literal["pores", "solid", "both"] = _PORES, interactive: bool = False
) -> Any:
    """The pores at the start and at the end of an optimization, at one scale and in one view.

    Args:
        show: As for `cell`.
        interactive: Return a Plotly figure, and not a matplotlib `Figure`.
    """
    require(result, Result, "pores_before_after")
    chosen = None if show is _PORES else show
    view = None if lies_flat(result.initial_cell) and lies_flat(result.cell) else VIEW
    before = scene(result.initial_cell, show=chosen, view=view)
    scenes = [before, scene(result.cell, show=chosen, view=view, cut=before.cut)]
    titles = ["Before", "After" if result.feasible else "After (not feasible)"]
    captions = [
        f"{fitted(result.name, 36, lines=1)}: {objective:.4g}\n" * (not is_misfit(result))
        + f"porosity {float(biot.porosity):.3g}"
        for objective, biot in (
            (result.initial_objective, result.initial_coefficients),
            (result.objective, result.coefficients),
        )
    ]
    if checks.flag("interactive", interactive):
        return scenes_figure(scenes, list(map("{}\n{}".format, titles, captions)))
    figure, cameras = new_figure(9, 5.1), framing(*(own.extent for own in scenes), view=before.view)
    for side, axes in enumerate(figure.subplots(1, 2)):
        _draw_scene(axes, scenes[side], cameras[side])
        axes.set_title(titles[side], size=13, weight="bold")
        below = {"ha": "center", "va": "top", "transform": axes.transAxes}
        axes.text(0.5, -0.01, captions[side], **below, **LITERAL)
    return figure


def structure(result: PartResult, *, view: tuple[float, float] | None = None) -> Figure:
    """The pores of a part's graded structure or, if it has none, of its first 24 subdomains.

    Args:
        view: The viewer's azimuth, from x towards y, and elevation, in degrees.
    """
    require(result, PartResult, "structure")
    if result.structure is None:
        return _gallery(result, view)
    view = _FROM_ABOVE if view is None else checked_view(view)
    shown = _structure_scene(result.structure, len(result.uniform_cell.elements), view)
    (camera,) = framing(shown.extent, view=shown.view)
    # The camera sees a square, of which a flat part fills only a band.
    width, height = 1.04 * np.ptp(shown.extent @ camera.axes[:2].T, axis=0)
    figure = new_figure(10, 9 * float(np.clip(height / width, 0.25, 1)), is_placed=True)
    axes = figure.add_axes((0.01, 0.03, 0.85, 0.95))  # with room for the colour bar
    _draw_scene(axes, shown, camera)
    axes.set(xlim=(-width / 2, width / 2), ylim=(-height / 2, height / 2))
    return figure


def _structure_scene(
    structure: Structure, elements_per_cell: int, view: tuple[float, float]
) -> Scene:
    whole = as_cell(structure)
    is_fluid = topology_of(whole).is_fluid
    walls = surface_within(whole, is_fluid, _STRUCTURE_TRIANGLES)
    body = shaded(walls.points, walls.triangles, walls.is_cut, closed=True)
    volumes = element_volumes(
        topology_of(whole).element, structure.points, structure.elements
    ).reshape(-1, elements_per_cell)
    porosities = np.average(is_fluid.reshape(volumes.shape), axis=1, weights=volumes)
    return Scene(
        cell=whole,
        phases=[Phase("pores", body, walls, is_fluid, walls.elements)],
        cut=False,
        tiles=ONE_TILE,
        view=view,
        net=np.empty((0, 0, 0, 3)),
        field=Field(np.repeat(porosities, elements_per_cell), per_element=True),
        scale=colour_scale(porosities),
        label="porosity",
    )


def _gallery(result: PartResult, view: tuple[float, float] | None) -> Figure:
    scenes = [scene(cell, view=view) for cell in result.cells[:_MOST_CELLS]]
    columns = min(len(scenes), 4 if len(scenes) <= 16 else 6)
    rows = -(-len(scenes) // columns)
    figure = new_figure(2.2 * columns, 2.4 * rows)
    for number, camera in enumerate(framing(*(own.extent for own in scenes), view=scenes[0].view)):
        axes = figure.add_subplot(rows, columns, number + 1)
        _draw_scene(axes, scenes[number], camera)
        axes.set_title(f"subdomain {number}", size=10)
    return figure


def _draw_scene(axes: Axes, scene: Scene, camera: Camera) -> None:
    picture, cell, corner, field = Picture(camera), scene.cell, scene.corner, scene.field
    for own in scene.phases:
        body, on_cut = own.body, None
        cut = cutaway(corner, camera) if scene.cut and own is scene.phases[0] else None
        if (
            field is None
            or scene.scale is None
            or not (field.fills(own) or field.covers(own).any())
        ):
            picture.add_body(body, 1.0 * body.is_cut, partial(_wall_or_cut, own.name), cut)
            continue
        paint = painter(scene.scale)
        if not field.fills(own):
            paint, on_cut = (
                painter(scene.scale, COLOURS[own.name][1]),
                np.full(camera.size**2, np.nan),
            )
        elif cut is not None and body.closed:
            faces = sections(cell, own.mask, scene.tiles, field.at_nodes(cell), corner)
            on_cut = field_on_cut(faces, cut, camera)
        picture.add_body(body, field.on(own), paint, cut, on_cut)
    picture.add_lines(scene.outline, DARK_GREY, 1.3)
    if scene.net.size:
        picture.add_lines(net_lines(scene.net), PALE_ORANGE, 1.1)
        picture.add_lines(np.repeat(scene.net.reshape(-1, 1, 3), 2, axis=1), ORANGE, 5.5)
    picture.show(axes, relief=0 if scene.is_flat else 1 if scene.scale is None else 0.5)
    if (place := scene.peak_place) is not None:
        _mark_peak(axes, camera.axes[:2] @ (place - camera.centre), scene.peak_is_hidden)
    if scene.scale is not None:
        colour_bar(axes, scene.scale, scene.label)
    if scene.is_empty:
        note(axes, f"no {scene.phases[0].name}")


def _mark_peak(axes: Axes, at: Float[np.ndarray, "2"], is_hidden: bool) -> None:
    """A ring, which leaves the peak's own colour in sight."""
    halo = [withStroke(linewidth=3.2, foreground="white")]
    style = {"facecolors": "none", "edgecolors": RED, "ls": ":" if is_hidden else "-", "lw": 1.6}
    axes.set_autoscale_on(False)
    axes.scatter(*at, s=260, path_effects=halo, clip_on=False, **style).set_in_layout(False)


def _wall_or_cut(name: str, is_cut: np.ndarray) -> np.ndarray:
    return np.array([to_rgb(colour) for colour in COLOURS[name]], np.float32).take(
        is_cut > 0.5, axis=0
    )
