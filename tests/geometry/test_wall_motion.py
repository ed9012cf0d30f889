"""How far a design moves the wall along its normal."""

import numpy as np
import pytest

import diffbiot as db
from diffbiot.geometry.spline_box import split_full_design, wall_motion


@pytest.fixture(scope="module", params=["pore", "second solid"])
def box(request):
    """Its cell holds a cube of edge 1/3 at the centre."""
    image = np.ones((3, 3, 3), dtype=int)
    image[1, 1, 1] = 0 if request.param == "pore" else 2
    fluid = {"fluid": 0} if request.param == "pore" else {"fluid": ()}
    return db.SplineBox(db.cells.voxels(image, voxel_size=1 / 3, **fluid), 3, 1, rotation=True)


def test_the_squares_are_integrals_over_the_cube(box):
    def integral(part, index, value=1.0):
        design = np.zeros(box.size)
        getattr(split_full_design(box, design), part)[index] = value
        return np.sum((motion @ design) ** 2)

    # A unit stretch moves two faces by 1/6 each.
    motion, stretch = wall_motion(box), 2 / 6**2
    unit = integral("stretch", (0, 0)) / stretch
    # Over a face, the mean square of a coordinate from the centre is 1/108.
    assert integral("stretch", (0, 1)) == pytest.approx(unit * 2 / 108)
    assert integral("angles", 2) == pytest.approx(unit * 4 / 108)
    assert integral("shifts", ..., (1, 2, 3)) == pytest.approx(0, abs=1e-20)
    # The control points are the voxels' corners. One face moves by 1, which is ±1/2 and a shift.
    assert integral("shifts", np.s_[:, 1, :, 1]) == pytest.approx(unit * 2 / 2**2)
    # This plane of them does not touch the cube.
    assert integral("shifts", np.s_[:, 0, :, 0]) == pytest.approx(0, abs=1e-20)
