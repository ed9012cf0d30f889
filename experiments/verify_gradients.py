"""Compare all the methods on the cross, on an awkward cell, and on any meshes that are named.

python experiments/verify_gradients.py [--hessian] [cross] [sheared] [MESH ...]

In a mesh, region 2 is taken as the fluid. The exit code is 1 if any methods disagree.
"""

import argparse
import sys

import jax
import numpy as np

import diffbiot as db


def sheared() -> tuple[db.Homogenizer, db.Cell]:
    """A cross 5 µm wide with flat faces, two anisotropic solids and water in its pores."""
    cross = db.cells.cross(resolution=2)
    corners = cross.elements[:, :4]
    heights = np.asarray(cross.points)[corners, 2].mean(axis=1)
    regions = np.where((cross.regions == 1) & (heights > np.median(heights)), 3, cross.regions)
    lattice = 5e-6 * np.array([[1.0, 0.2, -0.1], [0.4, 0.9, 0.1], [-0.2, 0.3, 1.3]])
    cell = db.make_cell(cross.points @ lattice, corners, regions, fluid=[2], lattice=lattice)
    first, second = np.random.default_rng(0).normal(size=(2, 6, 6))
    solids = {
        1: db.anisotropic(3e9 * (np.eye(6) + first @ first.T / 6)),
        3: db.anisotropic(2e10 * (np.eye(6) + second @ second.T / 6)),
    }
    return db.Homogenizer(cell, solids, fluid_compressibility=4.5e-10), cell


def case(name: str) -> tuple[db.Homogenizer, db.Cell]:
    if name == "sheared":
        return sheared()
    cell = db.cells.cross() if name == "cross" else db.read_cell(name, fluid=[2])
    return db.Homogenizer(cell, db.isotropic(young=1.0, poisson=0.3)), cell


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cells", nargs="*", default=["cross", "sheared"])
    parser.add_argument("--hessian", action="store_true")
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    checks = []
    for name in arguments.cells:
        homogenize, cell = case(name)
        checks.append(db.check_gradients(homogenize, cell, hessian=arguments.hessian))
        print(f"{name}: {homogenize}\n{checks[-1]}\n", flush=True)
    return 0 if all(checks) else 1


if __name__ == "__main__":
    sys.exit(main())
