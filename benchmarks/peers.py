"""Time diffbiot beside other finite-element programs, on the same meshes and in turns.

Exits 1 if their answers disagree. Run it on an idle machine.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from importlib.util import find_spec
from pathlib import Path
from statistics import median
from typing import Any

import jax
import numpy as np

import diffbiot as db

WORKERS = Path(__file__).parent / "workers"
AGREEMENT = {
    "porosity": 1e-4,
    "stiffness": 1e-4,
    "coupling": 1e-4,
    "storage": 1e-4,
    "permeability": 5e-4,
}
STEPS_PER_ROUND = 12


class Worker:
    """A program that is set up once, and then evaluates on request."""

    def __init__(self, python: str, script: str, *arguments: Any) -> None:
        self._process = subprocess.Popen(
            [python, WORKERS / script, *arguments],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
            env=os.environ | {"XLA_PYTHON_CLIENT_PREALLOCATE": "false"},  # several share a GPU
        )
        self.first, self.times = self._reply(), []

    def evaluate(self) -> None:
        print(file=self._process.stdin, flush=True)
        if not (reply := self._reply()).get("finished"):
            self.times.append(reply["seconds"])

    def close(self) -> None:
        self._process.communicate()

    def _reply(self) -> dict[str, Any]:
        for line in self._process.stdout:
            if line.startswith('{"seconds"'):  # libraries print banners too
                return json.loads(line)
        sys.exit("A worker failed; see above.")


def save(cell: db.Cell, path: Path, *, flat: bool = False) -> Path:
    size = float(cell.volume) ** (1 / 3)
    np.savez(
        path,
        points=np.asarray(cell.points) / size,
        elements=cell.elements[:, : 4 if flat else None],
        is_fluid=np.isin(cell.regions, cell.fluid),
        lattice=np.asarray(cell.lattice) / size,
    )
    return path


def differences(ours: dict[str, Any], theirs: dict[str, Any]) -> dict[str, float]:
    """Relative to each tensor's largest entry."""
    shared = [name for name in AGREEMENT if name in theirs]
    return {
        n: np.abs(np.subtract(ours[n], theirs[n])).max() / np.abs(theirs[n]).max() for n in shared
    }


def compare(title: str, cell: db.Cell, folder: Path, options: argparse.Namespace) -> bool:
    mesh = save(cell, folder / "mesh.npz")
    ours = {
        kind: Worker(sys.executable, "with_diffbiot.py", mesh, kind)
        for kind in ("values", "jacobian", "step")
    }
    peers = {
        "NGSolve, all values": (Worker(sys.executable, "with_ngsolve.py", mesh), ours["values"])
    }
    is_small = len(cell.elements) <= options.elastic_limit
    if is_small and find_spec("jax_fem"):
        peers["jax-fem, elastic values"] = (
            Worker(sys.executable, "with_diffbiot.py", mesh, "jax_fem"),
            ours["values"],
        )
    if is_small and options.sfepy:
        flat = save(cell, folder / "flat.npz", flat=True)
        (witness := Worker(sys.executable, "with_diffbiot.py", flat, "values")).close()
        peers["SfePy, elastic values, flat faces"] = (
            Worker(options.sfepy, "with_sfepy.py", flat),
            witness,
        )
    everyone = [*ours.values(), *(peer for peer, _ in peers.values())]
    for _ in range(options.rounds):
        for worker in [*everyone, *[ours["step"]] * (STEPS_PER_ROUND - 1)]:
            worker.evaluate()
    for worker in everyone:
        worker.close()

    step, values, jacobian = (median(ours[kind].times) for kind in ("step", "values", "jacobian"))
    print(f"\n{title}: {len(cell.elements):,} elements, on {jax.devices()[0].device_kind}")
    print(f"{'':42}{'first, s':>9}{'warm, s':>9}{'÷ step':>8}{'differs by':>12}")
    label = f"diffbiot, S/P step (median of {len(ours['step'].times)})"
    print(f"{label:51}{step:9.3f}{1:8.1f}")

    def row(label: str, worker: Worker) -> str:
        warm = median(worker.times)
        return f"{label:42}{worker.first['seconds']:9.2f}{warm:9.3f}{warm / step:8.1f}"

    print(row("diffbiot, all values, cold start", ours["values"]))
    print(row("diffbiot, with the design Jacobian", ours["jacobian"]))
    agree = True
    for label, (peer, witness) in peers.items():
        gaps = differences(witness.first, peer.first)
        wrong = [name for name, gap in gaps.items() if not gap <= AGREEMENT[name]]
        verdict = f"  DISAGREES in {', '.join(wrong)}" if wrong else ""
        print(f"{row(label, peer)}{max(gaps.values()):12.1e}{verdict}")
        agree &= not wrong
    print(
        f"The design Jacobian adds {100 * (jacobian / values - 1):.0f} % to the values.", flush=True
    )
    return agree


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("meshes", nargs="*", help="tetrahedral cells; by default two crosses")
    parser.add_argument("--fluid", nargs="+", help="their pore regions")
    parser.add_argument("--rounds", type=int, default=4)
    parser.add_argument("--sfepy", metavar="PYTHON", help="an interpreter that has SfePy")
    parser.add_argument(
        "--elastic-limit", type=int, default=15_000, help="the most elements for SfePy and jax-fem"
    )
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    cells = {path: db.read_cell(path, fluid=options.fluid) for path in options.meshes}
    cells = cells or {f"cross, resolution {n}": db.cells.cross(resolution=n) for n in (3, 5)}
    if any(cell.elements.shape[1] not in (4, 10) or not cell.fluid for cell in cells.values()):
        parser.error("The peers need tetrahedra, and pores that are meshed and named by --fluid.")
    with tempfile.TemporaryDirectory() as folder:
        results = [compare(title, cell, Path(folder), options) for title, cell in cells.items()]
    return 0 if all(results) else 1


if __name__ == "__main__":
    sys.exit(main())
