"""The search for a view, and a cut, in which a field's peak can be seen."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from diffbiot.plot.render import VIEW, Camera, Picture, cutaway, view_axes
from diffbiot.plot.scene import Scene

_VIEWS = [
    (VIEW[0] + turn, elevation)
    for elevation in (VIEW[1], 40.0, -VIEW[1], -40.0)
    for turn in (0, 90, -90, 180, 38, 128, -52, 218)
]
"""The usual one first."""
_PIXELS, _WINDOW = 7, 0.02
"""A view is tried on a tiny picture about the peak, this share of the cell wide."""
_CLEAR, _HIDDEN = 0.7, 0.1
"""Shares of that picture."""


def facing_peak(scene: Scene, *, may_turn: bool, may_cut: bool) -> Scene:
    """The first of the allowed scenes that shows the peak clearly, or else the best."""
    best, most = scene, 0.0
    for candidate in _candidates(scene, _VIEWS if may_turn else [scene.view], may_cut):
        if candidate.cut and not best.cut and most > 3 * _HIDDEN:
            break  # A peak on the cell's edge has little around it, and needs no cut.
        if (seen := _share_seen(candidate)) > most:
            best, most = candidate, seen
        if most >= _CLEAR:
            break
    return replace(best, peak_is_hidden=most < _HIDDEN)


def _candidates(scene: Scene, views: list[tuple[float, float]], may_cut: bool) -> Iterator[Scene]:
    if not scene.cut:
        yield from (replace(scene, view=view) for view in views)
    if scene.cut or may_cut:
        cuts = [replace(scene, view=view, cut=True) for view in views]
        yield from sorted(cuts, key=lambda own: round(abs(own.share_cut - 1 / 8), 1))


def _share_seen(scene: Scene) -> float:
    """How much of the field's own colour shows about the peak, at the peak's depth."""
    field, place = scene.field, scene.peak_place
    assert field is not None and place is not None
    size = np.linalg.norm(scene.cell.lattice, axis=1).max()
    picture = Picture(Camera(view_axes(scene.view), place, _WINDOW * size, _PIXELS))
    for own in scene.phases:
        body, camera = own.body, picture.camera
        spots = camera.project(body.points)[:, :2]
        sides = np.hstack([spots < 0, spots > _PIXELS]) @ [1, 2, 4, 8]
        near = np.bitwise_and.reduce(sides[body.triangles], axis=1) == 0
        coloured = np.repeat(1.0 * field.covers(own)[near, None], 3, axis=1)
        cut = cutaway(scene.corner, camera) if scene.cut and own is scene.phases[0] else None
        on_cut = np.full(_PIXELS**2, 1.0 * field.fills(own))
        body = replace(body, triangles=body.triangles[near])
        picture.add_body(body, coloured, lambda values: np.outer(values, np.ones(3)), cut, on_cut)
    return float(np.mean((np.abs(picture.heights) < _PIXELS) & (picture.colours[0] > 0.5)))
