"""The error that the voxels' size leaves in an image's coefficients.

Splitting the voxels would converge to their staircase, and not to the shape that they sample. But
every second voxel is a sample of that same shape, at half the resolution and an eighth of the cost.
The error is of first order, so it is about the difference between the two results. Adding that
difference once more is Richardson's extrapolation.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import jax
import numpy as np

from diffbiot.display import Block, Table, alert, number
from diffbiot.errors import InputError, warn
from diffbiot.geometry.voxels import Voxels, with_regions
from diffbiot.homogenize.biot import Biot, from_named, named, title_of
from diffbiot.homogenize.mesh_check import MeshCheck
from diffbiot.homogenize.voigt import from_voigt, to_voigt

HOW = "extrapolation to voxels of no size, from the image and from every second voxel of it"
_LEAST_EDGE = 8  # voxels
_RESOLVED, _UNRESOLVED = 0.05, 0.25
_NULL = 1e-6  # of the largest eigenvalue: a direction that is closed, or carries no load
# Beside a mirror, an offset adds or removes a layer. Opposite ones keep the porosity nearer.
_OFFSETS = np.array([[0.25, 0.75, 0.25], [0.75, 0.25, 0.75]])


@dataclass(frozen=True, eq=False, repr=False)
class ResolutionCheck(MeshCheck):
    """`verified` is extrapolated, so `differences` are the estimated errors."""

    def _blocks(self) -> list[Block]:
        errors = self.differences
        if doubtful := [name for name, error in errors.items() if error > _RESOLVED]:
            verdict = alert(
                f"The voxels' size leaves an error of over 5 % in: {', '.join(doubtful)}. Only an "
                "image with smaller voxels can lessen it."
            )
        else:
            verdict = "The voxels' size leaves an error of under 5 %."
        rows = [
            [
                f"{title_of(name)} {entry.indices}".strip(),
                number(entry.own, 4),
                number(entry.verified, 4),
                f"{100 * entry.change:.1f} %",
            ]
            for name, entry in self._worst_entries().items()
        ]
        return [
            Table(rows, ["Worst entry of", "This image", "Extrapolated", "Error, about"]),
            verdict,
            f"This is an {HOW}. It cannot see pores or contacts that the image has missed, or a "
            "wrong threshold. An error off the diagonal is relative to the diagonal's entries.",
        ]


def resampled(image: Voxels) -> list[Voxels]:
    """Two samples at half the resolution. Their mean does not depend on where a flat wall falls."""
    shape = np.array(image.shape)
    halved = np.where(shape < _LEAST_EDGE, shape, (shape + 1) // 2)
    edges = tuple((image.voxel_size * shape / halved).tolist())
    samples = []
    for offsets in _OFFSETS:
        steps = zip(offsets, halved, shape / halved, strict=True)
        rows = [((np.arange(count) + offset) * step).astype(int) for offset, count, step in steps]
        samples.append(with_regions(image, image.regions[np.ix_(*rows)], voxel_size=edges))
    if (halved == shape).all() or any(sample.porosity == 1 for sample in samples):
        raise InputError(
            f"This image is too coarse to verify: that takes {_LEAST_EDGE} voxels along an edge, "
            "and some solid in every second voxel. Use smaller voxels."
        )
    return samples


def estimate(samples: Sequence[Voxels], solve: Callable[[Voxels], Biot], biot: Biot) -> MeshCheck:
    fine, *coarse = jax.device_get([named(own) for own in (biot, *map(solve, samples))])
    verified = dict(fine)
    # One share for the stiffness, the coupling and the storage keeps the identities between them.
    for first, *others in (["stiffness", "coupling", "storage"], ["permeability"], ["diffusivity"]):
        if fine.get(first) is None:
            continue
        steps = {n: fine[n] - np.mean([own[n] for own in coarse], axis=0) for n in (first, *others)}
        if first == "stiffness":
            step, share = _within_range(to_voigt(fine[first]), to_voigt(steps[first]))
            steps[first] = from_voigt(step, rank=4)
        else:
            steps[first], share = _within_range(fine[first], steps[first])
        verified |= {name: fine[name] + share * step for name, step in steps.items()}
    check = ResolutionCheck(biot, from_named(verified))
    if rough := [name for name, error in check.differences.items() if error > _UNRESOLVED]:
        warn(
            f"Half the resolution changes these too much for a sound extrapolation: "
            f"{', '.join(rough)}. Their verified values show only that the error may be large."
        )
    return check


def _within_range(matrix: np.ndarray, step: np.ndarray) -> tuple[np.ndarray, float]:
    """The step without what the matrix has closed, and the share of it that halves no modulus."""
    values, vectors = np.linalg.eigh(matrix)
    is_open = values > _NULL * values[-1]
    basis, roots = vectors[:, is_open], np.sqrt(values[is_open])
    inner = basis.T @ step @ basis
    fall = -np.linalg.eigvalsh(inner / np.outer(roots, roots)).min(initial=0)
    return step if is_open.all() else basis @ inner @ basis.T, 0.5 / max(fall, 0.5)
