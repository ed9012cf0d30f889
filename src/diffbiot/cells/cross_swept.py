"""The cross whose channels meet only the sphere, meshed by sweeping.

The planes x = y, y = z and z = x cut an octant into six wedges, two about each channel. A wedge is
a triangle, with the channel's axis for its base, swept through 45° about that axis. Only that
triangle needs a mesher. Its coordinates are the distances along and from the axis.
"""

from collections.abc import Sequence

import numpy as np

from diffbiot.cells import plane, surfaces
from diffbiot.cells.assemble import weld
from diffbiot.cells.checks import check_element_count
from diffbiot.cells.draft import Draft, fitted_draft
from diffbiot.cells.sweep import sweep

_TURN = np.pi / 4
_DIAGONAL = np.arctan(1 / np.cos(0.6 * _TURN))
"""The slope of the side that wedges share, in the section that is meshed."""


def can_sweep(radii: Sequence[float], sphere_radius: float) -> bool:
    """Whether each channel's mouth keeps clear of the sides of its wedges."""
    return 0 < min(radii) <= max(radii) <= sphere_radius * np.sin(np.radians(43))


def swept_octant(radii: Sequence[float], sphere_radius: float, resolution: int) -> Draft:
    spacings = {radius: _spacing(radius, sphere_radius, resolution) for radius in radii}

    def shared(points: plane.Points) -> np.ndarray:
        return np.min([spacing(points) for spacing in spacings.values()], axis=0)

    wedges = {r: _wedge(r, sphere_radius, spacing, shared) for r, spacing in spacings.items()}
    check_element_count(16 * sum(len(wedges[radius][1]) for radius in radii))
    points, tetrahedra = np.empty((0, 3)), np.empty((0, 4), dtype=int)
    for axis, radius in enumerate(radii):
        wedge_points, wedge_tetrahedra = wedges[radius]
        for half in (wedge_points, wedge_points[:, [0, 2, 1]]):
            tetrahedra = np.vstack([tetrahedra, wedge_tetrahedra + len(points)])
            points = np.vstack([points, np.roll(half, axis, axis=1)])
    kept, groups = weld(points)
    points, tetrahedra = points[kept], groups[tetrahedra]
    planes = [surfaces.plane(normal, offset) for normal in np.eye(3) for offset in (0, 0.5)]
    walls = [surfaces.sphere(sphere_radius), *map(surfaces.cylinder, np.eye(3), radii)]
    return fitted_draft(points, tetrahedra, planes, walls)


def _spacing(radius: float, sphere_radius: float, resolution: int) -> plane.Spacing:
    """Fine at the channel's mouth, where flow and stress are singular, and graded from the wall."""
    mouth = np.array([np.sqrt(sphere_radius**2 - radius**2), radius])

    def spacing(points: plane.Points) -> np.ndarray:
        along, across = points.T
        to_mouth = np.linalg.norm(points - mouth, axis=1)
        to_channel = np.hypot(np.maximum(mouth[0] - along, 0), across - radius)
        to_sphere = np.abs(np.hypot(along, across) - sphere_radius)
        sizes = [
            1.7 * radius + 2.5 * to_mouth,
            3.1 * radius + 1.3 * to_channel,
            1.5 * sphere_radius + 1.3 * to_sphere,
        ]
        return np.minimum(1, np.min(sizes, axis=0)) / (resolution + 1)

    return spacing


def _wedge(
    radius: float, sphere_radius: float, spacing: plane.Spacing, shared: plane.Spacing
) -> tuple[np.ndarray, np.ndarray]:
    """The points and tetrahedra of x ≥ y ≥ z ≥ 0. The side x = y is spaced by `shared`."""
    opening = np.arcsin(radius / sphere_radius)

    def arc(t: np.ndarray) -> plane.Points:
        angles = opening + t * (_DIAGONAL - opening)
        return sphere_radius * np.column_stack([np.cos(angles), np.sin(angles)])

    mouth, shoulder = arc(np.arange(2))
    centre, outlet, rim, corner = np.array(
        [[0, 0], [0.5, 0], [0.5, radius], [0.5, np.tan(_DIAGONAL) / 2]]
    )
    diagonal = [
        plane.divide_line(*ends, shared) for ends in ((centre, shoulder), (shoulder, corner))
    ]
    lines = ((centre, outlet), (outlet, rim), (rim, corner), (mouth, rim))
    others = [plane.divide(arc, spacing), *(plane.divide_line(*ends, spacing) for ends in lines)]
    section, triangles = plane.triangulate([*diagonal, *others], spacing)

    is_shared = np.arange(len(section)) < sum(map(len, diagonal)) - 1
    sizes = np.where(is_shared, shared(section), spacing(section))
    steps = np.maximum(
        np.rint(1.3 * _TURN * section[:, 1] / sizes + 0.2), section[:, 1] > 0
    ).astype(int)
    vertices, positions, tetrahedra = sweep(triangles, steps)
    turns = _TURN * positions
    along, across = _stretch(section[vertices], np.arctan(1 / np.cos(turns)), radius, sphere_radius)
    return np.column_stack([along, across * np.cos(turns), across * np.sin(turns)]), tetrahedra


def _stretch(
    section: plane.Points, diagonal: np.ndarray, radius: float, sphere_radius: float
) -> tuple[np.ndarray, np.ndarray]:
    """Open the section until its side has the slope `diagonal`. The wall slides along itself."""
    distances, angles = np.hypot(*section.T), np.arctan2(section[:, 1], section[:, 0])
    held = np.arcsin(radius / np.maximum(distances, sphere_radius))
    opened = angles + np.maximum(angles - held, 0) * (diagonal - _DIAGONAL) / (_DIAGONAL - held)
    room, new_room = (0.5 / np.cos(a) - sphere_radius for a in (angles, opened))
    distances = distances + np.maximum(distances - sphere_radius, 0) * (new_room / room - 1)
    return distances * np.cos(opened), distances * np.sin(opened)
