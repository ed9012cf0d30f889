"""Elasticity and diffusion on a grid, against meshes, closed forms and explicit mirror images."""

import os
import re
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import ndimage

import diffbiot as db
from diffbiot.homogenize.voigt import to_voigt

pytestmark = pytest.mark.filterwarnings("ignore:The image does not look periodic")
SOLID = db.isotropic(young=2.0, poisson=0.25)
ELASTIC = ("stiffness", "coupling", "storage")
SIZE = 11  # Most tests share this shape, and so what is compiled.


def noise(shape, seed=0, width=1.0):
    field = ndimage.gaussian_filter(
        np.random.default_rng(seed).normal(size=shape), width, mode="wrap"
    )
    return field.argsort(axis=None).argsort().reshape(shape) / field.size


def crystal(seed):
    root = np.random.default_rng(seed).normal(size=(6, 6))
    return db.anisotropic(root @ root.T + 3 * np.eye(6))


def elastic(array, solid=SOLID, *, voxel_size=1.0, mirror=False, **options):
    image = db.Voxels(array, fluid=[0] * (0 in array), voxel_size=voxel_size, mirror=mirror)
    options = {"only": ["stiffness"], "tolerance": 1e-10} | options
    return db.GridHomogenizer(image, solid, 0.1, **options)


def on_mesh(array, solid=SOLID, **options):
    cell = db.cells.voxels(array, fluid=0, **options)
    return db.Homogenizer(cell, solid, 0.1, order=1).only("stiffness")(cell)


def assert_same(found, expected, names=ELASTIC, tolerance=1e-8):
    for name in names:
        value = getattr(expected, name)
        assert np.abs(value).max() > 0, name
        np.testing.assert_allclose(
            getattr(found, name), value, atol=tolerance * np.abs(value).max()
        )


def picture(rows):
    return np.tile(np.array(rows)[:, None], (1, SIZE))


def test_a_plate_has_the_plane_stress_stiffness_and_no_other():
    biot = elastic(picture([1] * 7 + [0] * 4))()
    share, young, poisson = 7 / 11, 2.0, 0.25
    expected = np.zeros((6, 6))
    expected[1:3, 1:3] = share * young / (1 - poisson**2) * np.array([[1, poisson], [poisson, 1]])
    expected[3, 3] = share * young / (2 * (1 + poisson))
    np.testing.assert_allclose(to_voigt(biot.stiffness), expected, rtol=1e-9, atol=0)
    lateral = 1 - share * (1 - 2 * poisson) / (1 - poisson)
    np.testing.assert_allclose(biot.coupling, np.diag([1, lateral, lateral]), atol=1e-9)
    with pytest.raises(db.SolverError, match="singular"):
        biot.engineering_constants()


def test_the_fields_average_to_the_coefficients():
    array = noise((SIZE, SIZE)) > 0.3
    homogenize, strain = elastic(array), np.array([[1, 0.2, 0.1], [0.2, -0.5, 0.3], [0.1, 0.3, 2]])
    solution = homogenize.solve()
    fields, biot = homogenize.fields(solution, strain=strain, pressure=0.7), solution.biot
    expected = to_voigt(np.tensordot(biot.stiffness, strain) - 0.7 * biot.coupling)
    np.testing.assert_allclose(fields["stress"].mean(axis=(0, 1, 2)), expected, atol=1e-5)
    # Under the same pressure inside and out, the solid shrinks uniformly.
    shrinking = -0.7 * (1 - 2 * 0.25) / 2.0
    fields = homogenize.fields(solution, strain=shrinking * np.eye(3), pressure=0.7)
    assert fields["von_mises"].max() < 1e-12
    places = np.moveaxis(np.indices((SIZE, SIZE, 1)) + 0.5, 0, -1)
    np.testing.assert_allclose(fields["displacement"][array], shrinking * places[array], atol=1e-12)


def test_units_do_not_matter():
    array = noise((SIZE, SIZE)) > 0.3
    homogenize = elastic(array)
    unit, large = (
        homogenize(fluid_compressibility=0),
        homogenize(db.isotropic(2e30, 0.25), fluid_compressibility=0),
    )
    np.testing.assert_allclose(large.stiffness / 1e30, unit.stiffness, atol=1e-12)
    np.testing.assert_allclose(large.storage * 1e30, unit.storage, rtol=1e-10)


def test_failures_are_flagged_or_raised():
    homogenize = elastic(noise((SIZE, SIZE)) > 0.3, max_iterations=3)
    solution = homogenize.solve()
    assert solution.status == db.Status.ELASTICITY_NOT_CONVERGED
    assert np.isnan(solution.biot.stiffness).all()
    assert solution.error[0] > 1e-10
    with pytest.raises(db.SolverError, match="did not converge"):
        homogenize()
    with pytest.raises(db.SolverError, match="did not converge"):
        homogenize.fields(solution, pressure=1.0)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"density": np.ones((3, 3))}, "of the image's shape"),
        ({"density": np.full((SIZE, SIZE), 1.5)}, "from 0 to 1"),
        ({"density": np.full((SIZE, SIZE), np.nan)}, "from 0 to 1"),
        ({"solid": {3: SOLID}}, "no region 3"),
        ({"solid": crystal(0), "mirror": "x"}, "differs from its mirror image"),
        ({"only": ["stifness"]}, "Did you mean 'stiffness'"),
        ({"problems": [db.Diffusion()] * 2}, "can only be"),
        ({"devices": ["cpu"]}, "jax.devices"),
        ({"tolerance": 0.5}, "at most 0.01"),
    ],
)
def test_bad_set_ups_are_refused(options, message):
    with pytest.raises(db.InputError, match=message):
        elastic(picture([1] * 7 + [0] * 4), **options)


def test_bad_calls_are_refused():
    homogenize = elastic(picture([1] * 7 + [0] * 4))
    with pytest.raises(db.InputError, match="built without densities"):
        homogenize(density=np.ones((SIZE, SIZE)))
    with pytest.raises(db.InputError, match="state must be"):
        homogenize.solve(state={})
    with pytest.raises(db.InputError, match="needs the flow problem"):
        homogenize.fields(homogenize.solve(), pressure_gradient=[1, 0, 0])
    with pytest.raises(db.InputError, match="must be Voxels"):
        db.GridHomogenizer(np.ones((3, 3, 3)), SOLID)


def test_an_image_that_does_not_fit_is_refused(monkeypatch):
    monkeypatch.setenv("DIFFBIOT_MEMORY_GB", "0.9")
    with pytest.raises(db.InputError, match=r"1,000,000 voxels and needs about 1\.\d GB"):
        elastic(np.ones((100, 100, 100)))


def test_the_printed_memory_follows_the_precision(capsys):
    for tolerance in (1e-3, 1e-8):
        elastic(np.ones((100, 100, 100)), tolerance=tolerance, progress=True)
    single, double = map(float, re.findall(r"about (\S+) GB", capsys.readouterr().err))
    assert double - single > 0.1


def test_pores_that_are_cut_off_are_warned_of_unless_they_are_specks(recwarn):
    array = np.ones((20, 20, 4))
    array[:10] = array[12, 3, 1] = 0
    elastic(array)
    assert not any("networks" in str(each.message) for each in recwarn)
    array[14:16] = 0
    with pytest.warns(db.DiffbiotWarning, match="3 separate networks, and 17 %"):
        elastic(array)


def test_a_nearly_incompressible_solid_is_warned_of(recwarn):
    array = noise((SIZE, SIZE)) > 0.3
    elastic(array, db.isotropic(poisson=0.36))
    assert not any("lock" in str(each.message) for each in recwarn)
    with pytest.warns(db.DiffbiotWarning, match="voxels may lock"):
        elastic(array, db.isotropic(poisson=0.49))


@pytest.mark.slow
def test_anisotropic_solids_and_a_loose_grain_match_the_mesh():
    array = np.random.default_rng(0).choice([0, 1, 1, 2], size=(7, 5, 4))
    array[1:5, 1:4, :3] = 0
    array[2:4, 2, 1] = 1, 2  # It stores energy under pressure, since its halves shrink unequally.
    solid, edges = {1: crystal(1), 3: db.isotropic(7.0, 0.2)}, (1e-6, 2e-6, 0.7e-6)
    assert_same(elastic(array, solid, voxel_size=edges)(), on_mesh(array, solid, voxel_size=edges))


@pytest.mark.slow
def test_pictures_match_the_mesh_even_if_the_solid_spans_only_a_diagonal():
    x, y = np.indices((SIZE, SIZE))
    array = (x - y) % SIZE < 3
    array[0, 4] = True  # a loose pixel
    biot = elastic(array, crystal(2))()
    assert_same(biot, on_mesh(array, crystal(2)))
    assert np.linalg.matrix_rank(to_voigt(biot.stiffness), 1e-12) == 3


@pytest.mark.parametrize(
    ("shape", "mirror"),
    [
        pytest.param((5, 4, 3), "xz", marks=pytest.mark.slow),
        pytest.param((5, 4, 3), "xyz", marks=pytest.mark.long),
        pytest.param((1, 4, 3), "x", marks=pytest.mark.long),
        pytest.param((7, 6), "xy", marks=pytest.mark.long),
    ],
)
def test_symmetry_conditions_equal_the_mirror_image(shape, mirror):
    array = noise(shape, 3, 0.5) > 0.5
    added = [(0, count * (axis in mirror)) for count, axis in zip(shape, "xyz", strict=False)]
    options = {"problems": [db.Diffusion()], "only": ["stiffness", "diffusivity"]}
    options |= {"voxel_size": (1, 1.5, 0.8)[: len(shape)]}
    whole = elastic(np.pad(array, added, mode="symmetric"), **options).solve()
    folded = elastic(array, mirror=mirror, **options).solve()
    assert_same(folded.biot, whole.biot, (*ELASTIC, "diffusivity"))
    assert folded.iterations[0] <= whole.iterations[0] + 1  # The preconditioner is the same too.


@pytest.fixture(scope="module")
def grey():
    options = {"problems": [db.Diffusion()], "only": ["stiffness", "diffusivity"]}
    return elastic(
        np.ones((5, 4)), density=np.full((5, 4), 0.5), mirror="y", tolerance=1e-14, **options
    )


@pytest.mark.slow
def test_grey_layers_have_the_means_of_a_laminate(grey):
    layers = np.array([0.9, 0.2, 0.5, 0.7, 0.1])
    solution = grey.solve(density=np.tile(layers[:, None], (1, 4)), penalty=2)
    biot, moduli, open_ = solution.biot, SOLID.stiffness, (1 - layers) ** 2
    np.testing.assert_allclose(biot.stiffness[0, 0, 0, 0], moduli[0, 0] / np.mean(layers**-2.0))
    np.testing.assert_allclose(biot.stiffness[1, 2, 1, 2], moduli[3, 3] * np.mean(layers**2))
    means = [1 / np.mean(1 / open_), open_.mean(), open_.mean()]
    np.testing.assert_allclose(biot.diffusivity, np.diag(means), atol=1e-7)
    np.testing.assert_allclose(biot.porosity, 1 - layers.mean())
    flux = grey.fields(solution, concentration_gradient=[1, 0, 0])["flux"]
    np.testing.assert_allclose(flux[..., 0], -means[0], rtol=1e-4)


@pytest.mark.slow
def test_gradients_in_the_densities_and_the_material(grey):
    @jax.jit
    def coefficients(x):
        biot = grey.solve(
            db.isotropic(x["young"], x["poisson"]), density=jax.nn.sigmoid(x["logits"])
        ).biot
        return biot.stiffness, biot.coupling, biot.storage, biot.diffusivity

    x = {"young": 2.0, "poisson": 0.2, "logits": np.random.default_rng(0).normal(size=(5, 4))}
    assert db.taylor_test(coefficients, x, gradient=jax.jit(jax.jacrev(coefficients)))


@pytest.mark.long
def test_second_derivatives_with_two_solids():
    array = 1 + (noise((5, 4)) > 0.5)
    homogenize = elastic(array, density=np.ones((5, 4)), mirror="x", tolerance=1e-14)

    @jax.jit
    def coefficients(x):
        solid = {1: db.isotropic(x["young"], 0.3), 3: db.isotropic(5.0, x["poisson"])}
        biot = homogenize(solid, density=jax.nn.sigmoid(x["logits"]))
        return biot.stiffness, biot.coupling, biot.storage

    x = {"young": 2.0, "poisson": 0.2, "logits": np.random.default_rng(0).normal(size=(5, 4))}
    assert db.taylor_test(coefficients, x, order=2)
    with pytest.raises(Exception, match="from 0 to 1"):
        jax.jit(jax.grad(lambda s: homogenize(density=s * jnp.ones((5, 4))).storage))(1.5)


def hard_images(size):
    shape, half = (size,) * 3, size // 2
    yield from (noise(shape, 1, 1.2) > porosity for porosity in (0.01, 0.5, 0.8))
    neck = noise(shape, 2, 1.2) > 0.3
    neck[half], neck[half - 2 : half + 3, 3, 3] = False, True
    yield neck
    zigzag = np.zeros(shape, bool)
    zigzag[:half, 1, 1] = zigzag[half, 1:-2, 1] = zigzag[half:, -3, 1] = zigzag[-1, 1:-2, 1] = True
    yield zigzag


def assert_within_estimate(solution, exact):
    found, expected = to_voigt(solution.biot.stiffness), to_voigt(exact.stiffness)
    sizes, error = np.sqrt(expected.diagonal()), solution.error[0]
    assert error <= 1e-3
    assert (np.abs(found - expected) <= error * np.outer(sizes, sizes)).all()
    assert_same(solution.biot, exact, ("coupling", "storage"), error)


@pytest.mark.long
def test_the_estimate_is_safe_on_barely_connected_solids():
    for array in hard_images(SIZE):
        homogenize = elastic(array, tolerance=1e-3)
        assert_within_estimate(homogenize.solve(), homogenize.solve(tolerance=1e-8).biot)


@pytest.mark.long
@pytest.mark.parametrize("contrast", [1e-6, 1e-2, 1e2, 1e4])
@pytest.mark.parametrize("order", [(0, 1, 2), (1, 0, 2), (0, 2, 1)])  # which phases touch
def test_the_estimate_is_safe_at_high_contrast(contrast, order):
    array = np.take(order, np.digitize(noise((SIZE,) * 3, 4), [0.3, 0.8]))
    solid = {1: SOLID, 3: db.isotropic(contrast)}
    homogenize = elastic(array, solid, tolerance=1e-3, max_iterations=50_000)
    assert_within_estimate(homogenize.solve(), homogenize.solve(tolerance=1e-8).biot)


@pytest.mark.long
def test_warm_starts_save_iterations_and_keep_the_estimate_safe():
    for array in hard_images(SIZE):
        homogenize = elastic(array, tolerance=1e-3)
        rough = homogenize.solve(state=homogenize.cold_start(), tolerance=1e-2)
        warm = homogenize.solve(state=rough.state)
        assert_within_estimate(warm, homogenize.solve(tolerance=1e-8).biot)
        again = homogenize.solve(state=warm.state)
        assert again.iterations[0] < rough.iterations[0] / 2


@pytest.mark.long
def test_it_shards_shows_progress_and_lowers_for_cuda():
    script = """
import re, jax, numpy as np
jax.config.update("jax_enable_x64", True)
import diffbiot as db
array = np.random.default_rng(0).random((11, 5, 4)) > 0.3
for mirror in ("x", ""):
    image = db.Voxels(array, fluid=False, mirror=mirror)
    one, three = (
        db.GridHomogenizer(image, db.isotropic(), only=["stiffness"], tolerance=1e-9, **options)
        for options in ({"progress": True}, {"devices": jax.devices()})
    )
    solution = three.solve()
    np.testing.assert_allclose(solution.biot.stiffness, one().stiffness, atol=1e-9)
    if mirror:
        fields = solution.state["elasticity"].fields
        assert fields.addressable_shards[0].data.size == fields.size // 3

grey = db.GridHomogenizer(
    image, db.isotropic(), density=array, problems=[db.Diffusion()], progress=True
).only("stiffness", "diffusivity")
def objective(density, young):
    biot = grey.solve(db.isotropic(young), density=density).biot
    return biot.storage + biot.diffusivity.trace()
step = jax.jit(jax.grad(objective, (0, 1)))
text = jax.export.export(step, platforms=["cuda"])(0.5 * array, 1.0).mlir_module()
assert not re.search(r"custom_call @\\w*callback", text)
"""
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "3"}
    done = subprocess.run(
        [sys.executable, "-c", script], env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    assert "load cases: 6/6" in done.stderr
