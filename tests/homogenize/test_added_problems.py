"""Diffusion, and cell problems that are written outside the package."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from grids import SKEW, bent_cell, channel, grid

import diffbiot as db
from diffbiot.fem.elements import HEXAHEDRON, TETRA10
from diffbiot.geometry.cell import topology_of
from diffbiot.homogenize import limits
from diffbiot.homogenize.coefficients import from_record, table_text, to_record
from diffbiot.homogenize.needs import needed_by
from diffbiot.verify.motions import advanced, random_motion

pytestmark = pytest.mark.filterwarnings("ignore::diffbiot.DiffbiotWarning")


class Heat(db.CellProblem):
    solid: float
    fluid: float
    loads = np.eye(3)

    def material(self, region, is_fluid):
        return self.fluid if is_fluid else self.solid

    @staticmethod
    def density(material, a, b):
        return material * (a.load + a.gradient[0]) @ (b.load + b.gradient[0])

    def coefficients(self, energy, porosity):
        return {"conductivity": energy, "resistivity": jnp.linalg.inv(energy)}


def diffusion_in(cell):
    return db.Homogenizer(cell, db.isotropic(), 0, 1, problems=db.Diffusion()).only("diffusivity")(
        cell
    )


@pytest.fixture(scope="module")
def layers():
    """A third of the cell is a slit of fluid across z."""
    cell = db.make_cell(*grid(np.tile([1, 2, 1], (2, 2, 1))), fluid=[2])
    problems = [db.Diffusion(), Heat(20.0, 0.5)]
    return db.Homogenizer(cell, db.isotropic(), order=1, problems=problems), cell


def test_layers_conduct_in_parallel_and_in_series(layers):
    homogenize, cell = layers
    biot = homogenize.only("conductivity", "diffusivity")(cell)
    parallel, series = 2 * 20 / 3 + 0.5 / 3, 1 / (2 / 60 + 1 / 1.5)
    np.testing.assert_allclose(biot.conductivity, np.diag([parallel, parallel, series]), atol=1e-12)
    np.testing.assert_allclose(biot.diffusivity, np.diag([1, 1, 0]) / 3, atol=1e-12)
    np.testing.assert_allclose(biot.tortuosity, [1, 1, np.inf])
    np.testing.assert_allclose(biot.formation_factor, [3, 3, np.inf])
    assert biot.stiffness is biot.permeability is None
    assert "Conductivity\n[[13.5" in str(biot)
    for derived in (lambda: biot.skempton, lambda: biot.biot_modulus):
        with pytest.raises(db.InputError, match="left the elastic problem out"):
            derived()


def test_a_problem_is_differentiable_in_its_own_parameters(layers):
    homogenize, cell = layers

    def across(fluid):
        problems = [db.Diffusion(), Heat(20.0, fluid)]
        return homogenize.only("resistivity")(cell, problems=problems).resistivity[2, 2]

    assert jax.grad(across)(0.5) == pytest.approx(-1 / (3 * 0.5**2))
    with pytest.raises(db.InputError, match="must be positive"):
        across(-0.5)
    with pytest.raises(db.InputError, match=r"same order: \[Diffusion, Heat\]"):
        homogenize(cell, problems=[Heat(1.0, 1.0)])


@pytest.mark.slow
def test_added_coefficients_are_shown_stored_and_have_fields(layers):
    homogenize, cell = layers
    solution = homogenize.solve(cell)
    assert solution.iterations.shape == (4,)
    record = to_record(solution.biot)
    assert record["tortuosity"][2] is None
    assert jax.tree.structure(from_record(record)) == jax.tree.structure(solution.biot)
    np.testing.assert_array_equal(from_record(record).resistivity, solution.biot.resistivity)
    assert all("Conductivity" in text for text in (str(solution.biot), table_text(record)))
    # Across the slit the corrector undoes the whole gradient.
    height, is_wet = cell.points[:, 2], np.abs(cell.points[:, 2] - 0.5) < 0.2
    corrector = db.cell_fields(homogenize, cell)["diffusion_corrector_3"]
    np.testing.assert_allclose(corrector, np.where(is_wet, 0.5 - height, 0), atol=1e-7)


@pytest.mark.parametrize(
    ("function", "solved"),
    [
        (lambda biot: biot.permeability[0, 0], {"flow"}),
        (lambda biot: biot.engineering_constants().young_modulus, {"elasticity"}),
        (jax.jit(lambda biot: biot.tortuosity[0]), {"diffusion"}),
        (lambda biot: (biot.resistivity, biot.skempton), {"heat", "elasticity"}),
        (lambda biot: biot.porosity, set()),
        (lambda biot: [biot.storage + 1, biot.porosity][1], None),
        (lambda biot: sum(map(jnp.sum, jax.tree.leaves(biot))), None),
    ],
)
def test_only_the_problems_that_a_function_needs_are_solved(layers, function, solved):
    everything = {"elasticity", "flow", "diffusion", "heat"}
    state = needed_by(layers[0], function).cold_start()
    assert set(state) == (everything if solved is None else solved)


def test_a_duct_on_any_lattice_carries_its_porosity_along_itself():
    points, elements, regions = grid(channel())
    biot = diffusion_in(db.make_cell(points @ SKEW, elements, regions, fluid=[2], lattice=SKEW))
    along = SKEW[0] / np.linalg.norm(SKEW[0])
    np.testing.assert_allclose(biot.diffusivity, np.outer(along, along) / 9, atol=1e-12)


def test_nothing_diffuses_through_closed_pores_or_where_pores_merely_touch():
    image = np.ones((3, 3, 3), dtype=int)
    image[:, 0, 0] = image[:, 1, 1] = image[:, 2, 2] = 2  # three ducts that share only edges
    np.testing.assert_allclose(
        diffusion_in(db.cells.voxels(image, fluid=2)).diffusivity,
        np.diag([1 / 3, 0, 0]),
        atol=1e-12,
    )
    image[1] = 1
    closed = diffusion_in(db.cells.voxels(image, fluid=2))
    assert not closed.diffusivity.any()
    assert np.isinf(closed.tortuosity).all()


@pytest.mark.slow
def test_the_formulas_give_the_slopes_of_added_coefficients():
    cell = bent_cell(TETRA10, channel(2), fluid=[2])
    problems = [db.Diffusion(), Heat(3.0, 1.0)]
    homogenize = db.Homogenizer(cell, db.isotropic(), order=1, problems=problems)
    homogenize = homogenize.only("diffusivity", "resistivity")
    motion = random_motion(cell, np.random.default_rng(0))
    change = db.shape_derivative(homogenize, cell, motion.points, motion.lattice)
    ahead, behind = (homogenize(advanced(cell, motion, step)) for step in (1e-4, -1e-4))
    for name in ("diffusivity", "conductivity", "resistivity"):
        central = (getattr(ahead, name) - getattr(behind, name)) / 2e-4
        np.testing.assert_allclose(getattr(change, name), central, atol=1e-6 * abs(central).max())


def test_a_subclass_of_diffusion_may_have_algebra_of_its_own(layers):
    class Squared(db.Diffusion):
        def coefficients(self, energy, porosity):
            return {"square": energy[0, 0] ** 2}

    cell = layers[1]
    homogenize = db.Homogenizer(cell, db.isotropic(), order=1, problems=[Squared()]).only("square")
    height = np.asarray(cell.points[:, 2])
    widening = np.outer(np.isclose(height, 2 / 3), [0, 0, 1.0])
    # Along the slit the diffusivity is its width.
    assert db.shape_derivative(homogenize, cell, widening).square == pytest.approx(2 / 3)


class OnePhase(Heat):
    is_wet: bool

    def elements(self, cell):
        return np.isin(cell.regions, cell.fluid) == self.is_wet


def test_a_replacement_must_live_on_the_same_elements(layers):
    cell = layers[1]
    homogenize = db.Homogenizer(cell, db.isotropic(), 0, 1, problems=[OnePhase(1.0, 2.0, True)])
    with pytest.raises(db.InputError, match="other elements"):
        homogenize(cell, problems=[OnePhase(1.0, 2.0, False)])


def test_added_problems_count_towards_the_memory(layers, monkeypatch):
    cell = layers[1]
    alone = limits.estimated_bytes(topology_of(cell), order=1)
    monkeypatch.setenv("DIFFBIOT_MEMORY_GB", str(1.000001 * alone / 1e9))
    with pytest.raises(db.InputError, match="GB of memory"):
        db.Homogenizer(cell, db.isotropic(), order=1, problems=[Heat(1.0, 2.0)])


class OwnLoads(db.Diffusion):
    loads: tuple = (np.eye(3),)


class Crystal(Heat):
    @staticmethod
    def density(material, a, b):
        return (a.load + a.gradient[0]) @ material @ (b.load + b.gradient[0])


def test_a_material_that_is_not_symmetric_is_refused_in_a_call_too(layers):
    cell, skew = layers[1], Crystal(np.eye(3), np.eye(3) + np.eye(3, k=1) / 2)
    with pytest.raises(db.InputError, match="not symmetric"):
        db.Homogenizer(cell, db.isotropic(), order=1, problems=[skew])
    homogenize = db.Homogenizer(cell, db.isotropic(), 0, 1, problems=[Crystal(*[np.eye(3)] * 2)])
    with pytest.raises(db.InputError, match="positive and symmetric"):
        homogenize.only("conductivity")(cell, problems=[skew])


def spoiled(**members):
    return type(Heat)("Spoiled", (Heat,), members)(1.0, 2.0)


@pytest.mark.parametrize(
    ("problems", "message"),
    [
        (lambda: [db.Diffusion], "list of cell problems"),
        (lambda: [db.Diffusion(), db.Diffusion()], "Two cell problems"),
        (lambda: [Heat(1.0, 0.0)], "region 2 is not positive"),
        (lambda: [spoiled(loads=[1, 0, 0])], "loads must be"),
        (lambda: [OwnLoads((2 * np.eye(3),))], "without an annotation"),
        (lambda: [spoiled(coefficients=lambda self, e, p: {"bulk_modulus": e})], "cannot call"),
        (lambda: [spoiled(components=2)], "1 or 3"),
        (
            lambda: [spoiled(density=staticmethod(lambda k, a, b: a.gradient @ b.gradient))],
            "one number",
        ),
        (lambda: [spoiled(elements=lambda self, cell: [0, 1])], "True or False"),
        (lambda: [spoiled(density=lambda self, k, a, b: 0)], "staticmethod"),
        (lambda: [spoiled(coefficients=lambda self, e, p: e)], "dict of float arrays"),
        (lambda: [spoiled(coefficients=lambda self, e, p: {"storage": e})], "cannot call"),
        (
            lambda: [spoiled(density=staticmethod(lambda k, a, b: Heat.density(k, a, b) + 1))],
            "linear in a",
        ),
        (
            lambda: [
                spoiled(
                    density=staticmethod(lambda k, a, b: Heat.density(k, a._replace(load=0), b))
                )
            ],
            "when they swap",
        ),
    ],
)
def test_a_problem_that_is_misstated_is_refused(layers, problems, message):
    with pytest.raises(db.InputError, match=message):
        db.Homogenizer(layers[1], db.isotropic(), order=1, problems=problems())


@pytest.mark.slow
def test_failures_of_added_problems_raise(layers):
    cell = bent_cell(HEXAHEDRON, fluid=[2])
    hurried = db.Homogenizer(cell, db.isotropic(), 0, 1, problems=[Heat(9, 1)], max_iterations=2)
    with pytest.raises(db.SolverError, match="added cell problem"):
        hurried.only("conductivity")(cell)
    undefined = spoiled(coefficients=lambda self, energy, _: {"root": jnp.sqrt(-energy[0, 0])})
    with pytest.raises(db.SolverError, match="NaN or infinite"):
        db.Homogenizer(layers[1], db.isotropic(), 0, 1, problems=[undefined]).only("root")(
            layers[1]
        )
    with pytest.raises(db.InputError, match="Did you mean 'conductivity'"):
        hurried.only("conductivty")
    with pytest.raises(db.InputError, match="leaves them empty"):
        diffusion_in(bent_cell(HEXAHEDRON, channel() % 2))
    with pytest.raises(AttributeError, match=r"problems=\[diffbiot.Diffusion\(\)\]"):
        _ = db.Biot.isotropic(1.0, 0.3).tortuosity


def rayleigh_spheres(fraction):
    """Insulating spheres in a simple cubic array, with Sangani and Acrivos's constant."""
    return 1 - 3 * fraction / (2 + fraction - 0.75 * 1.3047 * fraction ** (10 / 3))


def rayleigh_cylinders(fraction, ratio=0.0):
    """Across a square array, in the form of Perrins, McKenzie and McPhedran."""
    t = (1 + ratio) / (1 - ratio)
    higher = 0.305827 * fraction**4 * t / (t**2 - 1.402958 * fraction**8)
    return 1 - 2 * fraction / (t + fraction - higher - 0.013362 * fraction**8 / t)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("make", "expected"),
    [
        (lambda: db.cells.pipe(0.25), [0, 0, np.pi / 16]),
        (lambda: db.cells.tpms("schwarz_p"), [0.3295] * 3),  # NGSolve, with cubic elements
        (lambda: db.cells.spheres(0.1), [rayleigh_spheres(0.1)] * 3),
        (lambda: db.cells.spheres(0.3), [rayleigh_spheres(0.3)] * 3),
        (lambda: db.cells.cylinders(0.2), [*[rayleigh_cylinders(0.2)] * 2, 0.8]),
        (lambda: db.cells.cylinders(0.6), [*[rayleigh_cylinders(0.6)] * 2, 0.4]),
    ],
    ids=["pipe", "schwarz_p", "spheres 0.1", "spheres 0.3", "cylinders 0.2", "cylinders 0.6"],
)
def test_diffusivities_that_are_known(make, expected):
    diffusivity = diffusion_in(make()).diffusivity
    np.testing.assert_allclose(diffusivity, np.diag(expected), rtol=3e-3, atol=1e-9)


@pytest.mark.slow
def test_heat_through_both_phases_follows_rayleigh():
    cell = db.cells.cylinders(0.4)
    homogenize = db.Homogenizer(cell, db.isotropic(), order=1, problems=[Heat(30.0, 1.0)])
    across = homogenize.only("conductivity")(cell).conductivity[0, 0]
    assert across == pytest.approx(rayleigh_cylinders(0.4, ratio=30), rel=3e-3)
