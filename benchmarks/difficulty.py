"""The rows of `peers.py` that count iterations and compilations, on the default cross."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import diffbiot as db
from diffbiot.bench.workloads import homogenizer, stiffest

EXPERIMENTS = Path(__file__).parents[1] / "experiments"
ELASTIC, STOKES = 0, 1

Rows = list[tuple[str, str]]


def iterations(homogenize: db.Homogenizer, cell: db.Cell, solver: int) -> tuple[int, db.Biot]:
    solution = homogenize.solve(cell)
    if not solution.ok:
        raise db.SolverError(f"The solve ended as {db.Status(int(solution.status)).name}.")
    return int(solution.iterations[solver]), solution.biot


def stokes() -> Rows:
    case = db.read_case(EXPERIMENTS / "psx_prime.toml")
    end = db.optimize_cell(case.problem, case.homogenizer, case.box, verify=False, progress=False)
    before, after = (iterations(case.homogenizer, c, STOKES)[0] for c in (case.cell, end.cell))
    title = "Stokes iterations at the end of P/SX′, over the cross's"
    # The gain shows that the search did not end early, on a cell that is easier to solve.
    gain = end.objective / end.initial_objective - 1
    return [(title, f"{after / before:.1f} × ({after} and {before}), at a gain of {gain:+.0%}")]


def gel() -> Rows:
    cell = db.cells.cross()
    (before, _), (after, biot) = (
        iterations(homogenizer(cell, poisson).only("stiffness"), cell, ELASTIC)
        for poisson in (0.3, 0.4999)
    )
    bulk = f"bulk modulus {np.einsum('iijj', biot.stiffness) / 9:.4f} E"
    title = "Elastic iterations at ν = 0.4999, over those at 0.3"
    return [(title, f"{after / before:.1f} × ({after} and {before}); {bulk}")]


def second() -> Rows:
    """What JAX compiles for a second problem on a cell, and for a second function's gradient."""
    cell, seconds = db.cells.cross(), []
    homogenize, box = homogenizer(cell), db.SplineBox(cell)

    def listen(event: str, duration: float, **_: object) -> None:
        if event.endswith("backend_compile_duration"):
            seconds.append(duration)

    def compiled(*works: Callable[[], object]) -> str:
        found = []
        for work in works:
            seconds.clear()
            work()
            found.append((len(seconds), sum(seconds)))
        (_, first), (count, own) = found
        return f"{count} functions, in {own:.2f} s; the first took {first:.1f} s"

    def optimize(problem: db.Problem) -> Callable[[], object]:
        options = {"max_evaluations": 3, "verify": False, "progress": False}
        return partial(db.optimize_cell, problem, homogenize, box, **options)

    def gradient(function: Callable[[db.Biot], jax.Array]) -> Callable[[], object]:
        return partial(jax.grad(lambda z: function(homogenize(box(z)))), jnp.zeros(box.size))

    other = db.Problem(
        maximize=lambda biot: jnp.trace(biot.permeability),
        constraints=[db.Constraint(lambda biot: biot.stiffness[0, 1, 0, 1], at_least=0.25)],
    )
    jax.clear_caches()
    jax.monitoring.register_event_duration_secs_listener(listen)
    problems = compiled(optimize(stiffest(5.1e-5 * np.eye(3))), optimize(other))
    jax.clear_caches()
    functions = compiled(gradient(lambda b: b.storage), gradient(lambda b: b.permeability[0, 0]))
    return [
        ("A second problem on the same cell compiles", problems),
        ("A second function's jax.grad compiles", functions),
    ]
