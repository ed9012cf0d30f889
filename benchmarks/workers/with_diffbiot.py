"""diffbiot's entries, and jax-fem's through diffbiot's adapter. The second argument picks one."""

import json
import sys
from functools import partial

import jax
from protocol import Evaluate, Mesh, serve

import diffbiot as db
from diffbiot.bench import workloads
from diffbiot.bench.answers import in_voigt_form


def build(mesh: Mesh) -> tuple[db.Homogenizer, db.Cell]:
    cell = db.make_cell(
        mesh.points, mesh.elements, 1 + mesh.is_fluid, fluid=[2], lattice=mesh.lattice
    )
    return workloads.homogenizer(cell), cell


def values(mesh: Mesh) -> Evaluate:
    evaluate = workloads.values(*build(mesh))
    return lambda: in_voigt_form(evaluate())


def jacobian(mesh: Mesh) -> Evaluate:
    homogenize, cell = build(mesh)
    evaluate = workloads.jacobian(homogenize, db.SplineBox(cell))
    return lambda: in_voigt_form(evaluate()[0])


def step(mesh: Mesh, symmetry: str | None = None) -> Evaluate:
    """The third argument is the cell's permeability, in JSON."""
    (homogenize, cell), problem = build(mesh), workloads.stiffest(json.loads(sys.argv[3]))
    states = workloads.steps(problem, homogenize, db.SplineBox(cell, symmetry=symmetry))

    def evaluate() -> dict:
        state = next(states, None)
        return in_voigt_form(state.current.coefficients) if state else {"finished": True}

    return evaluate


def jax_fem(mesh: Mesh) -> Evaluate:
    homogenize, cell = build(mesh)
    witness = db.JaxFemWitness(homogenize, cell)
    return lambda: in_voigt_form(witness(cell))


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_enable_compilation_cache", False)
    entries = {f.__name__: f for f in (values, jacobian, step, jax_fem)}
    serve((entries | {"cubic_step": partial(step, symmetry="cubic")})[sys.argv[2]])
