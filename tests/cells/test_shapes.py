"""Struts, spheres, cylinders, the slit and the pipe."""

import numpy as np
import pytest
from cell_measures import assert_sound, coefficients, networks, porosity, wall_points

import diffbiot as db

# Each family of struts as a point and a direction, seen from the cell's centre.
_DIAGONALS = [(1, 1, 0), (1, -1, 0), (1, 0, 1), (1, 0, -1), (0, 1, 1), (0, 1, -1)]
_JOINTS = (np.indices((3, 3, 3)).reshape(3, -1).T - 1) / 2
STRUTS = {
    "cubic": [((0, 0, 0), axis) for axis in np.eye(3)],
    "bcc": [((0, 0, 0), (1, y, z)) for y in (1, -1) for z in (1, -1)],
    "octet": [(joint, way) for joint in _JOINTS if joint.sum() % 1 for way in _DIAGONALS],
}


@pytest.mark.parametrize("kind", STRUTS)
def test_struts_lie_on_their_lines(kind):
    cell = db.cells.struts(kind, radius=0.08, resolution=2)
    assert_sound(cell, least_quality=0.2)
    wall = wall_points(cell) - 0.5
    distances = [
        np.linalg.norm(np.cross(wall - point, way), axis=1) / np.linalg.norm(way)
        for point, way in STRUTS[kind]
    ]
    np.testing.assert_allclose(np.min(distances, axis=0), 0.08, rtol=1e-9)
    assert networks(cell, 1) == networks(cell, 2) == [3]


@pytest.mark.parametrize("kind", STRUTS)
@pytest.mark.parametrize("wanted", [0.3, 0.9])
def test_struts_have_the_porosity_asked_for(kind, wanted):
    assert porosity(db.cells.struts(kind, porosity=wanted, resolution=2)) == pytest.approx(
        wanted, abs=1e-3
    )


@pytest.mark.parametrize(("fraction", "directions"), [(0.01, 0), (0.5, 0), (0.56, 3), (0.9, 3)])
def test_spheres_float_or_overlap(fraction, directions):
    cell = db.cells.spheres(fraction)
    assert_sound(cell, least_quality=0.1)
    assert 1 - porosity(cell) == pytest.approx(fraction, rel=5e-3)
    assert networks(cell, 1) == [directions]


@pytest.mark.filterwarnings("error")
def test_a_mesh_too_coarse_for_its_porosity_says_so():
    for make, wanted in [
        (lambda resolution: db.cells.struts(porosity=0.25, resolution=resolution), 0.25),
        (lambda resolution: db.cells.spheres(0.51, resolution=resolution), 0.49),
    ]:
        with pytest.warns(db.DiffbiotWarning, match=f"where the shape has {wanted}"):
            assert abs(porosity(make(1)) - wanted) > 0.003
        assert porosity(make(3)) == pytest.approx(wanted, abs=0.003)


@pytest.mark.parametrize("axis", range(3))
def test_prisms_lie_along_their_axis(axis):
    name = "xYz"[axis]
    for cell, radius, fluid in [
        (db.cells.pipe(0.3, axis=name, resolution=2), 0.3, 0.09 * np.pi),
        (db.cells.cylinders(0.04 * np.pi, axis=name, resolution=2), 0.2, 1 - 0.04 * np.pi),
    ]:
        assert_sound(cell, least_quality=0.2)
        assert porosity(cell) == pytest.approx(fluid, rel=1e-3)
        np.testing.assert_allclose(np.hypot(*np.delete(wall_points(cell) - 0.5, axis, 1).T), radius)
    cell = db.cells.slit(0.3, normal=name, resolution=1)
    assert_sound(cell, least_quality=0.3)
    np.testing.assert_allclose(np.abs(wall_points(cell)[:, axis] - 0.5), 0.15)


def test_the_slit_is_a_laminate_with_poiseuille_flow():
    size, width = 2e-6, 0.3
    biot = coefficients(db.cells.slit(width, resolution=1, size=size))
    flow = width**3 / 12 * np.diag([1, 1, 0])
    np.testing.assert_allclose(biot.permeability / size**2, flow, atol=1e-9)
    plate = (1 - width) / (1 - 0.3**2) * np.array([1, 0.3, 0.35, 0, 0])
    entries = [(0, 0, 0, 0), (0, 0, 1, 1), (0, 1, 0, 1), (2, 2, 2, 2), (1, 2, 1, 2)]
    np.testing.assert_allclose([biot.stiffness[entry] for entry in entries], plate, atol=1e-6)


@pytest.mark.slow
def test_the_pipe_has_poiseuille_flow():
    biot = coefficients(db.cells.pipe(0.25), order=1)
    flow = np.pi * 0.25**4 / 8
    np.testing.assert_allclose(biot.permeability / flow, np.diag([0, 0, 1]), atol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fraction", "drag"),
    [(0.027, 2.008), (0.216, 7.442), (0.45, 28.1)],
)
def test_spheres_against_zick_and_homsy(fraction, drag):
    radius = np.cbrt(3 * fraction / (4 * np.pi))
    biot = coefficients(db.cells.spheres(fraction, resolution=2), order=1)
    np.testing.assert_allclose(
        np.diag(biot.permeability), 1 / (6 * np.pi * radius * drag), rtol=1e-2
    )


@pytest.mark.slow
@pytest.mark.parametrize(("fraction", "drag"), [(0.05, 15.56), (0.6, 1763)])
def test_cylinders_against_sangani_and_acrivos(fraction, drag):
    biot = coefficients(db.cells.cylinders(fraction), order=1)
    np.testing.assert_allclose(np.diag(biot.permeability)[:2], 1 / drag, rtol=1e-2)
