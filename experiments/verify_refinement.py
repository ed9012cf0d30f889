"""How shape derivatives converge under refinement, on a round pipe that widens.

python experiments/verify_refinement.py [RESOLUTION ...]

Poiseuille's K = π r⁴ / 8 gives the exact δK. For δA, the wall's form is compared with the volume
form on the same mesh. A second motion leaves the wall where it is, and must come to nothing.
"""

import argparse

import jax
import numpy as np

import diffbiot as db

RADIUS = 0.25


def errors(cell: db.Cell) -> dict[str, float]:
    """Relative to the derivatives for the widening."""
    homogenize, points = db.Homogenizer(cell, db.isotropic()), np.asarray(cell.points)
    across = (points - (points.min(axis=0) + 0.5)) * [0, 1, 1]
    squared = np.sum(across**2, axis=1, keepdims=True)
    widening = across * np.maximum(1 - 4 * squared, 0) ** 3
    exact = np.pi * RADIUS**4 / 2 * (1 - 4 * RADIUS**2) ** 3

    volume = db.shape_derivative(homogenize, cell, widening)
    wall = db.wall_sensitivity(homogenize, cell).along(widening)
    inner = db.shape_derivative(homogenize, cell, widening * (squared / RADIUS**2 - 1))
    size = np.linalg.norm(volume.stiffness)
    return {
        "δK volume": abs(volume.permeability[0, 0] / exact - 1),
        "δK wall": abs(wall.permeability[0, 0] / exact - 1),
        "δA wall": np.linalg.norm(wall.stiffness - volume.stiffness) / size,
        "δK still": np.linalg.norm(inner.permeability) / exact,
        "δA still": np.linalg.norm(inner.stiffness) / size,
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("resolutions", nargs="*", type=int, default=[1, 2, 4])
    jax.config.update("jax_enable_x64", True)
    for row, resolution in enumerate(parser.parse_args().resolutions):
        cell = db.cells.pipe(RADIUS, axis="x", resolution=resolution)
        found = errors(cell)
        if row == 0:
            print("resolution  elements", *(f"{name:>10}" for name in found))
        sizes = (f"{size:10.1e}" for size in found.values())
        print(f"{resolution:10}  {len(cell.elements):8}", *sizes, flush=True)


if __name__ == "__main__":
    main()
