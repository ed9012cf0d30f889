import numpy as np
import pytest
from part_cases import block, material

import diffbiot as db
from diffbiot.macro.mesh import box_mesh

CLAMP, ROLLER = db.Patch(displacement=0), db.Patch(roller=True)


@pytest.mark.parametrize(
    ("patches", "message"),
    [
        ({"zmax": db.Patch(pressure=0)}, "not held: no patch supports it"),
        ({"zmin": ROLLER}, "not held: it can slide along x and y"),
        ({"zmin": ROLLER, "xmin": ROLLER}, "not held: it can slide along y"),
        ({"xmin": ROLLER, "ymin": ROLLER, "zmax": db.Patch(platen=-1)}, "slide along z"),
        (
            {
                "zmin": ROLLER,
                "xmin": db.Patch(displacement={"y": 0}),
                "ymin": db.Patch(displacement={"x": 0}),
            },
            "turn about an axis along z",
        ),
        ({"xmin": CLAMP, "zmax": db.Patch(platen=-1)}, "'zmax' cannot move: the patch 'xmin'"),
        ({"zmin": CLAMP, "lid": db.Patch(z=2.0)}, "'lid' selects nothing"),
        ({"zmin": CLAMP, "lid": db.Patch()}, "'lid' selects nothing.*xmin, xmax"),
        ({"zmin": db.Patch(displacement=0, pressure=1, flux=1)}, "both a pressure and a flux"),
        ({"zmin": db.Patch(displacement=0, pressure=1), "b": db.Patch(z=0, flux=1)}, "overlap"),
        ({"zmin": db.Patch(displacement=1.0)}, "three finite numbers"),
        ({"zmin": db.Patch(displacement=0, pressure=np.nan)}, "a finite number"),
    ],
)
def test_patches(patches, message):
    with pytest.raises(db.InputError, match=message):
        block(patches)


@pytest.mark.parametrize("is_hinged", [False, True])
def test_a_second_piece_must_be_held_too(is_hinged):
    points, elements, _ = box_mesh((3, 1, 2), (3, 1, 2), 0)
    with pytest.raises(db.InputError, match=r"2 separate pieces.*is not held"):
        db.Part(
            points,
            elements[[0, 3 if is_hinged else 5]],
            patches={"a": db.Patch(z=0, displacement=0)},
        )


def test_steady_flow_needs_a_pressure_on_every_piece():
    with pytest.raises(db.InputError, match="no pressure set"):
        block({"zmin": CLAMP}).steady(material())
    points, elements, _ = box_mesh((3, 1, 1), (3, 1, 1), 0)
    patches = {"base": db.Patch(z=0, displacement=0), "end": db.Patch(x=0, pressure=1)}
    with pytest.raises(db.InputError, match=r"separate piece near \(2.5,"):
        db.Part(points, elements[::2], patches=patches).steady(material())


def test_caveats():
    with pytest.warns(db.DiffbiotWarning, match="touch and have different pressures"):
        block({"zmin": db.Patch(displacement=0, pressure=1), "xmin": db.Patch(pressure=0)})
    with pytest.warns(db.DiffbiotWarning, match="does not end on edges"):
        block({"base": db.Patch(z=0, x=(0, 0.4), displacement=0)})


def test_locating_points():
    part, points = block({"zmin": CLAMP}), np.random.default_rng(0).uniform(-1, 3, (2000, 3))
    inside = ((points > 0) & (points < (1, 1, 3))).all(axis=1)
    numbers = points[:, 0] // 0.5 * 6 + points[:, 2] // 0.5
    np.testing.assert_array_equal(part.locate(points), np.where(inside, numbers, -1))
