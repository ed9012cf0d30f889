import numpy as np
import pytest
from cell_measures import (
    assert_sound,
    coefficients,
    elastic_unknowns,
    networks,
    porosity,
    wall_points,
)
from scipy.spatial import KDTree

import diffbiot as db


def exact_porosity(radii, sphere_radius):
    """Integrate, over an octant's y and z, the length of the line along x that is in the pore."""
    along_x, along_y, along_z = np.broadcast_to(radii, 3)
    y, z = (np.random.default_rng(0).random((2, 700, 700)) + np.indices((700, 700))) / 1400
    squares = [sphere_radius**2 - y**2 - z**2, along_y**2 - z**2, along_z**2 - y**2, 0 * y]
    return 2 * np.where(np.hypot(y, z) < along_x, 0.5, np.sqrt(np.max(squares, axis=0))).mean()


def test_the_default_follows_its_wall_with_few_unknowns():
    cell = db.cells.cross()
    assert_sound(cell, least_quality=0.4)
    assert elastic_unknowns(cell) <= 30_000
    assert porosity(cell) == pytest.approx(0.092524, rel=1e-3)
    squares = (wall_points(cell) - 0.5) ** 2
    to_sphere = np.sqrt(squares.sum(axis=1)) - 0.2
    to_channel = np.sqrt(np.sort(squares, axis=1)[:, :2].sum(axis=1)) - 0.1
    np.testing.assert_allclose(np.minimum(to_sphere, to_channel), 0, atol=1e-12)
    # Each of the six sharp circles has at least eight curved edges.
    assert np.count_nonzero(np.hypot(to_sphere, to_channel) < 1e-12) >= 6 * 16


def test_the_coarsest_is_tiny():
    cell = db.cells.cross(resolution=1)
    assert_sound(cell, least_quality=0.25)
    assert len(cell.elements) <= 1500


@pytest.mark.parametrize(
    ("radii", "sphere_radius"),
    [
        (0.02, 0.2),
        (0.1, 0.45),
        (0.33, 0.49),
        ((0.05, 0.1, 0.13), 0.2),
        (0.15, 0.2),
        (0.2, 0.25),
        (0.2, 0.2),
        (0.03, 0),
        ((0.15, 0.1, 0.05), 0.2),
        ((0.1, 0.2, 0.3), 0),
        ((0.2, 0, 0.2), 0.1),
        (0, 0.3),
    ],
)
def test_other_radii(radii, sphere_radius):
    cell = db.cells.cross(radii, sphere_radius, resolution=2)
    assert_sound(cell, least_quality=0.05)
    assert porosity(cell) == pytest.approx(exact_porosity(radii, sphere_radius), rel=5e-3)
    assert networks(cell, 2) == [np.count_nonzero(np.broadcast_to(radii, 3))]


@pytest.mark.parametrize("seed", range(8))
def test_random_radii(seed):
    random = np.random.default_rng(seed)
    sphere_radius = random.uniform(0.15, 0.45)
    radii = sphere_radius * random.uniform(0.2, 0.9, 3 if seed % 2 else 1)
    cell = db.cells.cross(radii, sphere_radius, resolution=2)
    assert_sound(cell, least_quality=0.05)
    assert porosity(cell) == pytest.approx(exact_porosity(radii, sphere_radius), rel=5e-3)


@pytest.mark.parametrize("sphere_radius", [0.3, 0])
def test_each_radius_belongs_to_its_axis(sphere_radius):
    radii = 0.1, 0.15, 0.2
    wall = wall_points(db.cells.cross(radii, sphere_radius, resolution=1)) - 0.5
    for axis, radius in enumerate(radii):
        rim = np.delete(wall[wall[:, axis] == 0.5], axis, axis=1)
        np.testing.assert_allclose(np.hypot(*rim.T).mean(), radius, rtol=1e-2)


@pytest.mark.parametrize("radii", [(0.1, 0.2), (0.15, 0.2)])
def test_equal_channels_give_a_mesh_with_cubic_symmetry(radii):
    points = np.asarray(db.cells.cross(*radii, resolution=1).points)
    for image in (points[:, [1, 0, 2]], points[:, [1, 2, 0]], points * [-1, 1, 1] + [1, 0, 0]):
        assert KDTree(points).query(image)[0].max() < 1e-9


@pytest.mark.slow
def test_convergence_to_the_values_of_ngsolve_at_order_four():
    biots = [coefficients(db.cells.cross(resolution=n)) for n in (1, 2, 3)]
    errors = [biot.stiffness[0, 0, 0, 0] / 1.0414 - 1 for biot in biots]
    assert 0 < errors[2] < errors[1] / 2 < errors[0] / 4
    assert errors[2] < 0.0015
    default = biots[2]
    others = default.stiffness[0, 0, 1, 1], default.stiffness[1, 2, 1, 2], default.coupling[0, 0]
    np.testing.assert_allclose(others, [0.4034, 0.3039, 0.2607], rtol=5e-3)
    assert default.storage == pytest.approx(0.2019, rel=1e-2)
    np.testing.assert_allclose(np.diag(default.permeability), 5.10e-5, rtol=1e-2)
