"""Every public function either differentiates rightly, or raises an error that says it cannot."""

from types import SimpleNamespace

import jax
import numpy as np
import pytest
from gradient_cases import require_jax_fem
from grids import channel, grid
from part_cases import block, material
from test_public_names import exported

import diffbiot as db

pytestmark = pytest.mark.filterwarnings("ignore::diffbiot.DiffbiotWarning")
POROUS = db.Problem(maximize=lambda biot: biot.porosity)
UNEVEN = np.diag([2.0, 0, 1])  # A mere enlargement would leave the stiffness as it is.
DRAINED = {
    "base": db.Patch(group="zmin", displacement=0, pressure=0),
    "top": db.Patch(group="zmax", traction=(0, 0, -1), pressure=1),
}


@pytest.fixture(scope="module")
def given(tmp_path_factory):
    cell, folder = db.make_cell(*grid(channel()), fluid=[2]), tmp_path_factory.mktemp("tracers")
    db.write_cell(cell, folder / "cell.vtu")
    np.save(folder / "image.npy", channel())
    return SimpleNamespace(
        cell=cell,
        folder=folder,
        homogenize=db.Homogenizer(cell, db.isotropic(), order=1),
        box=db.SplineBox(cell),
        stretched=lambda s: cell.moved(
            cell.points * (s ** np.arange(3)), np.eye(3) * s ** np.arange(3)
        ),
    )


def witness(g):
    require_jax_fem()
    return db.JaxFemWitness(g.homogenize, g.cell)


def wall(g):
    return db.wall_sensitivity(g.homogenize, g.cell)


def design_part(g, homogenize=None, **options):
    options = {"outlet": "base", "subdomains": (1, 1, 1), "join": False} | options
    return db.optimize_part(block(DRAINED), homogenize or g.homogenize, g.box, **options)


REFUSED = {
    "cell_fields": lambda g, s: db.cell_fields(g.homogenize, g.stretched(s)),
    "check_gradients": lambda g, s: db.check_gradients(g.homogenize, g.stretched(s)),
    "Constraint": lambda g, s: db.Constraint(lambda biot: biot.storage, at_least=s),
    "Target": lambda g, s: db.Target(lambda biot: biot.storage, s),
    "GridHomogenizer of a solid": lambda g, s: db.GridHomogenizer(
        db.Voxels(channel(), fluid=2), db.isotropic(s)
    ),
    "Homogenizer of a cell": lambda g, s: db.Homogenizer(g.stretched(s), db.isotropic()),
    "Homogenizer of a solid": lambda g, s: db.Homogenizer(g.cell, db.isotropic(s)),
    "Homogenizer with a tolerance": lambda g, s: db.Homogenizer(
        g.cell, db.isotropic(), tolerance=s / 1e8
    ),
    "Homogenizer verify": lambda g, s: g.homogenize.verify(g.stretched(s)),
    "JaxFemWitness": lambda g, s: witness(g)(g.stretched(s)),
    "JaxFemWitness shape_derivative": lambda g, s: witness(g).shape_derivative(
        g.cell, s * np.ones(g.cell.points.shape)
    ),
    "JaxFemWitness mesh_from_cell": lambda g, s: db.JaxFemWitness.mesh_from_cell(g.stretched(s)),
    "local_problem": lambda g, s: db.local_problem(
        block(DRAINED), material(), 0, outlet="base", multiplier=s
    ),
    "local_problem of a material": lambda g, s: db.local_problem(
        block(DRAINED), jax.tree.map(lambda x: s * x, material()), 0, outlet="base", multiplier=1
    ),
    "make_cell": lambda g, s: db.make_cell(s * g.cell.points, g.cell.elements),
    "optimize_cell": lambda g, s: db.optimize_cell(
        POROUS, g.homogenize, g.box, start=s * np.zeros(g.box.size), progress=False
    ),
    "optimize_cell of a weighted objective": lambda g, s: db.optimize_cell(
        db.Problem(maximize=lambda biot: s * biot.porosity), g.homogenize, g.box, progress=False
    ),
    "optimize_cell with a fluid": lambda g, s: db.optimize_cell(
        POROUS, db.Homogenizer(g.cell, db.isotropic(), s, 1), g.box, progress=False
    ),
    "optimize_part": lambda g, s: design_part(g, flux=s),
    "optimize_part with a fluid": lambda g, s: design_part(
        g, db.Homogenizer(g.cell, db.isotropic(), s, 1), progress=False
    ),
    "read_cell": lambda g, s: db.read_cell(g.folder / "cell.vtu", lattice=s * np.eye(3)),
    "read_image": lambda g, s: db.read_image(g.folder / "image.npy", voxel_size=s),
    "read_part": lambda g, s: db.read_part(g.folder / "cell.vtu", patches={}, viscosity=s),
    "refine_cell": lambda g, s: db.refine_cell(g.stretched(s)),
    "sizes to_dict": lambda g, s: db.sizes(g.stretched(s)).to_dict(),
    "taylor_test": lambda g, s: db.taylor_test(lambda x: x**3, s),
    "taylor_test of a weighted function": lambda g, s: db.taylor_test(lambda x: s * x**3, 1.0),
    "Voxels": lambda g, s: db.Voxels(channel(), fluid=2, voxel_size=s),
    "voxelize": lambda g, s: db.voxelize(g.stretched(s), 4),
    "wall_sensitivity": lambda g, s: db.wall_sensitivity(g.homogenize, g.stretched(s)),
    "wall_sensitivity along": lambda g, s: wall(g).along(s * np.ones(g.cell.points.shape)),
    "write_cell": lambda g, s: db.write_cell(g.stretched(s), g.folder / "other.vtu"),
}
DIFFERENTIATED = {
    "anisotropic": lambda g, s: db.anisotropic(s**2 * np.eye(6) + s).stiffness,
    "Biot": lambda g, s: db.Biot(db.isotropic(s), [s, 1, 1], s, s, s).undrained_compliance,
    "Cell": lambda g, s: g.stretched(s).volume,
    "isotropic": lambda g, s: db.isotropic(s, s / 4).stiffness,
    "sizes": lambda g, s: db.sizes(g.stretched(s), smooth=True).pore_size,
}
SOLVED = {
    "Homogenizer call": lambda g, s: g.homogenize(g.stretched(s), db.isotropic(s, s / 4)),
    "Homogenizer with a fluid": lambda g, s: db.Homogenizer(g.cell, db.isotropic(), s, 1)(g.cell),
    "Homogenizer solve": lambda g, s: g.homogenize.solve(g.stretched(s)).biot,
    "Homogenizer map": lambda g, s: g.homogenize.map(jax.vmap(g.stretched)(s * np.ones(2))).biot,
    "shape_derivative": lambda g, s: db.shape_derivative(
        g.homogenize, g.stretched(s), s * g.cell.points @ UNEVEN, s * UNEVEN
    ),
    "shape_gradient": lambda g, s: db.shape_gradient(
        g.homogenize, g.box, s * 0.01 * np.cos(np.arange(g.box.size) ** 2)
    ),
}
ELSEWHERE = {
    "tests/cells/test_arguments.py": "cells.",
    "tests/plot/test_arguments.py": "plot.",
    "tests/macro/test_tracers.py": ("Part", "Patch"),
    "tests/geometry/test_spline_box.py": "SplineBox",
    "tests/homogenize/test_added_problems.py": ("CellProblem", "Diffusion"),
}
TAKE_NO_NUMBERS = {"load_result", "Problem", "read_case", "save_result", "Status", "sweep"}


def test_no_public_function_is_left_out():
    covered = {name.split()[0] for name in (*REFUSED, *DIFFERENTIATED, *SOLVED)} | TAKE_NO_NUMBERS
    for name, thing in exported():
        is_error = isinstance(thing, type) and issubclass(thing, Exception)
        assert is_error or name in covered or any(map(name.startswith, ELSEWHERE.values())), name


@pytest.mark.parametrize("name", REFUSED)
def test_what_has_no_derivative_says_so(given, name):
    with pytest.raises(db.InputError, match="cannot be differentiated"):
        jax.grad(lambda s: REFUSED[name](given, s))(1.0)


@pytest.mark.parametrize(
    "name", [*DIFFERENTIATED, *(pytest.param(name, marks=pytest.mark.slow) for name in SOLVED)]
)
def test_the_others_match_central_differences(given, name):
    def function(s):
        return jax.tree.leaves((DIFFERENTIATED | SOLVED)[name](given, s))

    slopes = jax.jvp(function, (1.0,), (1.0,))[1]
    assert any(np.any(slope) for slope in slopes)
    for slope, ahead, behind in zip(slopes, function(1.001), function(0.999), strict=True):
        expected = (ahead - behind) / 2e-3
        size = np.abs([ahead, expected]).max()  # A value may pass through zero at s = 1.
        np.testing.assert_allclose(slope, expected, atol=1e-4 * size + 1e-9)
