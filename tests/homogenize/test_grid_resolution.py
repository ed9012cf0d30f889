"""The error from an image's resolution, and its sub-volumes."""

import numpy as np
import pytest
from scipy import ndimage

import diffbiot as db
from diffbiot.homogenize.grid.resolution import estimate, resampled
from diffbiot.homogenize.grid.subvolumes import crops, study


def speckled(shape, **options):
    return db.Voxels(np.random.default_rng(0).integers(3, size=shape), fluid=0, **options)


def made_up(stiffness, permeability):
    moduli = stiffness * np.asarray(db.isotropic().stiffness)
    return db.Biot(moduli, np.full(3, 1 - stiffness), np.float64(1), np.diag(permeability), 0.3)


def test_the_samples_fill_the_same_box():
    image = speckled((9, 12, 3), voxel_size=[1, 2, 3], mirror="x")
    for sample in resampled(image):
        assert sample.shape == (5, 6, 3) and sample.mirror == image.mirror
        np.testing.assert_allclose(np.multiply(sample.shape, sample.voxel_size), [9, 24, 9])


def test_an_error_of_first_order_is_removed():
    def solve(image):
        step = image.voxel_size[0]
        return made_up(0.5 - 0.01 * step, [1 + 0.1 * step, 2.0, 0.0])

    image = speckled((8, 8, 8))
    check = estimate(resampled(image), solve, solve(image))
    for name in ("stiffness", "coupling", "permeability"):
        exact = getattr(made_up(0.5, [1.0, 2.0, 0.0]), name)
        np.testing.assert_allclose(getattr(check.verified, name), exact, atol=1e-12)
    assert check.differences["permeability"] == pytest.approx(0.1)
    assert "over 5 % in: permeability." in str(check)
    assert "Permeability 11 1.1 1 10.0 %" in " ".join(str(check).split())  # not the largest, K₂₂


def test_a_wild_extrapolation_stays_positive_keeps_closed_pores_closed_and_warns():
    samples, biot = resampled(speckled((8, 8, 8))), made_up(0.5, [1.0, 1.0, 0.0])
    with pytest.warns(db.DiffbiotWarning, match="sound extrapolation: permeability"):
        check = estimate(samples, lambda _: made_up(0.5, [9.0, 1.0, 4.0]), biot)
    np.testing.assert_allclose(check.verified.permeability, np.diag([0.5, 1, 0]), atol=1e-12)


def test_subvolumes_are_central_and_mirrored_where_they_are_cut():
    image = speckled((20, 40, 3))
    parts = crops(image, [0.5, 0.1, 1, 0.11])
    assert [part.shape for part in parts] == [(8, 8, 3), (10, 20, 3)]
    assert (parts[1].regions == image.regions[5:15, 10:30]).all()
    assert parts[1].mirror == (True, True, False)
    with pytest.raises(db.InputError, match="share of the image's edges"):
        crops(image, [50])

    def solve(part):
        return made_up(0.5, [float(part.shape[0]), 1.0, 1.0])

    found = study(parts, solve, image, solve(image))
    assert found.differences["permeability"] == pytest.approx(0.5)
    assert "for them: permeability." in str(found)
    along_x = db.plot.subvolumes(found).axes[3].lines[0]
    assert along_x.get_xydata().tolist() == [[8, 8], [20, 10], [40, 20]]


@pytest.mark.long
def test_the_estimate_against_smooth_shapes():
    """Zick and Homsy's spheres, and a random field's limit by a separate staggered-grid code."""
    field = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(64,) * 3), 3, mode="wrap")
    blobs = db.Voxels(field < np.quantile(field, 0.4), fluid=True)
    radius = np.cbrt(3 * 0.45 / (4 * np.pi))
    outside = np.linalg.norm(np.indices((32,) * 3) + 0.5, axis=0) > 64 * radius
    spheres = db.Voxels(outside, fluid=True, voxel_size=1 / 64, mirror=True)
    for image, exact in ((blobs, 0.3117), (spheres, 1 / (6 * np.pi * radius * 28.1))):
        check = db.GridHomogenizer(image, db.isotropic(), only=["permeability"]).verify()
        assert np.trace(check.verified.permeability) / 3 == pytest.approx(exact, rel=0.02)
