"""What an image is made of, and its sizes, against shapes with closed forms."""

import numpy as np
import pytest

import diffbiot as db
from diffbiot.geometry.cell import summarize
from diffbiot.geometry.summary import image_summary, summary_text

pytestmark = pytest.mark.filterwarnings("ignore::diffbiot.DiffbiotWarning")


def off_axes(x, y, z):
    """The distance from the nearest of three axes through the cell's centre."""
    x, y, z = x % 1 - 0.5, y % 1 - 0.5, z % 1 - 0.5
    return np.minimum(np.minimum(np.hypot(x, y), np.hypot(x, z)), np.hypot(y, z))


def schwarz(x, y, z):
    return np.cos(2 * np.pi * x) + np.cos(2 * np.pi * y) + np.cos(2 * np.pi * z) < 0


R = 0.15
SHAPES = {
    "schwarz": (schwarz, [2.3526, 3**0.5 / 2, 2**0.5 / 3, 2**0.5 / 3]),
    "pipe": (
        lambda x, y, z: np.hypot(x % 1 - 0.5, y % 1 - 0.5) < 0.2,
        [0.4 * np.pi, 0.4, 0.4, 0.6],
    ),
    "struts": (
        lambda x, y, z: off_axes(x, y, z) > R,
        [6 * np.pi * R - 24 * 2**0.5 * R**2, 2**0.5 - 2 * R, 1 - 2 * R, 2 * R],
    ),
    "oblique slit": (
        lambda x, y, z: (x + 2 * y) % 1 < 0.4,
        np.array([10, 0.4, 0.4, 0.6]) / 5**0.5,
    ),
}


def sampled(is_pore, shape, start=(0, 0, 0), side=1.0, **options):
    axes = [at + side * (np.arange(n) + 0.5) / n for at, n in zip(start, shape, strict=True)]
    pores = is_pore(*np.meshgrid(*axes, indexing="ij"))
    return db.Voxels(pores, fluid=True, voxel_size=side / np.array(shape), **options)


def check(image, expected):
    area, *lengths = db.sizes(image).to_dict().values()
    assert area == pytest.approx(expected[0], rel=0.025)
    np.testing.assert_allclose(lengths, expected[1:], atol=max(image.voxel_size), rtol=0)


@pytest.mark.parametrize("name", SHAPES)
def test_sizes_are_the_smooth_shapes_to_a_voxel_wherever_the_cell_is_cut(name):
    is_pore, expected = SHAPES[name]
    check(sampled(is_pore, (37, 32, 29), start=np.random.default_rng(1).random(3)), expected)


@pytest.mark.parametrize("name", ["schwarz", "struts"])
def test_a_mirrored_octant_has_the_sizes_of_the_whole(name):
    is_pore, expected = SHAPES[name]
    check(sampled(is_pore, (18, 18, 18), side=0.5, mirror=True), expected)


def test_the_gyroids_area_is_not_its_staircases():
    def gyroid(*at):
        x, y, z = 2 * np.pi * np.array(at)
        return np.sin(x) * np.cos(y) + np.sin(y) * np.cos(z) + np.sin(z) * np.cos(x) < 0

    assert db.sizes(sampled(gyroid, (32,) * 3)).specific_surface == pytest.approx(3.092, rel=0.01)


@pytest.mark.parametrize("width", [1, 2, 5])
def test_a_slit_keeps_its_width_however_thin(width):
    pores = np.zeros((3, 12), dtype=bool)
    pores[:, :width] = True
    found = db.sizes(db.Voxels(pores, fluid=True, voxel_size=[3, 2])).to_dict()
    expected = [2 / 24, 2 * width, 2 * width, 24 - 2 * width]
    np.testing.assert_allclose(list(found.values()), expected, atol=0.4, rtol=0)
    assert found["specific_surface"] == pytest.approx(2 / 24)


def test_what_does_not_exist_is_none_and_what_is_not_resolved_says_so():
    pores = np.zeros((6, 6, 6), dtype=bool)
    assert list(db.sizes(db.Voxels(pores, fluid=[])).to_dict().values()) == [0, None, None, None]
    pores[2, 3, 3] = True
    sizes = db.sizes(db.Voxels(pores, fluid=True))
    with pytest.warns(db.DiffbiotWarning, match="under 3 voxels"):
        assert sizes.pore_size == pytest.approx(1)
    assert sizes.throat_size is None and "the pores are closed" in str(sizes)


@pytest.mark.parametrize(("shape", "mirror"), [((4, 3, 5), ""), ((4, 3, 2), "xz"), ((5, 4), "y")])
def test_the_summary_is_that_of_the_mesh(shape, mirror):
    array = np.random.default_rng(0).integers(3, size=shape)
    options = {"fluid": 1, "voxel_size": [1, 2, 3], "mirror": mirror}
    found = image_summary(db.Voxels(array, **options))
    expected = summarize(db.cells.voxels(array, **options))
    assert found.keys() >= expected.keys()
    for key in ("elements", "points", "lattice", "volume", "porosity"):
        np.testing.assert_allclose(found[key], expected[key])
    assert found["periodicity"] == expected["periodicity"]
    assert found["shape_quality"]["least"] == pytest.approx(expected["shape_quality"]["least"])
    for own, region in zip(found["regions"], expected["regions"], strict=True):
        assert own == region | {"volume_fraction": pytest.approx(region["volume_fraction"])}
    for phase in ("pores", "solid"):
        assert found[phase]["directions"] == expected[phase]["directions"]
    assert ("mirrored" in summary_text(found)) == bool(mirror)
