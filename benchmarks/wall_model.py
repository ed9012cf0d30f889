"""The error of the grid solver's permeability on sampled smooth shapes, for docs/grid.md.

Run `python benchmarks/wall_model.py`. It takes about four CPU minutes, mostly to compile.
"""

import warnings
from collections.abc import Callable
from functools import partial

import jax
import numpy as np

import diffbiot as db

Sample = tuple[db.Voxels, dict[int, float]]
"""An image, and the smooth shape's permeability along some axes."""


def centres(*shape: int) -> np.ndarray:
    return np.moveaxis(np.indices(shape) + 0.5, 0, -1)


def slit(width: int, slope: int) -> Sample:
    """Its normal is (1, slope, 0). Flow along x crosses the stairs, and along z follows them."""
    norm = np.hypot(1, slope)
    layers = round(width * norm)
    period = slope * (layers // slope + 4)
    pores = (centres(period, period // slope) @ [1, slope] + 0.25) % period < layers
    along = layers / period * (layers / norm) ** 2 / 12
    return db.Voxels(pores, fluid=True), {0: along * slope**2 / norm**2, 2: along}


def pipes(width: int, direction: tuple[int, int, int], count: int) -> Sample:
    """A square array of count × count, each at another offset from the grid."""
    rng, pitch = np.random.default_rng(0), 2 * width + 2
    side, slant = count * pitch, np.array(direction[:2])
    points = centres(side, side, side if slant.any() else 1)
    axis, pores = np.divide(direction, np.linalg.norm(direction)), np.False_
    for place in np.ndindex(count, count):
        across = points[..., :2] - points[..., 2:] * slant - pitch * np.array(place) - rng.random(2)
        across = (across + side / 2) % side - side / 2
        pores |= np.sum(across**2, axis=-1) - (across @ axis[:2]) ** 2 < width**2 / 4
    return db.Voxels(pores, fluid=True), {2: np.pi * width**4 / 128 / pitch**2 * axis[2]}


def spheres(count: int, fraction: float, drag: float) -> Sample:
    """With Zick and Homsy's drag."""
    radius = np.cbrt(3 * fraction / (4 * np.pi))
    pores = np.linalg.norm(centres(*[count // 2] * 3), axis=-1) > radius * count
    return db.Voxels(pores, fluid=True, mirror=True), {0: count**2 / (6 * np.pi * radius * drag)}


def schwarz_p(count: int) -> Sample:
    """With NGSolve's permeability, from cubic elements on a fitted mesh."""
    pores = np.cos(2 * np.pi / count * centres(*[count // 2] * 3)).sum(axis=-1) > 0
    return db.Voxels(pores, fluid=True, mirror=True), {0: 3.247e-3 * count**2}


WIDTHS, COUNTS = (3, 6, 12), (16, 32, 64)
SHAPES: dict[str, tuple[Callable[[int], Sample], tuple[int, ...]]] = {
    "Slit at 45°": (partial(slit, slope=1), WIDTHS),
    "Slit at 18°": (partial(slit, slope=3), WIDTHS),
    "Pipes along z": (partial(pipes, direction=(0, 0, 1), count=6), WIDTHS),
    "Pipes along a diagonal": (partial(pipes, direction=(1, 1, 1), count=2), WIDTHS),
    "Spheres, 12.5 % solid": (partial(spheres, fraction=0.125, drag=4.292), COUNTS),
    "Spheres, 45 % solid": (partial(spheres, fraction=0.45, drag=28.1), COUNTS),
    "Schwarz P": (schwarz_p, COUNTS),
}

if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", db.DiffbiotWarning)
    solid = db.isotropic(young=1.0, poisson=0.3)
    for name, (sample, sizes) in SHAPES.items():
        for size in sizes:
            image, expected = sample(size)
            found = db.GridHomogenizer(image, solid, only=["permeability"])().permeability
            errors = [f"{'xyz'[i]} {found[i, i] / k - 1:+.1%}" for i, k in expected.items()]
            print(f"{name:24}{size:3} voxels:", ", ".join(errors), flush=True)
