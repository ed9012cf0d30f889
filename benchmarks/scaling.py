"""How diffbiot's cost grows with size and difficulty, and how near the machine's limits it is."""

import json
import os
import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import diffbiot as db
from diffbiot.design.evaluator import linearize
from diffbiot.geometry.cell import topology_of
from diffbiot.homogenize.homogenizer import elastic_discretization
from diffbiot.homogenize.limits import estimated_bytes

RESOLUTIONS = (5, 11)


def seconds(work: Callable[[], Any], repeats: int = 3) -> float:
    """The median, after a run that compiles."""
    times = []
    for _ in range(repeats + 1):
        start = time.perf_counter()
        jax.block_until_ready(work())
        times.append(time.perf_counter() - start)
    return float(np.median(times[1:]))


def measure_size(resolution: int) -> dict[str, float]:
    """In a process of its own, whose peak memory is then this mesh's."""
    cell = db.cells.cross(resolution=resolution)
    homogenize, box = db.Homogenizer(cell, db.isotropic()), db.SplineBox(cell)
    arguments = (
        db.Homogenizer.solve,
        homogenize,
        box,
        jnp.zeros(box.size),
        homogenize.cold_start(),
        1e-8,
    )
    elapsed = seconds(lambda: linearize(*arguments), repeats=1)
    return {
        "unknowns": 3 * elastic_discretization(homogenize).space.count,
        "seconds": elapsed,
        "bytes": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        * (1 if sys.platform == "darwin" else 1024),
        "estimate": estimated_bytes(topology_of(cell), order=2),
    }


def sizes() -> None:
    print("\nOne cold evaluation with its design Jacobian")
    for resolution in RESOLUTIONS:
        row = json.loads(subprocess.check_output([sys.executable, __file__, str(resolution)]))
        print(
            f"{row['unknowns']:>10,} elastic unknowns: {row['seconds']:6.2f} s and "
            f"{row['bytes'] / 1e9:.2f} GB (estimated: {row['estimate'] / 1e9:.2f}); each takes "
            f"{1e6 * row['seconds'] / row['unknowns']:.1f} µs and "
            f"{row['bytes'] / row['unknowns'] / 1e3:.1f} kB",
            flush=True,
        )


def iterations() -> None:
    cell = db.cells.cross()
    centres = np.asarray(cell.points)[cell.elements].mean(axis=1)
    regions = np.where((cell.regions == 1) & (np.abs(centres[:, 0] - 0.5) > 0.3), 3, cell.regions)
    layered = db.make_cell(cell.points, cell.elements, regions, fluid=[2])
    case = db.read_case(Path(__file__).parents[1] / "experiments" / "psx_prime.toml")
    final = db.optimize_cell(case.problem, case.homogenizer, case.box, verify=False, progress=False)
    plain = db.isotropic()
    print("\nIterations of the elastic and the Stokes solver, at the default tolerance")
    for label, reference, shape, solid in [
        ("the cross", cell, cell, plain),
        ("a layer 1,000 times stiffer", layered, layered, {1: plain, 3: db.isotropic(1000.0)}),
        ("ν = 0.49", cell, cell, db.isotropic(1.0, 0.49)),
        ("ν = 0.4999", cell, cell, db.isotropic(1.0, 0.4999)),
        ("the end of P/SX′", case.cell, final.cell, plain),
    ]:
        solution = db.Homogenizer(reference, solid).solve(shape)
        print(
            f"{label:30}{solution.iterations}  {db.Status(int(solution.status)).name}", flush=True
        )


def operator() -> None:
    cell = db.cells.cross(resolution=RESOLUTIONS[0])
    homogenize = db.Homogenizer(cell, db.isotropic())
    problem = elastic_discretization(homogenize)
    stiffnesses = problem.parameters(homogenize._elasticity, cell)
    system, load = jax.jit(type(problem).assemble)(problem, cell.points, stiffnesses)
    matrix, repeats = system.matrix, 50

    @jax.jit
    def repeated(function: Any, x: jax.Array) -> jax.Array:
        return jax.lax.fori_loop(0, repeats, lambda _, x: function(x), x)

    product = (
        seconds(lambda: repeated(jax.tree_util.Partial(type(matrix).__matmul__, matrix), load))
        / repeats
    )
    # The matrix, the vector in and out, and the slices' sums written and read again.
    partial_sums = len(matrix.blocks) * load[0].nbytes
    moved = (
        matrix.blocks.nbytes + matrix.pattern.columns.nbytes + 2 * load.nbytes + 2 * partial_sums
    )
    big, square = jnp.ones(moved // 16), jnp.eye(1000)
    stream = seconds(lambda: repeated(jax.tree_util.Partial(jnp.add, big), big)) / repeats
    dense = seconds(lambda: repeated(jax.tree_util.Partial(jnp.matmul, square), square)) / repeats
    print(
        f"\nThe stiffness product takes {1e3 * product:.1f} ms: {moved / product / 1e9:.0f} GB/s "
        f"and {2 * matrix.blocks.size * load.shape[-1] / product / 1e9:.0f} GFlop/s. "
        f"Here XLA adds vectors at {3 * big.nbytes / stream / 1e9:.0f} GB/s, "
        f"and multiplies dense matrices at {2 / dense:.0f} GFlop/s."
    )


def commands() -> None:
    with tempfile.TemporaryDirectory() as folder:
        db.write_cell(db.cells.cross(), mesh := Path(folder, "cross.vtu"))
        environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": folder}
        print("\nCommands, after a first run")

        def run(arguments: list[str], code: int) -> None:
            command = [sys.executable, "-m", "diffbiot", *arguments]
            done = subprocess.run(command, env=environment, capture_output=True, text=True)
            if done.returncode != code:  # A command that fails early would look fast.
                sys.exit(f"{command} exited with {done.returncode}:\n{done.stderr}")

        for arguments, code in [
            (["--help"], 0),
            (["homogenize", "--no-such-option"], 2),
            (["homogenize", str(mesh)], 0),
        ]:
            elapsed = seconds(partial(run, arguments, code))
            words = " ".join(Path(word).name for word in arguments)
            print(f"{elapsed:5.2f} s  diffbiot {words}", flush=True)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    parts = {part.__name__: part for part in (commands, operator, iterations, sizes)}
    for argument in sys.argv[1:] or parts:
        if argument.isdigit():
            print(json.dumps(measure_size(int(argument))))
        else:
            parts[argument]()
