"""The parallel projection of a 3D picture."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

VIEW = (26.0, 18.0)
"""Azimuth and elevation, in degrees. No two edges of a cube then overlap."""
PIXELS = 1200
"""About twice what a panel takes on a screen: shrinking the image smooths its edges."""


@dataclass(frozen=True, eq=False)
class Camera:
    axes: Float[np.ndarray, "3 3"]
    """The directions right, up and towards the viewer."""
    centre: Float[np.ndarray, "3"]
    width: float
    """Of the square that it sees, in the scene's units."""
    size: int = PIXELS

    def project(self, points: np.ndarray) -> np.ndarray:
        """Column, row and height, in pixels."""
        middle = (self.size - 1) / 2 * np.array([1, 1, 0])
        return (points - self.centre) @ self.axes.T * (self.size / self.width) + middle


def view_axes(view: tuple[float, float]) -> Float[np.ndarray, "3 3"]:
    azimuth, elevation = np.radians(view)
    right = np.array([-np.sin(azimuth), np.cos(azimuth), 0])
    eye = np.array([*np.cos(elevation) * np.array([right[1], -right[0]]), np.sin(elevation)])
    return np.array([right, np.cross(eye, right), eye])


def framing(
    *scenes: Float[np.ndarray, "point 3"], view: tuple[float, float] = VIEW
) -> list[Camera]:
    """A camera centred on each set of points, all with one direction and one scale."""
    axes = view_axes(view)
    low, high = np.array([[f(p @ axes.T, axis=0) for p in scenes] for f in (np.min, np.max)])
    width = 1.04 * (high - low)[:, :2].max()
    return [Camera(axes, middle @ axes, width) for middle in (low + high) / 2]
