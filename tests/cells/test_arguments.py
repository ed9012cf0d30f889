import inspect

import jax
import numpy as np
import pytest

import diffbiot as db
from diffbiot import cells
from diffbiot.geometry.cell import topology_of

BLOCK = np.arange(8).reshape(2, 2, 2) % 2


@pytest.mark.parametrize("name", sorted(set(cells.__all__) - {"level_set", "voxels"}))
def test_size_only_scales_the_cell(name):
    unit = getattr(cells, name)(resolution=1)
    for size in (1e-15, 3e-7, 1e15):
        scaled = getattr(cells, name)(resolution=1, size=size)
        assert topology_of(scaled) == topology_of(unit)
        np.testing.assert_allclose(scaled.points / size, unit.points, atol=1e-12)
        np.testing.assert_allclose(scaled.lattice, size * np.eye(3))


def traceable_arguments():
    """Every numeric argument of every generator that has defaults for all."""
    for name in sorted(set(cells.__all__) - {"level_set", "voxels"}):
        for key, parameter in inspect.signature(getattr(cells, name)).parameters.items():
            if not isinstance(parameter.default, str):
                yield name, key


@pytest.mark.parametrize(("name", "key"), list(traceable_arguments()))
def test_a_generator_says_that_it_cannot_be_differentiated(name, key):
    with pytest.raises(db.InputError, match="cannot be differentiated"):
        jax.grad(lambda x: getattr(cells, name)(**{key: x}).volume)(0.1)


@pytest.mark.parametrize("transform", [jax.grad, jax.jit])
@pytest.mark.parametrize(
    "make",
    [
        lambda r: cells.cross([0.1, r, 0.1]),
        lambda r: cells.level_set(lambda x, y, z: np.hypot(x - 0.5, y - 0.5) - r),
        lambda r: cells.level_set(lambda x, y, z: np.hypot(x - 0.5, y - r) - 0.1),
        lambda r: cells.level_set(lambda x, y, z: np.hypot(x - 0.5, y - 0.5) - float(r)),
        lambda r: cells.level_set(lambda x, y, z: x, size=r),
        lambda r: cells.voxels(BLOCK, fluid=1, voxel_size=r),
        lambda r: cells.voxels(BLOCK * r, fluid=0),
    ],
)
def test_a_tracer_is_found_wherever_it_is(transform, make):
    with pytest.raises(db.InputError, match="cannot be differentiated"):
        transform(lambda r: make(r).volume)(0.2)


def test_arguments_as_people_type_them():
    cell = cells.tpms("Schwarz P", resolution=1.0, size=np.float32(2))
    assert len(cell.elements) == len(cells.tpms("schwarz_p", resolution=1).elements)


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("cross", {"channel_radius": 0.5}, "channel_radius must be from"),
        ("cross", {"channel_radius": -0.1}, "channel_radius must be from"),
        ("cross", {"channel_radius": (0.1, 0.1)}, "one number, or three"),
        ("cross", {"channel_radius": [0.1, [0.1], 0.1]}, "channel_radius must be"),
        ("cross", {"channel_radius": "0,1"}, "finite number"),
        ("cross", {"sphere_radius": 0.6}, "fit inside the cell"),
        ("cross", {"sphere_radius": np.nan}, "sphere_radius must be a finite"),
        ("cross", {"channel_radius": 0, "sphere_radius": 0}, "no pore"),
        ("cross", {"resolution": 0}, "resolution must be a whole"),
        ("cross", {"resolution": 2.5}, "resolution must be a whole"),
        ("cross", {"resolution": True}, "resolution must be"),
        ("cross", {"resolution": 10**30}, "resolution must be"),
        ("cross", {"channel_radius": 0.005, "resolution": 12}, "limit is 1,000,000"),
        ("cross", {"size": 0}, "size must be positive"),
        ("tpms", {"kind": "giroid"}, "Did you mean 'gyroid'"),
        ("tpms", {"porosity": 50}, "not per cent"),
        ("tpms", {"sheet": "no"}, "true or false"),
        ("struts", {"radius": 0.1, "porosity": 0.5}, "not both"),
        ("struts", {"porosity": 0.02}, "close the windows"),
        ("struts", {"kind": "bcc", "radius": 0.4}, "close the windows"),
        ("spheres", {"solid_fraction": 0.5236}, "barely touch"),
        ("cylinders", {"solid_fraction": 0.8}, "touch at 0.785"),
        ("pipe", {"axis": "w"}, "axis must be one of x, y, z"),
        ("slit", {"width": 1}, "width must be from"),
        ("level_set", {"function": "x + y"}, "needs a function"),
        ("level_set", {"function": lambda x: x}, "three arrays"),
        ("level_set", {"function": lambda x, y, z: max(x, y) - 0.5}, "numpy.maximum"),
        ("level_set", {"function": lambda x, y, z: np.sin(4 * y)}, "not periodic in y"),
        ("level_set", {"function": lambda x, y, z: 1}, "no fluid"),
        ("level_set", {"function": lambda x, y, z: -1 - x}, "no solid"),
        ("level_set", {"function": lambda x, y, z: x < 0.5}, "cells.voxels"),
        ("level_set", {"function": lambda x, y, z: np.where(x < 0.5, np.nan, 1)}, "finite"),
        ("voxels", {"array": BLOCK[0, 0], "fluid": 1}, "two or three dimensions"),
        ("voxels", {"array": "scan.npy", "fluid": 1}, "array of numbers"),
        ("voxels", {"array": BLOCK, "fluid": 255}, r"values \[0, 1\]"),
        ("voxels", {"array": BLOCK, "fluid": [0, 1]}, "no solid"),
        ("voxels", {"array": BLOCK * np.nan, "fluid": 1}, "NaN"),
        ("voxels", {"array": np.arange(343).reshape(7, 7, 7), "fluid": 1}, "Segment it"),
        ("voxels", {"array": BLOCK, "fluid": 1, "axes": "xxz"}, "once each"),
        ("voxels", {"array": BLOCK, "fluid": 1, "mirror": "yes"}, "mirror must be"),
        ("voxels", {"array": BLOCK, "fluid": 1, "voxel_size": -1}, "voxel_size must be positive"),
        (
            "voxels",
            {"array": np.indices((64,) * 3)[0] < 9, "fluid": 0, "mirror": True},
            "2,097,152",
        ),
    ],
)
def test_refusals(name, options, message):
    with pytest.raises(db.InputError, match=message):
        getattr(cells, name)(**options)
