"""What is compiled, and what can be shown about accelerators without one."""

import os
import re
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from gradient_cases import awkward

import diffbiot as db
from diffbiot.design.evaluator import linearize, pack
from diffbiot.geometry.mirrors import Mirror
from diffbiot.homogenize import core, slopes, stationary
from diffbiot.homogenize.homogenizer import on_sector
from diffbiot.homogenize.stationary import energy, energy_and_slopes

ON_THE_MESH = {
    piece.__name__
    for piece in (
        *(core._cell_status, core.porosity_of),
        *(stationary._assembled, stationary._solved, energy, energy_and_slopes),
        *(slopes._mean_in_cell, slopes._porosity_in_cell, slopes._in_design),
    )
}
"""The compiled pieces that go through the elements or the points. The others are small algebra."""


@pytest.fixture
def compiled():
    """The names of the functions that XLA is asked to compile."""
    names = []

    def listen(event, *_, fun_name="", **__):
        if "backend_compile" in event:
            names.append(fun_name.removeprefix("jit(").removesuffix(")"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield names
    jax.monitoring.unregister_event_duration_listener(listen)


def new_setup():
    """A Homogenizer and a box that equal those of the last call, and share no object with them."""
    cell = db.cells.cross(resolution=1)
    return db.Homogenizer(cell, db.isotropic(1.0, 0.3)), db.SplineBox(cell)


def test_a_new_shape_or_material_recompiles_nothing(tiny_homogenizer, tiny_box, compiled):
    rng = np.random.default_rng(0)

    def evaluate(young):
        return tiny_homogenizer(tiny_box(rng.normal(size=384) * 0.01), db.isotropic(young, 0.3))

    evaluate(1.0)
    compiled.clear()
    evaluate(2.0)
    assert not compiled
    jax.jit(lambda x: x + 1)(1.0)
    assert compiled


@pytest.mark.slow
def test_a_second_objective_compiles_nothing_on_the_mesh(compiled):
    def optimize(**problem):
        compiled.clear()
        options = {"max_evaluations": 3, "verify": False, "progress": False}
        db.optimize_cell(db.Problem(**problem), *new_setup(), **options)
        return set(compiled)

    flows = [db.Constraint(lambda biot: biot.permeability[0, 0], at_least=1e-6)]
    optimize(maximize=lambda biot: biot.stiffness[0, 0, 0, 0], constraints=flows)
    assert optimize(maximize=lambda biot: biot.stiffness[1, 1, 1, 1], constraints=flows) == {
        "chain"
    }
    new_setup()[0](db.cells.cross(resolution=1))  # A result has the other coefficients too.
    assert not optimize(maximize=lambda biot: biot.permeability[1, 1] ** 2) & ON_THE_MESH


@pytest.mark.slow
def test_a_second_gradient_compiles_nothing_on_the_mesh(compiled):
    def gradient(function, *only):
        homogenize, box = new_setup()
        homogenize = homogenize.only(*only) if only else homogenize
        compiled.clear()
        jax.grad(lambda design: function(homogenize(box(design))))(jnp.zeros(box.size))
        return set(compiled)

    homogenize, box = new_setup()
    homogenize.solve(box.cell)
    first = gradient(lambda biot: biot.stiffness[0, 0, 0, 0] * biot.porosity)
    assert not first & {"_assembled", "_solved"}
    assert not gradient(lambda biot: biot.storage / biot.permeability[0, 0]) & ON_THE_MESH
    assert not gradient(lambda biot: biot.permeability[2, 2], "permeability") & ON_THE_MESH


def test_the_optimizers_jacobian_is_the_derivative_of_the_values(tiny_homogenizer, tiny_box):
    design, direction = 0.01 * np.random.default_rng(0).normal(size=(2, 384))
    arguments = (tiny_homogenizer, tiny_box, design, tiny_homogenizer.cold_start(), 1e-10)
    biot, jacobian, *_ = linearize(db.Homogenizer.solve, *arguments)
    behind, here, ahead = (
        pack(tiny_homogenizer(tiny_box(design + step * direction))) for step in (-1e-3, 0, 1e-3)
    )
    np.testing.assert_allclose(pack(biot), here, rtol=1e-9)
    np.testing.assert_allclose(jacobian @ direction, (ahead - behind) / 2e-3, rtol=1e-5)


@pytest.mark.parametrize(
    ("poisson", "mirrors"), [(0.3, 0), pytest.param(0.4999, 3, marks=pytest.mark.slow)]
)
def test_the_step_lowers_for_cuda_without_callbacks(tiny_cross, tiny_box, poisson, mirrors):
    """The second has displacement–pressure elements, on an octant."""
    homogenize = db.Homogenizer(tiny_cross, db.isotropic(1.0, poisson))
    if mirrors:
        homogenize = on_sector(
            homogenize, tiny_cross, tuple(Mirror(n, 0.0) for n in range(mirrors))
        )
    assert len(homogenize._setup.mirrors) == mirrors
    leaves, tree = jax.tree.flatten(
        (homogenize, tiny_box, jnp.zeros(384), homogenize.cold_start(), 1e-4)
    )

    def step(*leaves):
        biot, *rest = linearize(db.Homogenizer.solve, *jax.tree.unflatten(tree, leaves))
        return jax.tree.leaves((pack(biot), rest))

    exported = jax.export.export(jax.jit(step), platforms=["cuda"])(*leaves)
    assert exported.platforms == ("cuda",)
    assert exported.out_avals[1].shape == (35, 384)
    assert not re.search(r"custom_call @\w*callback", exported.mlir_module())


def test_nothing_moves_between_host_and_device(tiny_homogenizer, tiny_box):
    def step(design, state):
        return linearize(db.Homogenizer.solve, tiny_homogenizer, tiny_box, design, state, tolerance)

    design, tolerance = jnp.zeros(384), jnp.asarray(np.float64(1e-4))
    state = step(design, tiny_homogenizer.cold_start())[-1]
    on_host = jax.device_get(state)
    with jax.transfer_guard("disallow"):
        *_, status, _ = jax.block_until_ready(step(design, state))
        with pytest.raises(Exception, match="Disallowed"):
            step(design, on_host)
    assert status == db.Status.OK


def test_a_warm_start_saves_iterations(tiny_homogenizer, tiny_box):
    first = tiny_homogenizer.solve(tiny_box(np.zeros(384)))
    cell = tiny_box(np.random.default_rng(0).normal(size=384) * 1e-5)
    cold, warm = tiny_homogenizer.solve(cell), tiny_homogenizer.solve(cell, state=first.state)
    assert (warm.iterations < 0.75 * cold.iterations).all()
    np.testing.assert_allclose(warm.biot.stiffness, cold.biot.stiffness, atol=1e-12)


def test_the_shape_jacobian_is_plain_forward_mode_of_the_energy():
    homogenize, cell = awkward()
    rng, problem = np.random.default_rng(0), homogenize._setup.discretizations["flow"]
    fields = jax.tree.map(lambda x: jnp.asarray(rng.normal(size=x.shape)), problem.zeros())
    arguments, velocity = (rng.normal(size=(3, 3)), fields), rng.normal(size=cell.points.shape)

    @jax.jit
    def both(points):
        plain = jax.jvp(lambda x: energy(problem, x, *arguments), (points,), (velocity,))[1]
        ours = jnp.tensordot(velocity, energy_and_slopes(problem, points, *arguments)[1])
        return plain[np.triu_indices(3)], ours

    np.testing.assert_allclose(*both(cell.points * 1e6), rtol=1e-11)


@pytest.mark.slow
def test_batches_are_sharded_over_devices_and_states_go_through_scan():
    program = """
import jax, numpy as np
jax.config.update("jax_enable_x64", True)
import diffbiot as db
from grids import channel, grid
cell = db.make_cell(*grid(channel()), fluid=[2])
homogenize, box = db.Homogenizer(cell, db.isotropic(), order=1), db.SplineBox(cell)
designs = np.random.default_rng(0).normal(size=(8, box.size)) * 0.01

def step(state, design):
    solution = homogenize.solve(box(design), state=state)
    return solution.state, solution.biot.permeability

serial = jax.lax.scan(step, homogenize.cold_start(), designs)[1]
sharded = homogenize.map(jax.vmap(box)(designs), chunk_size=2).biot.permeability
assert len(sharded.sharding.device_set) == 4 and not sharded.is_fully_replicated
np.testing.assert_allclose(sharded, serial, atol=1e-13)
"""
    environment = os.environ | {
        "JAX_NUM_CPU_DEVICES": "4",
        "PYTHONPATH": str(Path(__file__).parents[1]),
    }
    subprocess.run([sys.executable, "-c", program], env=environment, check=True, timeout=600)
