"""Nearly incompressible solids, whose elements have a displacement and a pressure."""

import importlib
from pathlib import Path
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from gradient_cases import require_jax_fem
from grids import SKEW, bent_cell, grid
from scipy.spatial.transform import Rotation

import diffbiot as db
from diffbiot.fem.elements import HEXAHEDRON, TETRA, TETRA10
from diffbiot.geometry.mirrors import Mirror
from diffbiot.homogenize.homogenizer import on_sector
from diffbiot.homogenize.voigt import from_voigt, to_voigt
from diffbiot.homogenize.volumetric import is_nearly_incompressible, split

GEL = 0.4999
STRESS = np.array([[1.0, 0.3, -0.2], [0.3, -0.5, 0.4], [-0.2, 0.4, 0.7]])


def tissue(seed, bulk, unit=1.0):
    """Anisotropic, with one stiff mode that is not quite a dilation."""
    random = np.random.default_rng(seed)
    factor, mode = random.normal(size=(6, 6)), to_voigt(np.eye(3)) + 0.1 * random.normal(size=6)
    return db.anisotropic(unit * (np.eye(6) + factor @ factor.T / 12 + bulk * np.outer(mode, mode)))


def moduli_of(material):
    return from_voigt(np.asarray(material.stiffness))


def assert_close(found, expected, tolerance):
    np.testing.assert_allclose(found, expected, rtol=0, atol=tolerance * np.abs(expected).max())


@pytest.mark.parametrize("bulk", [0, 5, 15, 30, 1e3, 1e7])
@pytest.mark.parametrize("seed", range(3))
def test_the_split_adds_up_and_leaves_a_compressible_solid(seed, bulk):
    moduli = moduli_of(tissue(seed, bulk))
    retained, coupling, softness = split(moduli)
    assert_close(retained + np.multiply.outer(coupling, coupling) / softness, moduli, 1e-14)
    eigenvalues = np.linalg.eigvalsh(to_voigt(retained))
    assert 0 < eigenvalues[-1] < 50 * eigenvalues[0]
    assert coupling.any() == is_nearly_incompressible(moduli)

    turn = [Rotation.random(random_state=seed).as_matrix()] * 4
    turned = np.einsum("ijkl,ai,bj,ck,dl", moduli, *turn)
    assert_close(split(turned).retained, np.einsum("ijkl,ai,bj,ck,dl", retained, *turn), 1e-7)


def test_the_switch_is_above_045_and_the_limit_is_herrmanns():
    above = [is_nearly_incompressible(moduli_of(db.isotropic(7, nu))) for nu in (-0.9, 0.45, 0.451)]
    assert above == [False, False, True]
    shear_alone = moduli_of(db.isotropic(1 / (1 + GEL), 0.0))
    assert_close(split(moduli_of(db.isotropic(1.0, GEL))).retained, shear_alone, 1e-9)


@pytest.mark.parametrize("stiff", [[1e4, 0, 0], [1e4, 1e4, 0]])
def test_stiff_fibres_get_no_pressure(stiff):
    moduli = moduli_of(db.anisotropic(np.eye(6) + np.diag([*stiff, 0, 0, 0])))
    assert not is_nearly_incompressible(moduli)
    np.testing.assert_array_equal(split(moduli).retained, moduli)


def laminate(first, second):
    """The exact stiffness of two equal layers across z, by a partial inversion of each."""

    def swapped(matrix):
        across, along = np.array([2, 3, 4]), np.array([0, 1, 5])
        order = np.r_[along, across]
        (a, b), (c, d) = (np.hsplit(rows, 2) for rows in np.vsplit(matrix[order][:, order], 2))
        inverse = np.linalg.inv(d)
        result = np.block([[a - b @ inverse @ c, b @ inverse], [-inverse @ c, inverse]])
        return result[np.argsort(order)][:, np.argsort(order)]

    return swapped(sum(swapped(np.asarray(each.stiffness)) for each in (first, second)) / 2)


@pytest.fixture(scope="module")
def layers():
    cell = db.make_cell(*grid([[[1, 2]]]))
    return db.Homogenizer(cell, {1: db.isotropic(1.0, GEL), 2: db.isotropic(50.0, 0.2)}), cell


@pytest.mark.parametrize(("unit", "size"), [(1.0, 1.0), (1e15, 1e-12), (1e-15, 1e9)])
@pytest.mark.filterwarnings("ignore:.*(may lock|too coarse)")
def test_layers_have_the_laminates_stiffness_for_any_solids_and_units(layers, unit, size):
    homogenize, cell = layers
    cell = cell.moved(size * cell.points, lattice=size * cell.lattice)
    for pair in [
        (db.isotropic(unit, GEL), db.isotropic(50 * unit, 0.2)),
        (db.isotropic(unit, 0.1), db.isotropic(3 * unit, 0.47)),
        (db.isotropic(unit, GEL), db.isotropic(unit, GEL)),
        (db.isotropic(unit, 0.4999999), db.isotropic(9 * unit, 0.499)),
        (tissue(0, 1e4, unit), tissue(1, 1e3, 5 * unit)),
    ]:
        found = to_voigt(homogenize(cell, dict(enumerate(pair, 1))).stiffness)
        # The inverse shows the soft modes, which the bulk modulus would hide.
        assert_close(found, laminate(*pair), 1e-7)
        assert_close(np.linalg.inv(found), np.linalg.inv(laminate(*pair)), 1e-6)


@pytest.mark.filterwarnings("ignore:.*0.4999, so")
def test_a_shear_modulus_that_rounding_hides_is_refused(layers):
    homogenize, cell = layers
    with pytest.raises(db.InputError, match=r"region 1 .* at most 0\.4999999999"):
        db.Homogenizer(cell, db.isotropic(1.0, 0.5 - 1e-14))
    with pytest.raises(db.InputError, match=r"at most 0\.4999999999"):
        homogenize(cell, db.isotropic(1.0, 0.5 - 1e-14))


@pytest.mark.slow
@pytest.mark.filterwarnings("error:.*(may lock|too coarse)")
def test_hashins_cylinder_does_not_lock_and_takes_no_more_iterations_in_the_limit():
    porosity = 0.02
    cell = db.cells.holes(porosity, resolution=4)
    homogenize = db.Homogenizer(cell, db.isotropic(1.0, GEL)).only("stiffness")
    counts = []
    for poisson in (0.49, GEL, 0.4999999):
        solid, shear = db.isotropic(1.0, poisson), 1 / (2 + 2 * poisson)
        solution, plane = homogenize.solve(cell, solid), shear / (1 - 2 * poisson)
        exact = plane * (1 - porosity) / (1 + porosity * plane / shear)
        assert solution.biot.stiffness[0, 0, :2, :2].trace() / 2 == pytest.approx(exact, rel=3e-3)
        assert_follow_from_the_stiffness(solution.biot, solid)
        counts.append(solution.iterations[0])
    assert max(counts) < 1.5 * counts[0]


def assert_follow_from_the_stiffness(biot, solid):
    """B = I − A:S:I and M = (B − φI):S:I, for one solid of compliance S."""
    identity = to_voigt(np.eye(3))
    swelling = np.linalg.solve(solid.stiffness, identity)
    biot = jax.device_get(biot)
    coupling = identity - to_voigt(biot.stiffness) @ swelling
    assert_close(to_voigt(biot.coupling), coupling, 1e-7)
    assert biot.storage == pytest.approx((coupling - biot.porosity * identity) @ swelling, rel=1e-5)


@pytest.mark.long
@pytest.mark.filterwarnings("error:.*(may lock|too coarse)")
def test_the_default_cross_has_the_bulk_modulus_of_ngsolves_mixed_cubic_elements():
    cell = db.cells.cross()
    gel, plain = (
        db.Homogenizer(cell, db.isotropic(1.0, nu)).only("stiffness") for nu in (GEL, 0.3)
    )
    assert gel(cell).engineering_constants().bulk_modulus == pytest.approx(2.89, rel=0.015)
    ordinary = plain.solve(cell)
    for poisson in (0.455, 0.46, 0.47, 0.49, GEL):
        solution = gel.solve(cell, db.isotropic(1.0, poisson))
        assert solution.ok and solution.iterations[0] <= 3 * ordinary.iterations[0]
    assert_close(gel(cell, db.isotropic(1.0, 0.3)).stiffness, ordinary.biot.stiffness, 1e-12)


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:.*(throats|too coarse)")
def test_ngsolve_finds_the_same_on_the_same_elements(monkeypatch):
    ng = pytest.importorskip("ngsolve")
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "benchmarks" / "workers")
    image = np.ones((4, 4, 4), dtype=int)
    image[:, 1:3, 1] = image[1, 1, :] = 2
    cell = bent_cell(TETRA, image, fluid=[2])
    arrays = {name: np.asarray(getattr(cell, name)) for name in ("points", "elements", "lattice")}
    build = importlib.import_module("with_ngsolve").build
    mesh = build(SimpleNamespace(**arrays, is_fluid=cell.regions == 2))
    solid, shear = mesh.Materials("solid"), 1 / (2 + 2 * GEL)
    spaces = ng.VectorH1(mesh, order=2, definedon=solid), ng.H1(mesh, order=1, definedon=solid)
    space, dx = ng.FESpace([ng.Compress(ng.Periodic(each)) for each in spaces]), ng.dx(solid)
    (u, p), (v, q) = space.TnT()

    def strain(field):
        return ng.Sym(ng.Grad(field))

    def work(e, p):
        bulk = p * ng.Trace(strain(v)) + q * (ng.Trace(e) - p * (1 - 2 * GEL) / (2 * GEL * shear))
        return 2 * shear * ng.InnerProduct(e, strain(v)) + bulk

    form = ng.BilinearForm((work(strain(u), p) + 1e-9 * u * v) * dx).Assemble()
    load = ng.LinearForm(work(ng.CF(tuple(STRESS.ravel()), dims=(3, 3)), 0) * dx).Assemble().vec
    inverse, volume = form.mat.Inverse(inverse="umfpack"), ng.Integrate(ng.CF(1) * dx, mesh)
    energy = 2 * shear * volume * np.sum(STRESS**2) - ng.InnerProduct(load, inverse * load)
    stiffness = db.Homogenizer(cell, db.isotropic(1.0, GEL)).only("stiffness")(cell).stiffness
    found = np.einsum("ij,ijkl,kl", STRESS, stiffness, STRESS)
    assert found == pytest.approx(energy / float(cell.volume), rel=1e-7)


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:.*(throats|may lock|too coarse)")
@pytest.mark.parametrize("kind", [TETRA10, HEXAHEDRON], ids=lambda kind: kind.name)
def test_every_way_to_the_shape_derivative_agrees(kind):
    """In real units, with a gel, a solid near the switch and a stiff one about a void."""
    require_jax_fem()
    image = np.ones((3, 3, 3), dtype=int)
    image[:, 1, 1], image[:2, 0, 1:], image[2, 2, 2] = 0, 3, 4
    cell = bent_cell(kind, image)
    cell = cell.moved(1e-6 * cell.points, lattice=1e-6 * SKEW)
    solids = {1: tissue(0, 1e3, 1e4), 3: db.isotropic(1e5, 0.465), 4: db.isotropic(1e6, 0.2)}
    homogenize = db.Homogenizer(cell, solids, 4e-10, tolerance=1e-11)
    check = db.check_gradients(homogenize, cell, hessian=kind is TETRA10, jax_fem=True)
    assert check.passed, str(check)


@pytest.fixture(scope="module")
def disc():
    cell = db.cells.holes(0.1, resolution=3)
    return db.Homogenizer(cell, db.isotropic(1.0, GEL), tolerance=1e-11).only("stiffness"), cell


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:.*(may lock|too coarse)")
def test_derivatives_in_poissons_ratio_hold_on_both_sides_of_the_switch(disc):
    homogenize, cell = disc

    def measures(poisson):
        solid = db.isotropic(1.0, poisson)
        biot, fields = homogenize(cell, solid), homogenize.fields(cell, solid)
        peak = fields.tensile_stress(stress=STRESS, pressure=0.5).norm(8)
        return jnp.stack([biot.stiffness[0, 0, 0, 0], biot.storage, peak])

    first = jax.jit(lambda poisson: (measures(poisson), jax.jacrev(measures)(poisson)))
    second = jax.jit(jax.hessian(lambda nu: homogenize(cell, db.isotropic(1.0, nu)).storage))
    for poisson in (0.0, 0.3, 0.45, 0.462, 0.49, GEL):
        step = 1e-4 * (0.5 - poisson) + 1e-6
        ahead, behind = np.array(first(poisson + step)), np.array(first(poisson - step))
        slopes, curvatures = (ahead - behind) / (2 * step)
        np.testing.assert_allclose(first(poisson)[1], slopes, rtol=1e-4, atol=1e-7)
        assert second(poisson) == pytest.approx(curvatures[1], rel=1e-4)


@pytest.mark.long
@pytest.mark.parametrize("poisson", [GEL, 0.49999999])
def test_the_stress_about_a_hole_is_lames(disc, poisson):
    """In the plane, the stress does not depend on Poisson's ratio, and σ₃₃ = ν (σ₁₁ + σ₂₂)."""
    homogenize, cell = disc
    fields = homogenize.fields(cell, db.isotropic(1.0, poisson))
    load = np.diag([1, 1, 2 * poisson])
    assert_close(0.9 * fields.stress(stress=load).mean(), load, 1e-3)
    assert fields.tensile_stress(stress=load).max() == pytest.approx(2 / 0.9, rel=0.03)
    stress = np.asarray(fields.stress(stress=load).at_points())[cell.elements[cell.regions == 1]]
    assert_close(stress.trace(axis1=-2, axis2=-1), 2 * (1 + poisson) / 0.9, 0.04)


@pytest.mark.long
def test_the_wall_form_the_finer_mesh_and_the_correctors_serve_a_gel(disc):
    homogenize, cell = disc
    offsets = (np.asarray(cell.points) - 0.5) * [1, 1, 0]
    growth = offsets * np.maximum(1 - np.sum(offsets**2, axis=1, keepdims=True) / 0.2, 0) ** 2
    exact = db.shape_derivative(homogenize, cell, growth).stiffness
    assert_close(db.wall_sensitivity(homogenize, cell).along(growth).stiffness, exact, 0.02)
    assert homogenize.verify(cell).differences["stiffness"] < 5e-3
    # The solid keeps its volume, so the hole takes up all of a dilation.
    fields = db.cell_fields(homogenize, cell)
    radii = np.linalg.norm(offsets, axis=1)
    on_wall = np.isclose(radii, np.sqrt(0.1 / np.pi), rtol=1e-3)
    moves = (offsets + fields["corrector_11"] + fields["corrector_22"]) * offsets
    assert moves[on_wall].sum(axis=1).mean() == pytest.approx(1 / np.pi, rel=0.01)


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::diffbiot.DiffbiotWarning")
def test_a_closed_pore_and_a_floating_grain():
    image = np.ones((5, 5, 5), dtype=int)
    image[1:4, 1:4, 1:4] = 2
    image[2, 2, 2] = 1
    cell, solid = db.make_cell(*grid(image), fluid=[2]), tissue(2, 1e4)
    assert_follow_from_the_stiffness(db.Homogenizer(cell, solid)(cell), solid)


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:.*too coarse")
def test_an_octant_has_the_coefficients_of_the_whole_cell(tiny_cross):
    whole = db.Homogenizer(tiny_cross, db.isotropic(1.0, GEL)).only("stiffness")
    octant = on_sector(whole, tiny_cross, tuple(Mirror(axis, 0.0) for axis in range(3)))
    assert_close(octant(tiny_cross).stiffness, whole(tiny_cross).stiffness, 1e-10)
