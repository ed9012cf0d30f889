import numpy as np
import pytest
from grids import KINDS, channel, grid
from scipy import ndimage

from diffbiot.fem.elements import HEXAHEDRON
from diffbiot.geometry.cell import topology_of
from diffbiot.geometry.connectivity import has_voids, lattice_basis, parts
from diffbiot.geometry.make import make_cell


def topology(image, kind=HEXAHEDRON):
    return topology_of(make_cell(*grid(image, kind), lattice=np.eye(3)))


def pores(is_pore, kind=HEXAHEDRON):
    mesh = topology(1 + np.asarray(is_pore), kind)
    return parts(mesh, mesh.regions == 2)


@pytest.mark.parametrize("kind", KINDS, ids=lambda kind: kind.name)
@pytest.mark.parametrize("sign", [1, -1])
def test_a_staircase_is_open_along_its_diagonal_only(kind, sign):
    x, y, z = np.indices((4, 4, 2))
    found = pores(((x - sign * y) % 4 < 2) & (z == 0), kind)
    assert [basis.tolist() for basis in found.directions] == [[[1, sign, 0]]]


def test_a_pore_cut_by_the_corners_is_one_closed_pore():
    found = pores(np.isin(np.indices((3, 3, 3)), [0, 2]).all(axis=0))
    assert found.count == 1
    assert found.directions[0].shape == (0, 3)
    assert np.bincount(found.labels + 1).tolist() == [19, 8]


@pytest.mark.parametrize("kind", KINDS, ids=lambda kind: kind.name)
def test_one_voxel_is_its_own_neighbour(kind):
    assert pores(np.ones((1, 1, 1), int), kind).directions[0].tolist() == np.eye(3).tolist()


def test_an_empty_mask_has_no_parts():
    assert pores(np.zeros((2, 2, 2), int)).count == 0


@pytest.mark.parametrize("seed", range(8))
def test_random_images_agree_with_labelling_a_tiled_image(seed):
    image = np.random.default_rng(seed).random((4, 4, 4)) < 0.36
    found = pores(image)
    tiled = ndimage.label(np.tile(image, (9, 9, 9)))[0].reshape(9, 4, 9, 4, 9, 4)
    for part, basis in enumerate(found.directions):
        members = found.labels.reshape(image.shape) == part
        x, y, z = np.argwhere(members)[0]
        joined = tiled == tiled[4, x, 4, y, 4, z]
        assert (joined.any(axis=(0, 2, 4)) == members).all()
        copies = np.argwhere(joined[:, x, :, y, :, z]) - 4
        assert len(basis) == np.linalg.matrix_rank(copies)
        assert all(row in copies.tolist() for row in basis.tolist())


def test_the_basis_is_in_normal_form():
    assert lattice_basis([(4, 6, 0), (-6, -9, 0), (0, 0, 0)]).tolist() == [[2, 3, 0]]
    assert lattice_basis([(1, 1, 0), (1, -1, 0)]).tolist() == [[1, 1, 0], [0, 2, 0]]


def test_voids():
    assert not has_voids(topology(channel()))
    assert has_voids(topology(channel() % 2))
