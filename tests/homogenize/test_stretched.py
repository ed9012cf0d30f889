"""Stokes flow on stretched elements, where factorizations replace multigrid."""

import re

import jax
import numpy as np
import pytest

import diffbiot as db
from diffbiot.fem import direct
from diffbiot.geometry.mirrors import Mirror
from diffbiot.homogenize.homogenizer import on_sector

FLAT = np.diag([2.0, 2.0, 0.2])


def stretched(cell, matrix=FLAT):
    return cell.moved(cell.points @ matrix, lattice=cell.lattice @ matrix)


def flow_of(cell):
    return db.Homogenizer(cell, db.isotropic(), order=1).only("permeability")


def test_a_regular_shape_a_broken_one_and_a_thin_layer_keep_multigrid(tiny_cross, tiny_homogenizer):
    flow = tiny_homogenizer._setup.discretizations["flow"]
    for points in (tiny_cross.points, tiny_cross.points * np.nan, tiny_cross.points * 0):
        assert flow.for_shape(points) is flow
    assert flow.for_shape(stretched(tiny_cross).points) is not flow
    plane = db.cells.pillars()
    flow = flow_of(plane)._setup.discretizations["flow"]
    assert flow.for_shape(stretched(plane, np.diag([1, 0.1, 1])).points) is not flow
    assert flow.for_shape(stretched(plane, np.diag([1, 1, 1e-3])).points) is flow


@pytest.mark.slow
def test_a_flattened_cell_takes_few_iterations_and_has_the_same_permeability(
    tiny_cross, tiny_homogenizer
):
    flow, flat = tiny_homogenizer.only("permeability"), stretched(tiny_cross)
    factored, traced = flow.solve(flat), jax.jit(flow.solve)(flat)
    assert factored.iterations[1] <= 3 * flow.solve(tiny_cross).iterations[1]
    assert 3 * factored.iterations[1] < traced.iterations[1]
    permeabilities = (each.biot.permeability.diagonal() for each in (factored, traced))
    np.testing.assert_allclose(*permeabilities, rtol=1e-10)


@pytest.mark.long
def test_an_octant_is_factorized_for_each_mask(tiny_cross):
    flat = stretched(tiny_cross)
    whole = flow_of(flat)
    octant = on_sector(whole, flat, tuple(Mirror(axis, 0.0) for axis in range(3)))
    part, all_ = octant.solve(flat), whole.solve(flat)
    assert part.iterations[1] <= 1.2 * all_.iterations[1]
    permeabilities = (each.biot.permeability.diagonal() for each in (part, all_))
    np.testing.assert_allclose(*permeabilities, rtol=1e-10)


@pytest.mark.long
@pytest.mark.parametrize("room", [10**7, 0], ids=["factors", "too large"])
def test_a_squeezed_slit_has_poiseuilles_permeability_and_slope(room, monkeypatch):
    monkeypatch.setattr(direct, "_MOST_ENTRIES", room)
    monkeypatch.setattr("diffbiot.homogenize.flow._FEW_VELOCITIES", 0)
    cell = db.cells.slit(0.2, resolution=2)
    flow = flow_of(cell)

    def permeability(height):
        scales = height * np.array([0, 0, 1.0]) + np.array([1, 1, 0])
        return flow(cell.moved(cell.points * scales, lattice=cell.lattice * scales)).permeability[
            0, 0
        ]

    found = jax.value_and_grad(permeability)(0.05)
    np.testing.assert_allclose(found, 0.2**3 / 12 * np.array([0.05**2, 2 * 0.05]), rtol=1e-6)


@pytest.mark.slow
def test_the_factors_lower_for_cuda_without_callbacks(tiny_cross):
    flat = stretched(tiny_cross)
    flow = flow_of(flat)
    solve = jax.jit(lambda points: flow.solve(flat.moved(points)).biot.permeability)
    text = jax.export.export(solve, platforms=["cuda"])(flat.points).mlir_module()
    assert re.search("cholesky|potrf", text) and not re.search(r"custom_call @\w*callback", text)
