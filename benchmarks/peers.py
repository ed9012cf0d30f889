"""Time diffbiot beside other finite-element programs, on the same meshes and in turns.

Each figure in the last table is a ratio within this run. "NGSolve" is one warm evaluation of the
values. Exits 1 if the programs' answers disagree. Run it on an idle machine.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from importlib.metadata import version
from importlib.util import find_spec
from pathlib import Path
from statistics import median
from typing import Any, NamedTuple

import difficulty
import jax
import numpy as np
from difficulty import EXPERIMENTS, Rows

import diffbiot as db
from diffbiot.bench.answers import differences, wrong
from diffbiot.display import Table

WORKERS = Path(__file__).parent / "workers"
STEPS_PER_ROUND = 8
GAIN, MISS = 0.094, 1e-3  # S/P on the cross ends a little above this gain.
ROWS = {
    "steps": "a step and the first evaluation, on each mesh",
    "others": "jax-fem and SfePy too, on each small mesh",
    "command": "all of `diffbiot optimize sp.toml`, and its evaluations, on the first mesh",
    "asymmetric": "a step on a gyroid that is bent at random",
    "cubic": "a step with cubic symmetry on the default cross",
    "second": "what a second objective compiles",
    "stokes": "the Stokes iterations at the end of P/SX′",
    "gel": "the elastic iterations at ν = 0.4999",
}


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


class Comparison(NamedTuple):
    """Seconds on one mesh."""

    ngsolve: float
    ngsolve_first: float
    step: float
    first: float | None
    """Ours, with the Jacobian."""


class Bench:
    def __init__(self, options: argparse.Namespace, folder: Path) -> None:
        self.options, self.folder, self.agree = options, folder, True

    def compare(
        self, title: str, cell: db.Cell, step: str = "step", in_full: bool = False
    ) -> Comparison:
        """Print one mesh's table. Unless it is `in_full`, that has only a step and NGSolve."""
        mesh = save(cell, self.folder / "mesh.npz")
        ngsolve = Worker(sys.executable, "with_ngsolve.py", mesh)
        steps = ours(mesh, step, json.dumps(ngsolve.first["permeability"]))
        # Each program, and the one whose answers it is compared with.
        programs = {"diffbiot, S/P step": (steps, ngsolve)}
        values, jacobian = (ours(mesh, k) if in_full else None for k in ("values", "jacobian"))
        if values and jacobian:
            programs["diffbiot, all values, cold start"] = values, ngsolve
            programs["diffbiot, with the design Jacobian"] = jacobian, ngsolve
        programs["NGSolve, all values"] = ngsolve, None
        if values and "others" in self.options.rows:
            programs |= self._others(cell, mesh, values)
        for _ in range(self.options.rounds):
            for worker in [*(own for own, _ in programs.values()), *[steps] * STEPS_PER_ROUND]:
                worker.evaluate()

        rows = []
        for label, (worker, witness) in programs.items():
            worker.close()
            warm = median(worker.times)
            times = [f"{worker.first['seconds']:.2f}", f"{warm:.3f}", str(len(worker.times))]
            ratio = f"{warm / median(steps.times):.1f}"
            rows.append([label, *times, ratio, self._verdict(worker, witness) if witness else ""])
        print(f"\n{title}: {len(cell.elements):,} elements, on {jax.devices()[0].device_kind}")
        heads = ["", "first, s", "warm, s", "times", "÷ step", "differs by"]
        print(Table(rows, heads).text(), flush=True)
        if values and jacobian:
            added = median(jacobian.times) / median(values.times) - 1
            print(f"The design Jacobian adds {100 * added:.0f} % to the values.", flush=True)
        first = jacobian.first["seconds"] if jacobian else None
        return Comparison(
            median(ngsolve.times), ngsolve.first["seconds"], median(steps.times), first
        )

    def _others(self, cell: db.Cell, mesh: Path, values: Worker) -> dict[str, tuple]:
        found, is_small = {}, len(cell.elements) <= self.options.elastic_limit
        if is_small and find_spec("jax_fem"):
            found["jax-fem, elastic values"] = ours(mesh, "jax_fem"), values
        if is_small and self.options.sfepy:
            flat = save(cell, self.folder / "flat.npz", flat=True)
            (witness := ours(flat, "values")).close()
            sfepy = Worker(self.options.sfepy, "with_sfepy.py", flat)
            found["SfePy, elastic values, flat faces"] = sfepy, witness
        return found

    def _verdict(self, worker: Worker, witness: Worker) -> str:
        shared = {name: own for name, own in witness.first.items() if name in worker.first}
        gaps = differences(worker.first, shared)
        self.agree &= not (names := wrong(gaps))
        return f"{max(gaps.values()):.1e}" + f"  DISAGREES in {', '.join(names)}" * bool(names)

    def command(self, title: str, ngsolve: float) -> Rows:
        """As a user's first run: the compilation cache is empty."""
        out, options = self.folder / "run", self.options
        words = [sys.executable, "-m", "diffbiot", "optimize", EXPERIMENTS / "sp.toml", "-o", out]
        words += ["--mesh", options.meshes[0]] if options.meshes else []
        words += ["--fluid", *options.fluid] if options.meshes and options.fluid else []
        empty = os.environ | {"JAX_COMPILATION_CACHE_DIR": str(self.folder / "cache")}
        start = time.perf_counter()
        done = subprocess.run(words, env=empty, capture_output=True, text=True)
        seconds = time.perf_counter() - start
        if done.returncode or (result := db.load_result(out)).verified is None:
            sys.exit(f"The command gave no verified design.\n{done.stderr}")
        gains = [own.objective / result.initial_objective - 1 for own in result.history]
        near = (np.array(gains) >= GAIN) & [own.violation <= MISS for own in result.history]
        gain = result.objective / result.initial_objective - 1
        return [
            (
                f"All of `diffbiot optimize sp.toml` on {title}",
                f"{seconds / ngsolve:.1f} × NGSolve ({seconds:.1f} s)",
            ),
            (
                f"Evaluations to {GAIN:+.1%}, with the bounds met to {MISS:.1%}",
                str(near.argmax() + 1) if near.any() else "not reached",
            ),
            ("Evaluations until it stops", f"{result.evaluations}, at {gain:+.3%}"),
        ]

    def rows(self, cells: dict[str, db.Cell]) -> Iterator[tuple[str, str]]:
        chosen = self.options.rows
        in_full = "steps" in chosen or "others" in chosen
        for number, (title, cell) in enumerate(cells.items()):
            runs_command = "command" in chosen and number == 0
            if not (in_full or runs_command):
                break
            yield step_row(title, found := self.compare(title, cell, in_full=in_full))
            if found.first:
                ratio = f"{found.first / found.ngsolve_first:.1f} × NGSolve's first"
                yield f"The first evaluation with its Jacobian on {title}", ratio
            if runs_command:
                yield from self.command(title, found.ngsolve)
        if "asymmetric" in chosen:
            yield step_row(title := "a bent gyroid", self.compare(title, bent_gyroid()))
        if "cubic" in chosen:
            title = "the default cross, with cubic symmetry"
            yield step_row(title, self.compare(title, db.cells.cross(), "cubic_step"))
        for count in (difficulty.second, difficulty.stokes, difficulty.gel):
            if count.__name__ in chosen:
                yield from count()


def step_row(title: str, found: Comparison) -> tuple[str, str]:
    return f"One step on {title}", f"{found.ngsolve / found.step:.1f} × faster than NGSolve"


def ours(mesh: Path, *entry: str) -> Worker:
    return Worker(sys.executable, "with_diffbiot.py", mesh, *entry)


def bent_gyroid() -> db.Cell:
    """A cell with no symmetry."""
    box = db.SplineBox(db.cells.tpms("gyroid"))
    return box(0.01 * np.random.default_rng(0).normal(size=box.size))


def record(resolution: int, folder: Path) -> None:
    """Print NGSolve's values as `diffbiot/bench/answers.py` lists them."""
    mesh = save(db.cells.cross(resolution=resolution), folder / "mesh.npz")
    (ngsolve := Worker(sys.executable, "with_ngsolve.py", mesh)).close()
    found, a = ngsolve.first, ngsolve.first["stiffness"]
    row = [found["porosity"], a[0][0], a[0][1], a[3][3], found["coupling"][0], found["storage"]]
    numbers = ", ".join(f"{x:.7g}" for x in [*row, found["permeability"][0][0]])
    print(f"{resolution}: ({numbers}),  # NGSolve {version('ngsolve')}")


def main() -> int:
    epilog = "rows:\n" + "\n".join(f"  {name:12}{about}" for name, about in ROWS.items())
    style = argparse.RawDescriptionHelpFormatter
    parser = argparse.ArgumentParser(description=__doc__, epilog=epilog, formatter_class=style)
    add = parser.add_argument
    add("meshes", nargs="*", help="tetrahedral cells; by default two crosses")
    add("--fluid", nargs="+", help="their pore regions")
    add("--rows", nargs="+", choices=ROWS, default=ROWS, metavar="ROW", help="by default all")
    add("--rounds", type=int, default=4)
    add("--sfepy", metavar="PYTHON", help="an interpreter that has SfePy")
    add("--elastic-limit", type=int, default=15_000, help="the most elements for SfePy and jax-fem")
    add("--record", type=int, metavar="N", help="only print NGSolve's cross at this resolution")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_enable_compilation_cache", False)
    with tempfile.TemporaryDirectory() as folder:
        if options.record:
            record(options.record, Path(folder))
            return 0
        cells = {path: db.read_cell(path, fluid=options.fluid) for path in options.meshes}
        cells = cells or {
            f"the cross at resolution {n}": db.cells.cross(resolution=n) for n in (3, 5)
        }
        if any(own.elements.shape[1] not in (4, 10) or not own.fluid for own in cells.values()):
            parser.error(
                "The peers need tetrahedra, and pores that are meshed and named by --fluid."
            )
        bench, rows = Bench(options, Path(folder)), []
        try:
            for row in bench.rows(cells):
                rows.append(row)
        finally:  # A failure must not cost the minutes that came before it.
            if rows:
                print(f"\n{Table(rows, words=2).text()}")
    return 0 if bench.agree else 1


if __name__ == "__main__":
    sys.exit(main())
