import jax
import jax.numpy as jnp
import numpy as np
import pytest
from grids import channel, grid

import diffbiot as db
from diffbiot.geometry.cell import topology_of
from diffbiot.geometry.topology import number_rows


def test_a_cells_arrays_cannot_be_changed_behind_its_back():
    points, elements, regions = grid(channel())
    cell = db.make_cell(points, elements, regions, fluid=2)
    for array in (cell.regions, cell.elements, db.refine_cell(cell).regions):
        with pytest.raises(ValueError, match="read-only"):
            array[0] = 2
    regions[:] = 7
    assert set(cell.regions) == {1, 2}


def test_jitted_code_keeps_each_cells_own_names():
    shift = jax.jit(lambda cell: cell.moved(cell.points + 1))
    for names in ({"bone": 1, "metal": 2}, {"bone": 2, "metal": 1}, {}):
        assert topology_of(shift(db.make_cell(*grid(channel()), names=names))).names == names


@pytest.mark.parametrize(
    "make", [lambda: "2.0", lambda: np.uint8(2), lambda: jnp.array([2]), lambda: [jnp.array(2)]]
)
def test_a_region_number_in_any_form(make):
    assert db.make_cell(*grid(channel()), fluid=make()).fluid == (2,)


@pytest.mark.parametrize("largest", [1, 1000, 2**40, 2**62])
@pytest.mark.parametrize("kind", [np.int64, float])
def test_rows_are_numbered_as_numpy_numbers_them(largest, kind):
    random = np.random.default_rng(largest)
    rows = random.choice(random.integers(-largest, largest + 1, 4), (300, 5)).astype(kind)
    expected = np.unique(rows, axis=0, return_inverse=True)[1].ravel()
    np.testing.assert_array_equal(number_rows(rows), expected)
    assert number_rows(rows[:0]).shape == (0,)
