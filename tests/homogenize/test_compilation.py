"""What can be shown about accelerators without one."""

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
from diffbiot.homogenize.stationary import energy, energy_and_slopes


def test_a_new_shape_or_material_recompiles_nothing(tiny_homogenizer, tiny_box):
    rng, compiled = np.random.default_rng(0), []

    def listen(event, *_, **__):
        compiled.extend([event] * ("/compile/" in event))

    def evaluate(young):
        return tiny_homogenizer(tiny_box(rng.normal(size=384) * 0.01), db.isotropic(young, 0.3))

    evaluate(1.0)
    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        evaluate(2.0)
        assert not compiled
        jax.jit(lambda x: x + 1)(1.0)
        assert compiled
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def test_the_step_lowers_for_cuda_without_callbacks(tiny_homogenizer, tiny_box):
    leaves, tree = jax.tree.flatten(
        (tiny_homogenizer, tiny_box, jnp.zeros(384), tiny_homogenizer.cold_start(), 1e-4)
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
