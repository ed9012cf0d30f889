import jax
import numpy as np
import pytest
from cases import isotropic_biot
from scipy.spatial.transform import Rotation

import diffbiot as db
from diffbiot.homogenize.voigt import from_voigt, to_voigt


def with_stiffness(matrix):
    return db.Biot(from_voigt(matrix), *jax.tree.leaves(isotropic_biot())[1:])


def stacked(*biots):
    return jax.tree.map(lambda *leaves: np.stack(leaves), *biots)


def assert_constants(found, *expected):
    for own, wanted in zip(jax.tree.leaves(found), expected, strict=True):
        np.testing.assert_allclose(own, wanted)


@pytest.mark.parametrize("unit", [1.0, 1e9])
def test_an_isotropic_medium_has_gassmanns_constants(unit):
    biot = isotropic_biot(young=2 * unit, poisson=0.25, coupling=0.6, storage=0.5 / unit)
    shear, bulk = 0.8 * unit, 4 / 3 * unit
    assert_constants(biot.engineering_constants(), 2 * unit, shear, 0.25, 0.25, bulk)
    bulk += 0.6**2 / 0.5 * unit
    young, poisson = (
        9 * bulk * shear / (3 * bulk + shear),
        (1.5 * bulk - shear) / (3 * bulk + shear),
    )
    undrained = biot.engineering_constants(undrained=True)
    assert_constants(undrained, young, shear, poisson, poisson, bulk)


def test_an_orthotropic_medium_gives_back_its_constants_in_its_own_axes():
    young, shear, (yz, xz, xy) = np.array([10.0, 2, 3]), np.array([4.0, 5, 6]), (0.1, 0.2, 0.4)
    compliance = np.diag(1 / np.r_[young, shear])
    for (i, j), ratio in {(1, 2): yz, (0, 2): xz, (0, 1): xy}.items():
        compliance[i, j] = compliance[j, i] = -ratio / young[i]
    stiffness = from_voigt(np.linalg.inv(compliance))
    turn = Rotation.random(1, 0)[0].as_matrix()
    turned = with_stiffness(to_voigt(np.einsum("ia,jb,kc,ld,abcd->ijkl", *[turn] * 4, stiffness)))
    assert_constants(
        turned.engineering_constants(axes=turn.T * [[1], [2], [3]]),
        *(young, shear, [yz, xz, xy]),
        [yz * 3 / 2, xz * 3 / 10, xy * 2 / 10],
        1 / compliance[:3, :3].sum(),
    )


@pytest.mark.parametrize("seed", range(3))
def test_undrained_is_the_drained_of_the_undrained_stiffness(seed):
    random = np.random.default_rng(seed)
    root, coupling = random.normal(size=(6, 6)), random.normal(size=6)
    matrix, rest = root @ root.T + np.eye(6), jax.tree.leaves(isotropic_biot(storage=0.7))[2:]
    biot = db.Biot(from_voigt(matrix), from_voigt(coupling), *rest)
    sealed = with_stiffness(matrix + np.outer(coupling, coupling) / 0.7).engineering_constants()
    assert_constants(biot.engineering_constants(undrained=True), *jax.tree.leaves(sealed))


def test_the_derivative_is_gassmanns():
    slope = jax.grad(lambda biot: biot.engineering_constants(undrained=True).bulk_modulus)
    found = slope(isotropic_biot(coupling=0.6, storage=0.5))
    assert found.storage == pytest.approx(-(0.6**2) / 0.5**2)
    assert np.trace(found.coupling) == pytest.approx(2 * 0.6 / 0.5)


def test_a_batch_gives_each_members_constants_and_names_a_singular_one():
    batch = stacked(isotropic_biot(2.0), isotropic_biot(5.0))
    np.testing.assert_allclose(batch.engineering_constants().young_modulus, [[2] * 3, [5] * 3])
    with pytest.raises(db.SolverError, match=r"index 1 .* singular"):
        stacked(isotropic_biot(), isotropic_biot(1e-17)).engineering_constants()


@pytest.mark.slow
def test_a_singular_stiffness_raises_in_a_compiled_gradient():
    slope = jax.jit(jax.grad(lambda biot: biot.engineering_constants().bulk_modulus))
    with pytest.raises(Exception, match="singular"):
        jax.block_until_ready(slope(with_stiffness(np.diag([1.0, 1, 1, 1, 1, 1e-14]))))


@pytest.mark.parametrize("axes", ["xyz", [1, 1, 0], np.ones((3, 3)), np.diag([1, 1, 0])])
def test_axes_must_be_a_frame(axes):
    with pytest.raises(db.InputError, match="perpendicular"):
        isotropic_biot().engineering_constants(axes=axes)
    if not isinstance(axes, str):
        compiled = jax.jit(lambda axes: isotropic_biot().engineering_constants(axes=axes))
        with pytest.raises(Exception, match="perpendicular"):
            jax.block_until_ready(compiled(np.array(axes, dtype=float)))
