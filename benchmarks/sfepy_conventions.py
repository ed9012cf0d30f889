"""Check the mapping of docs/sfepy.md against a run of SfePy's own homogenization engine.

The cell and its solid have no symmetry, so a wrong order, sign or factor would show in some entry.
SfePy gets the cell at unit size, as is its custom, and diffbiot gets it at its real size.
"""

import argparse
import json
import subprocess
import sys
import tempfile
from itertools import permutations
from pathlib import Path

import h5py
import jax
import meshio
import numpy as np

import diffbiot as db

EPS0, GAMMA, LIMIT = 5e-5, 4.5e-10, 1e-8
DESCRIPTION = Path(__file__).resolve().parent / "workers" / "sfepy_cell.py"


def crooked_cell() -> meshio.Mesh:
    """Three square channels that meet off centre, in a box of tetrahedra whose volume is not 1."""
    image = np.ones((5, 5, 5), dtype=np.int32)
    image[:, 1:3, 1:3] = image[2:4, :, 2:4] = image[1:3, 2:4, :] = 2
    paths = [np.cumsum([[0, 0, 0], *steps], axis=0) for steps in permutations(np.eye(3, dtype=int))]
    paths = [path if np.linalg.det(path[1:]) > 0 else path[[0, 2, 1, 3]] for path in paths]
    corners = (np.argwhere(image)[:, None, None] + paths).reshape(-1, 3)
    points, elements = np.unique(corners, axis=0, return_inverse=True)
    return meshio.Mesh(
        points * [0.2, 0.24, 0.18],
        [("tetra", elements.reshape(-1, 4))],
        cell_data={"mat_id": [image.ravel().repeat(len(paths))]},
    )


def from_sfepy(python: str, mesh: meshio.Mesh, stiffness: np.ndarray) -> dict[str, np.ndarray]:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        mesh.write(folder / "cell.vtk")
        (folder / "materials.json").write_text(
            json.dumps({"D": stiffness.tolist(), "gamma": GAMMA})
        )
        command = [Path(python).absolute(), "-m", "sfepy.scripts.simple", DESCRIPTION]
        subprocess.run(command, cwd=folder, check=True, stdout=subprocess.DEVNULL)
        with h5py.File(folder / "coefs.h5") as file:
            return {key: np.array(file[f"_{key}"]) for key in ("A", "B", "M", "K", "phi")}


def from_diffbiot(mesh: meshio.Mesh, stiffness: np.ndarray) -> dict[str, np.ndarray]:
    cell = db.make_cell(
        EPS0 * mesh.points, mesh.cells[0].data, mesh.cell_data["mat_id"][0], fluid=[2]
    )
    biot = db.Homogenizer(cell, db.anisotropic(stiffness, shear_order="sfepy"), GAMMA)(cell)
    i, j = np.array([[0, 1, 2, 0, 0, 1], [0, 1, 2, 1, 2, 2]])
    return {
        "A": np.asarray(biot.stiffness)[i, j][:, i, j],
        "B": np.asarray(biot.coupling)[i, j],
        "M": np.asarray(biot.storage),
        "K": np.asarray(biot.permeability) / EPS0**2,
        "phi": np.asarray(biot.porosity),
    }


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("python", help="an interpreter that has SfePy")
    python = parser.parse_args().python
    jax.config.update("jax_enable_x64", True)
    factor = np.random.default_rng(0).normal(size=(6, 6))
    mesh, stiffness = crooked_cell(), 1e9 * (factor @ factor.T + 3 * np.eye(6))
    theirs, ours = from_sfepy(python, mesh, stiffness), from_diffbiot(mesh, stiffness)

    print("Relative to each coefficient's largest entry:\n      difference  least entry")
    gaps = []
    for name, value in theirs.items():
        size = np.abs(value).max()
        gaps.append(np.abs(ours[name] - value).max() / size)
        print(f"{name:<4}{gaps[-1]:12.0e}{np.abs(value).min() / size:13.0e}")
    return int(not all(gap <= LIMIT for gap in gaps))


if __name__ == "__main__":
    sys.exit(main())
