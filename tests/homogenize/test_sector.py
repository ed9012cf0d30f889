"""The sector between a cell's mirrors must give what the whole cell gives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import diffbiot as db
from diffbiot.design.evaluator import linearize, pack
from diffbiot.design.space import SplineSpace
from diffbiot.geometry.mirrors import Mirror, Sector
from diffbiot.homogenize import flow
from diffbiot.homogenize.homogenizer import on_sector

pytestmark = pytest.mark.filterwarnings("ignore::diffbiot.DiffbiotWarning")

ALL_THREE = tuple(Mirror(axis, 0.0) for axis in range(3))


def mirrors_of(cell, **options):
    return SplineSpace(db.SplineBox(cell, symmetry="orthotropic", **options)).mirrors()


def assert_same(found, expected):
    for ours, theirs in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=0, atol=1e-10 * np.abs(theirs).max() + 1e-15)


def test_a_deformed_octant_has_the_coefficients_of_the_whole_cell(tiny_cross, tiny_homogenizer):
    box = db.SplineBox(tiny_cross, symmetry="orthotropic")
    octant = on_sector(tiny_homogenizer, tiny_cross, SplineSpace(box).mirrors())
    cell = box(box.admissible(0.03 * np.random.default_rng(0).normal(size=box.size)))
    assert_same(octant(cell), tiny_homogenizer(cell))
    assert Sector.of(tiny_cross, octant._setup.mirrors).elements.mean() == 1 / 8


def test_only_the_mirrors_of_the_mesh_count(tiny_cross):
    """The shape keeps all three, since the node that moves is inside the solid."""
    points = np.array(tiny_cross.points)
    inner = np.flatnonzero((np.abs(np.abs(points - 0.5) - 0.3) < 0.15).all(axis=1))[0]
    points[
        np.flatnonzero(
            (np.abs(np.abs(points - 0.5) - np.abs(points[inner] - 0.5)) < 1e-9).all(axis=1)
            & (points[:, 0] < 0.5)
        ),
        0,
    ] += 1e-5
    assert [mirror.axis for mirror in mirrors_of(tiny_cross.moved(points))] == [1, 2]


def test_a_mirror_through_elements_does_not_count():
    image = np.ones((4, 4, 6))
    image[1:3, 1:3, :] = image[:, :, 2] = 0
    mirrors = mirrors_of(db.cells.voxels(np.roll(image, 1, axis=0), fluid=0))
    assert [mirror.axis for mirror in mirrors] == [0, 1]
    np.testing.assert_allclose([mirror.place % 0.5 for mirror in mirrors], [0.25, 0], atol=1e-6)


def test_a_box_that_turns_keeps_no_mirror(tiny_cross):
    assert mirrors_of(tiny_cross, rotation=True) == ()


def test_a_material_or_a_problem_can_lack_a_mirror(tiny_cross):
    matrix = np.array(db.isotropic().stiffness)
    matrix[0, 5] = matrix[5, 0] = 0.05
    skewed = db.Homogenizer(tiny_cross, db.anisotropic(matrix))
    assert [m.axis for m in on_sector(skewed, tiny_cross, ALL_THREE)._setup.mirrors] == [2]

    class Own(db.Diffusion):
        pass

    assert not Own()._allows(ALL_THREE[0])


@pytest.mark.slow
def test_a_design_on_the_octant_holds_on_the_whole_cell(tiny_cross, tiny_homogenizer, monkeypatch):
    mirrors = set()

    def noted(solve, homogenize, *arguments):
        mirrors.add(len(homogenize._setup.mirrors))
        return linearize(solve, homogenize, *arguments)

    monkeypatch.setattr("diffbiot.design.evaluator.linearize", noted)
    box = db.SplineBox(tiny_cross, symmetry="cubic")
    problem = db.Problem(
        maximize=lambda biot: biot.stiffness[0, 1, 0, 1],
        constraints=[db.Constraint(lambda biot: biot.permeability[0, 0], at_least=2e-5)],
    )
    result = db.optimize_cell(problem, tiny_homogenizer, box, max_evaluations=8, verify=False)
    whole = tiny_homogenizer(result.cell)
    assert mirrors == {3}
    assert result.objective > 1.03 * result.initial_objective
    np.testing.assert_allclose(result.objective, whole.stiffness[0, 1, 0, 1], rtol=1e-6)
    np.testing.assert_allclose(result.coefficients.storage, whole.storage, rtol=1e-6)


@pytest.mark.long
def test_the_octant_has_the_gradients_of_the_whole_cell(tiny_cross, tiny_homogenizer):
    box = db.SplineBox(tiny_cross, symmetry="orthotropic")
    design = box.admissible(0.03 * np.random.default_rng(1).normal(size=box.size))
    found, expected = (
        jax.jacrev(lambda z, h=h: pack(h(box(z))))(jnp.asarray(design))
        for h in (on_sector(tiny_homogenizer, tiny_cross, ALL_THREE), tiny_homogenizer)
    )
    for rows in (slice(-7), slice(-7, -1), slice(-1, None)):  # the permeability is far smaller
        np.testing.assert_allclose(
            found[rows], expected[rows], atol=1e-6 * abs(expected[rows]).max()
        )


@pytest.mark.long
@pytest.mark.parametrize(
    ("axes", "shape", "poisson"),
    [
        ("xyz", (4, 3, 4), 0.3),
        ("xz", (3, 4, 1), 0.3),
        ("y", (3, 3, 4), 0.3),
        ("xyz", (3, 3, 3), 0.499),
    ],
)
def test_random_mirrored_images(axes, shape, poisson, monkeypatch):
    """They have loose grains, closed pores, and voxels that touch a mirror only at an edge."""
    monkeypatch.setattr(flow, "_FEW_PRESSURES", 0)
    image = np.random.default_rng(sum(shape)).choice(3, size=shape, p=[0.5, 0.3, 0.2])
    cell = db.cells.voxels(image, fluid=0, mirror=axes, voxel_size=(1, 0.8, 1.3))
    solid = {1: db.isotropic(1.0, poisson), 3: db.isotropic(20.0, 0.2)}
    whole = db.Homogenizer(cell, solid, 0.1, problems=[db.Diffusion()])
    sector = on_sector(whole, cell, tuple(Mirror("xyz".index(axis), 0.0) for axis in axes))
    assert sector is not whole
    assert_same(sector(cell), whole(cell))
