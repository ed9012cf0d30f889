"""Signed distances from simple shapes, negative inside."""

import numpy as np
from numpy.typing import ArrayLike

from diffbiot.cells.draft import Surface


def sphere(radius: float) -> Surface:
    """About the origin."""
    return lambda points: np.linalg.norm(points, axis=-1) - radius


def cylinder(direction: ArrayLike, radius: float) -> Surface:
    """About a line through the origin."""
    axis = np.asarray(direction) / np.linalg.norm(direction)
    across = np.eye(3) - np.outer(axis, axis)
    return lambda points: np.linalg.norm(points @ across, axis=-1) - radius


def plane(normal: ArrayLike, offset: float = 0.0) -> Surface:
    """Where `normal · x = offset`."""
    return lambda points: (points @ np.asarray(normal) - offset) / np.linalg.norm(normal)
