import warnings

import jax
import numpy as np
import pytest
from grids import channel, grid

import diffbiot as db
from diffbiot.geometry.cell import topology_of
from diffbiot.geometry.elements import element_volumes
from diffbiot.homogenize.locking import estimated_error, wall_coarseness


def coarseness_of(cell):
    points = np.asarray(cell.points)
    return wall_coarseness(cell, element_volumes(topology_of(cell).element, points, cell.elements))


def locks(cell, poisson, order):
    stiffness = np.asarray(db.isotropic(7e9, poisson).stiffness)
    return estimated_error(stiffness, order, np.asarray(coarseness_of(cell))) > 0.01


def test_coarseness_is_the_element_over_volume_per_wall():
    # Elements of 1/3, and a duct of volume 1/9 with a wall of 4/3.
    meshed, void = db.make_cell(*grid(channel()), fluid=[2]), db.make_cell(*grid(channel() % 2))
    assert [coarseness_of(meshed), coarseness_of(void)] == pytest.approx([4, 4])
    assert not locks(db.make_cell(*grid(np.ones((2, 2, 2)))), 0.4999, 1)


def test_ordinary_solids_get_no_warning_and_gels_without_a_pressure_always_do(tiny_cross):
    default = db.cells.cross()
    for cell, order in [(tiny_cross, 1), (tiny_cross, 2), (default, 1), (default, 2)]:
        assert not any(locks(cell, poisson, order) for poisson in (0, 0.2, 0.3))
        assert all(locks(cell, poisson, order) for poisson in (-0.9, 0.48, 0.4999))
    assert not locks(default, 0.42, 2)
    assert locks(default, 0.36, 1)
    assert locks(tiny_cross, 0.4, 2)


def test_two_families_of_fibres_lock_as_one_does():
    woven = np.diag([300.0, 300, 10, 4, 5, 5]) + np.pad(np.ones((3, 3)), (0, 3))
    assert estimated_error(woven, 2, np.asarray(1.0)) > 0.01


def test_the_warning_comes_at_set_up_in_a_call_and_under_jit(tiny_cross, tiny_homogenizer):
    with pytest.warns(db.DiffbiotWarning, match=r"0\.4999, .* order 1 may lock.* Use order 2"):
        db.Homogenizer(tiny_cross, db.isotropic(1e3, 0.4999), order=1)
    with pytest.warns(db.DiffbiotWarning, match=r"ratio 0\.4999, .* too coarse .* Refine"):
        db.Homogenizer(tiny_cross, db.isotropic(1e3, 0.4999))
    with pytest.warns(db.DiffbiotWarning, match=r"ratio 0\.47, .* Build the Homogenizer with"):
        tiny_homogenizer(tiny_cross, db.isotropic(1.0, 0.47))
    fibres = db.anisotropic(np.diag([300.0, 10, 10, 4, 5, 5]) + np.pad(np.ones((3, 3)), (0, 3)))
    with pytest.warns(db.DiffbiotWarning, match="strongly anisotropic"):
        tiny_homogenizer(tiny_cross, fibres)

    @jax.jit
    def porosity(poisson):
        return tiny_homogenizer.only()(tiny_cross, db.isotropic(1.0, poisson)).porosity

    with warnings.catch_warnings(record=True, action="always") as caught:
        for poisson in (0.3, 0.48):
            porosity(poisson)
            jax.effects_barrier()
    assert ["ratio 0.48," in str(warning.message) for warning in caught] == [True]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::diffbiot.DiffbiotWarning")
@pytest.mark.parametrize("order", [1, 2])
def test_wherever_locking_costs_one_per_cent_there_is_a_warning(order):
    """On a cell that the estimate was not fitted to, against Hashin's exact composite cylinder."""
    cell, porosity = db.cells.pipe(0.15, resolution=2), np.pi * 0.15**2
    homogenize = db.Homogenizer(cell, db.isotropic(), order=order).only("stiffness")

    def error(poisson):
        shear = 1 / (2 + 2 * poisson)
        plane = shear / (1 - 2 * poisson)
        exact = plane * (1 - porosity) / (1 + porosity * plane / shear)
        stiffness = homogenize(cell, db.isotropic(1.0, poisson)).stiffness
        return (stiffness[0, 0, 0, 0] + stiffness[0, 0, 1, 1]) / 2 / exact - 1

    costs = {nu: error(nu) - error(0.3) for nu in (0.32, 0.35, 0.4, 0.45, 0.47, 0.49, 0.4999)}
    assert costs[0.4999] > 0.01
    assert all(locks(cell, nu, order) for nu, cost in costs.items() if cost > 0.01), costs
