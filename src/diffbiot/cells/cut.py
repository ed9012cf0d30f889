"""Fit a mesh to the zero set of a function: move the points near it, and split the other edges."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np
from jaxtyping import Bool, Float, Int

from diffbiot.cells.draft import EDGES, Draft, Surface, project, qualities
from diffbiot.cells.improve import improve

_REACH = 0.36
"""A point moves onto a wall that crosses one of its edges within this part of the edge."""
_TOUCH = 0.015
"""A point that cannot move counts as on a wall that is this near, which rules out flat slivers."""
_LEAST_QUALITY = 0.35

Values = Float[np.ndarray, " point"]
Ends = Int[np.ndarray, "edge 2"]


def fit(draft: Draft, walls: Iterable[Surface]) -> Draft:
    """Mark as inside the union of the sets where each wall is negative, and follow its boundary.

    The walls cut in turn, so the creases where they meet become edges of the mesh.
    """
    for wall in walls:
        draft = improve(_cut(draft, wall))
    return draft


def _cut(draft: Draft, wall: Surface) -> Draft:
    values = wall(draft.points)
    on = np.column_stack([draft.on, np.abs(values) <= 1e-12 * np.abs(values).max()])
    draft = replace(draft, surfaces=(*draft.surfaces, wall), on=on)
    ends = draft.edges()[0]
    edges_on = draft.surfaces_of_edges(ends)
    is_open = np.bincount(draft.edges()[1][~draft.inside].ravel(), minlength=len(ends)) > 0

    def crossed() -> np.ndarray:
        signs = np.where(draft.on[:, -1], 0, np.sign(values))
        return is_open & (signs[ends].prod(axis=1) < 0)

    for reach in (_REACH / 3, 2 * _REACH / 3, _REACH, _REACH):
        draft = _snap(draft, ends[crossed()], reach)
    is_crossed = crossed()
    fractions = _roots(draft, ends[is_crossed])
    draft.on[ends[is_crossed][np.column_stack([fractions, 1 - fractions]) < _TOUCH], -1] = True
    is_crossed = crossed()
    draft = _split(draft, ends[is_crossed], edges_on[is_crossed])

    signs = np.where(draft.on[:, -1], 0, np.sign(wall(draft.points)))[draft.tetrahedra]
    is_inside, is_flush = signs.min(axis=1) < 0, ~signs.any(axis=1)
    if is_flush.any():
        is_inside[is_flush] = wall(draft.gather(draft.tetrahedra[is_flush]).mean(axis=1)) < 0
    return _forget_buried(replace(draft, inside=draft.inside | is_inside))


def _roots(draft: Draft, ends: Ends) -> Float[np.ndarray, " edge"]:
    """Where the newest wall crosses each edge, as a part of the way from its first end."""
    if not len(ends):
        return np.empty(0)
    wall, (start, end) = draft.surfaces[-1], draft.gather(ends).swapaxes(0, 1)
    signs, fractions = np.sign(wall(start)), np.full(len(ends), 0.5)
    for halving in range(2, 22):
        is_short = np.sign(wall(start + fractions[:, None] * (end - start))) == signs
        fractions += np.where(is_short, 1, -1) * 0.5**halving
    return fractions


def _snap(draft: Draft, ends: Ends, reach: float) -> Draft:
    """Move the ends that are within `reach` onto the wall, unless that spoils an element."""
    fractions = _roots(draft, ends)
    fractions = np.column_stack([fractions, 1 - fractions])
    lengths = np.linalg.norm(np.diff(draft.gather(ends), axis=1), axis=-1)
    nearness, allowed = np.ones(len(draft.points)), np.zeros(len(draft.points))
    np.minimum.at(nearness, ends, fractions)
    np.maximum.at(allowed, ends, reach * lengths * (fractions < reach))
    moves = allowed > 0
    on = draft.on.copy()
    on[moves, -1] = True
    targets = project(draft.points, on & moves[:, None], draft.surfaces)
    moves &= np.linalg.norm(targets - draft.points, axis=1) <= allowed

    elements = draft.around(moves)
    floors = np.minimum(0.8 * qualities(draft.gather(elements)), _LEAST_QUALITY)
    while True:
        on[:, -1] = draft.on[:, -1] | moves
        moved = replace(draft, points=np.where(moves[:, None], targets, draft.points), on=on)
        is_spoilt = qualities(moved.gather(elements)) < floors
        is_spoilt |= moved.is_on_wall[elements].all(axis=1) & ~draft.is_on_wall[elements].all(
            axis=1
        )
        is_spoilt |= on[elements, -1].all(axis=1) & moves[elements].any(axis=1)
        if not is_spoilt.any():
            return moved
        spoilt = elements[is_spoilt]
        farthest = np.where(moves, nearness, -1)[spoilt].argmax(axis=1)
        moves[spoilt[np.arange(len(spoilt)), farthest]] = False


def _split(draft: Draft, ends: Ends, on: Bool[np.ndarray, "edge surface"]) -> Draft:
    """Bisect the edges at the wall. All elements take them in one order, so their faces match."""
    if not len(ends):
        return draft
    fractions = _roots(draft, ends)[:, None]
    start, end = draft.gather(ends).swapaxes(0, 1)
    on[:, -1] = True
    old_count, straight = len(draft.points), start + fractions * (end - start)
    draft = replace(draft, points=np.vstack([draft.points, straight]), on=np.vstack([draft.on, on]))
    keys = draft.edge_keys(ends)
    priorities = np.linalg.norm((end - start) * np.minimum(fractions, 1 - fractions), axis=1)
    ranks = np.argsort(np.argsort(priorities.round(5), kind="stable"))

    finished, tetrahedra, inside = [], draft.tetrahedra, draft.inside
    while len(tetrahedra):
        own = draft.edge_keys(np.sort(tetrahedra[:, EDGES], axis=-1))
        places = np.searchsorted(keys, own).clip(max=len(keys) - 1)
        own_ranks = np.where(keys[places] == own, ranks[places], -1)
        is_whole = own_ranks.max(axis=1) < 0
        finished.append((tetrahedra[is_whole], inside[is_whole]))
        rows = np.flatnonzero(~is_whole)
        first = own_ranks[rows].argmax(axis=1)
        halves = np.stack([tetrahedra[rows]] * 2)
        for half, corners in zip(halves, EDGES[first].T, strict=True):
            half[np.arange(len(rows)), corners] = old_count + places[rows, first]
        tetrahedra, inside = halves.reshape(-1, 4), np.tile(inside[rows], 2)
    tetrahedra, inside = map(np.concatenate, zip(*finished, strict=True))
    return replace(draft, tetrahedra=tetrahedra, inside=inside)


def _forget_buried(draft: Draft) -> Draft:
    """Release points from the pieces of wall that other pieces have swallowed."""
    wall = draft.wall()
    on = np.zeros_like(draft.on)
    np.logical_or.at(on, wall, draft.on[wall].all(axis=1)[:, None])
    is_unclaimed = ~on[:, draft.plane_count :].any(axis=1) & np.isin(np.arange(len(on)), wall)
    on[is_unclaimed] = on[:, : draft.plane_count] = True
    return replace(draft, on=on & draft.on)
