"""Connected voxels, against the mesh of the same image with its mirror images."""

import numpy as np
import pytest

import diffbiot as db
from diffbiot.geometry.cell import topology_of
from diffbiot.geometry.connectivity import parts
from diffbiot.geometry.voxel_parts import voxel_parts


@pytest.mark.filterwarnings("ignore:The image does not look periodic")
@pytest.mark.parametrize("mirror", ["", "x", "yz", "xyz"])
def test_each_voxel_runs_the_way_that_its_element_does(mirror):
    random = np.random.default_rng(len(mirror))
    doubled = [axis in mirror for axis in "xyz"]
    for shape in [(5, 4, 3), (4, 4, 4), (6, 1, 5), (2, 5, 4)]:
        mask = random.random(shape) < 0.4
        topology = topology_of(db.cells.voxels(mask, fluid=True, mirror=mirror))
        expected, found = parts(topology, topology.is_fluid), voxel_parts(mask, doubled)
        labels = expected.labels.reshape(np.multiply(shape, np.add(doubled, 1)))
        assert ((found.labels >= 0) == mask).all()
        for place in map(tuple, np.argwhere(mask)):
            own = found.directions[found.labels[place]]
            assert own.tolist() == expected.directions[labels[place]].tolist()
        if not mirror:
            assert found.count == expected.count


def test_a_diagonal_channel_spans_two_axes_and_an_empty_mask_none():
    mask = np.zeros((6, 6, 3), dtype=bool)
    mask[:, :, 1] = np.eye(6) + np.roll(np.eye(6), 1, axis=0)
    found = voxel_parts(mask, [False] * 3)
    assert found.directions[0].tolist() == [[1, 1, 0]]
    assert voxel_parts(np.zeros_like(mask), [True, False, False]).count == 0


def test_voxels_that_share_a_corner_are_joined_only_if_asked():
    mask = np.zeros((4, 4, 4), dtype=bool)
    mask[range(4), range(3, -1, -1), range(4)] = True
    assert voxel_parts(mask, [False] * 3).count == 4
    (directions,) = voxel_parts(mask, [False] * 3, diagonal=True).directions
    assert directions.tolist() == [[1, -1, 1]]
