"""Stokes flow on an image's grid."""

import os
import subprocess
import sys
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from scipy import ndimage

import diffbiot as db
from diffbiot.geometry.voxels import FLUID, with_regions
from diffbiot.homogenize.grid.network import Network, plan_network

pytestmark = pytest.mark.filterwarnings(
    "ignore:All flow along", "ignore:The image does not look periodic"
)
SOLID = db.isotropic(young=1.0, poisson=0.3)


def flow_of(pores, voxel_size=1.0, mirror=False, **options):
    image = db.Voxels(pores, fluid=True, voxel_size=voxel_size, mirror=mirror)
    return db.GridHomogenizer(image, SOLID, only=["permeability"], **options)


def grey_flow_of(density, **options):
    image = db.Voxels(np.zeros(density.shape), fluid=[], mirror=options.pop("mirror", False))
    return db.GridHomogenizer(image, SOLID, only=["permeability"], density=density, **options)


def permeability(*arguments, **options):
    return np.asarray(flow_of(*arguments, **options)().permeability)


def blobs(shape, porosity, width=1.0, seed=0):
    noise = ndimage.gaussian_filter(
        np.random.default_rng(seed).normal(size=shape), width, mode="wrap"
    )
    return noise < np.quantile(noise, porosity)


def centres(*shape):
    return np.indices(shape) + 0.5


def test_slits_are_exact_at_any_width_in_any_units():
    """Slits of 4, 1 and 2 pixels, where the first is half in the mirror image."""
    pores = np.tile(np.array([1, 1, 0, 1, 0, 0, 1, 1, 0], dtype=bool), (3, 1))
    edge = 2e-7
    flow = flow_of(pores, (7 * edge, edge), mirror="y", tolerance=1e-12)
    solution = flow.solve()
    expected = (4**3 / 2 + 1**3 + 2**3) / 12 / 9 * edge**2
    np.testing.assert_allclose(solution.biot.permeability, np.diag([1, 0, 1]) * expected, rtol=1e-6)

    velocity = flow.fields(solution, pressure_gradient=[3.0, 5.0, 0.0])["velocity"]
    np.testing.assert_allclose(velocity.mean(axis=(0, 1, 2)) / expected, [-3, 0, 0], atol=1e-6)
    assert not velocity[~pores].any()


def test_a_diagonal_pore_is_closed_across_it_and_closed_pores_do_not_count():
    x, y = centres(23, 23)
    slit = (x + y) % 23 < 12
    pores = slit.copy()
    pores[8:10, 8:10] = True
    found = permeability(pores, (1.0, 1.5))
    along, width = np.array([1, -1.5, 0]) / np.hypot(1, 1.5), 12 * 1.5 / np.hypot(1, 1.5)
    expected = slit.mean() * width**2 / 12 * (np.outer(along, along) + np.diag([0, 0, 1]))
    np.testing.assert_allclose(found, expected, rtol=0.01, atol=1e-14)
    np.testing.assert_allclose(found @ [1.5, 1, 0], 0, atol=1e-14)


def test_no_open_pore_gives_zero_and_no_solid_an_error():
    pores = np.pad(np.ones((2, 3, 2), dtype=bool), 1)
    flow = flow_of(pores, mirror="x")
    solution = flow.solve()
    assert solution.ok and not solution.biot.permeability.any()
    assert not flow.fields(solution, pressure_gradient=[1, 0, 0])["velocity"].any()

    crop = with_regions(db.Voxels(pores, fluid=True), np.full((2, 2, 2), FLUID))
    with pytest.raises(db.InputError, match="no solid"):
        db.GridHomogenizer(crop, SOLID, only=["permeability"])


def test_the_warning_names_the_axes_whose_throats_are_narrow():
    pores = np.zeros((7, 7, 7), dtype=bool)
    pores[:, 1:4, 1:4] = pores[1:3, :, 1:3] = True
    with pytest.warns(db.DiffbiotWarning, match="along y passes throats"):
        flow_of(pores)
    pores[1:4, :, 1:4] = True
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        flow_of(pores)


def test_no_aggregate_spans_a_throat():
    """A chain whose every tenth link is weak, and lies inside a box."""
    count = 4000
    nodes = np.arange(count)
    neighbours = np.stack([np.maximum(nodes - 1, 0), np.minimum(nodes + 1, count - 1)])
    is_weak = (np.minimum(nodes, neighbours) % 10 == 4) | (neighbours == nodes)
    places = np.stack([nodes, 0 * nodes, 0 * nodes])
    network = plan_network(neighbours, np.where(is_weak, 1e-6, 1), places)
    members = sp.coo_array((np.ones(count), (network.aggregates, (nodes + 5) // 10))).tocsr()
    assert (np.diff(members.indptr) == 1).all()
    assert isinstance(network.below, Network) and members.shape[0] < count / 3


@pytest.mark.slow
def test_mirrors_equal_the_mirrored_image():
    """Along x, so that y and z keep their coupling, with voxels that are not cubes."""
    pores, size = blobs((5, 7, 3), 0.75, width=0.7), (1.0, 1.3, 0.8)
    flows = (
        flow_of(pores, size, "x", tolerance=1e-12),
        flow_of(np.concatenate([pores, pores[::-1]]), size, tolerance=1e-12),
    )
    folded, whole = (flow.solve() for flow in flows)
    assert abs(whole.biot.permeability[1, 2]) > 1e-4
    np.testing.assert_allclose(folded.biot.permeability, whole.biot.permeability, atol=1e-10)
    half, both = (
        flow.fields(solution, pressure_gradient=[1, 2, 3])
        for flow, solution in zip(flows, (folded, whole), strict=True)
    )
    for name in ("velocity", "pressure"):
        np.testing.assert_allclose(half[name], both[name][:5], atol=1e-4)


@pytest.mark.slow
def test_densities():
    """One compiled shape serves Brinkman's closed form, a wall, a gradient and no solid."""
    shape = (3, 8, 2)
    flow = grey_flow_of(np.full(shape, 0.5), mirror="y", tolerance=1e-12)
    function = jax.jit(jax.value_and_grad(lambda x: flow.solve(density=x).biot.permeability[0, 0]))
    drag = 0.5**3 / (1e-3 + 0.5**3 / 8) + 4 * 0.5**6
    np.testing.assert_allclose(function(jnp.full(shape, 0.5))[0], 1 / drag, rtol=1e-10)

    slit = (centres(*shape)[1] > 6).astype(float)  # 12 voxels wide with its mirror image
    np.testing.assert_allclose(function(slit)[0], 0.75 * 12**2 / 12, rtol=0.02)
    assert np.isnan(function(jnp.zeros(shape))[0])

    rng = np.random.default_rng(0)
    density, step = rng.uniform(0.05, 0.95, shape), 1e-5 * rng.normal(size=shape)
    difference = (function(density + step)[0] - function(density - step)[0]) / 2
    np.testing.assert_allclose(np.vdot(function(density)[1], step), difference, rtol=1e-5)


@pytest.mark.long
def test_taylor_tests_of_the_first_and_second_derivative():
    rng = np.random.default_rng(1)
    density = jnp.asarray(rng.uniform(0.1, 0.9, (5, 4, 3)))
    flow = grey_flow_of(density, mirror="z", tolerance=1e-16)
    weights, direction = rng.normal(size=(3, 3)), rng.normal(size=density.shape)

    def value(x):
        return jnp.vdot(weights, flow(density=x).permeability)

    assert db.taylor_test(jax.jit(value), density).passed
    assert db.taylor_test(
        jax.jit(lambda x: jnp.vdot(jax.grad(value)(x), direction)), density
    ).passed


@pytest.mark.long
@pytest.mark.parametrize(("fraction", "drag"), [(0.125, 4.292), (0.45, 28.1)])
def test_spheres_against_zick_and_homsy(fraction, drag):
    radius = np.cbrt(3 * fraction / (4 * np.pi))
    errors = []
    for count in (16, 64):
        octant = np.linalg.norm(centres(*[count // 2] * 3), axis=0) > radius * count
        found = permeability(octant, 1 / count, mirror=True)
        errors.append(abs(np.diag(found) * 6 * np.pi * radius * drag - 1).max())
    assert errors[1] < min(0.03, errors[0] / 2)


@pytest.mark.long
@pytest.mark.parametrize("is_grey", [False, True])
def test_the_estimate_bounds_the_error_in_tight_rock(is_grey):
    pores = blobs((48, 48, 48), 0.17, width=2)
    options = {"mirror": True, "tolerance": 1e-9}
    flow = grey_flow_of(1.0 - pores, **options) if is_grey else flow_of(pores, **options)
    state = cold = flow.cold_start()
    exact = np.diag(flow.solve(state=cold).biot.permeability)
    assert exact.max() > 0
    for tolerance in (1e-2, 1e-3, 1e-4):
        for start in (cold, state):
            solution = flow.solve(tolerance=tolerance, state=start)
            assert solution.error[1] <= tolerance
            np.testing.assert_allclose(
                np.diag(solution.biot.permeability), exact, rtol=float(solution.error[1])
            )
        state = solution.state


@pytest.mark.long
@pytest.mark.parametrize("seed", range(4))
def test_tiny_images_equal_their_mirrored_and_repeated_copies(seed):
    rng = np.random.default_rng(seed)
    pores, is_mirrored = rng.random(rng.integers(1, 5, 3)) < 0.7, rng.random(3) < 0.6
    pores[0, 0, 0], pores[-1, -1, -1], size = False, True, rng.uniform(0.5, 2, 3)
    whole = pores
    for axis in range(3):
        whole = np.concatenate([whole, np.flip(whole, axis) if is_mirrored[axis] else whole], axis)
    mirror = "".join(np.array(list("xyz"))[is_mirrored])
    np.testing.assert_allclose(
        permeability(pores, size, mirror, tolerance=1e-12),
        permeability(whole, size, tolerance=1e-12),
        atol=1e-10,
    )


@pytest.mark.long
def test_flow_is_sharded_and_lowers_for_cuda():
    script = """
import jax, numpy as np, diffbiot as db
from scipy import ndimage
jax.config.update("jax_enable_x64", True)
noise = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(13, 11, 9)), 1, mode="wrap")
image, solid = db.Voxels(noise < 0, fluid=True, mirror="x"), db.isotropic(young=1, poisson=0.3)
one, three = (
    db.GridHomogenizer(image, solid, only=["permeability"], devices=devices)
    for devices in (None, jax.devices())
)
sharded = jax.jit(lambda: three().permeability).lower().compile()
assert "all-gather" in sharded.as_text()
np.testing.assert_allclose(sharded(), one().permeability, atol=1e-10)
text = jax.export.export(jax.jit(lambda: one().permeability), platforms=["cuda"])().mlir_module()
assert "callback" not in text
"""
    settings = {"XLA_FLAGS": "--xla_force_host_platform_device_count=3", "EQX_ON_ERROR": "nan"}
    subprocess.run([sys.executable, "-c", script], env=os.environ | settings, check=True)
