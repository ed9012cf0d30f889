"""The comparison of a cell's coefficients with those of a finer mesh."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import numpy as np

from diffbiot.display import Block, Displayed, Table, alert, number
from diffbiot.homogenize.biot import Biot, named, title_of
from diffbiot.homogenize.derived import stiffness_floor
from diffbiot.homogenize.voigt import LABELS, to_voigt

AGREEMENT = 0.01
_NEGLIGIBLE = 1e-6  # of the largest entry: a direction that is closed, or carries no load


class Entry(NamedTuple):
    """The entry of a coefficient that changes most."""

    indices: str
    own: float
    verified: float
    change: float


@dataclass(frozen=True, eq=False, repr=False)
class MeshCheck(Displayed):
    """What `Homogenizer.verify` and `GridHomogenizer.verify` return. It prints as a table."""

    coefficients: Biot
    """On the cell's own mesh, or on the image."""
    verified: Biot
    """On the mesh with every edge halved. For an image, extrapolated to voxels of no size."""

    @property
    def differences(self) -> dict[str, float]:
        """For each coefficient, the greatest relative change of an entry.

        In a tensor, that is relative to the diagonal entries of its row and its column, so a stiff
        or open direction does not hide a soft or narrow one. A coefficient that is zero but for
        rounding, as the stiffness of loose grains is, has 0.
        """
        return {name: entry.change for name, entry in self._worst_entries().items()}

    def _worst_entries(self) -> dict[str, Entry]:
        coarse, fine = jax.device_get((named(self.coefficients), named(self.verified)))
        entries = {}
        for name in named(self.verified):
            if fine[name] is None or coarse[name] is None:
                continue
            own, verified, rounding = np.asarray(coarse[name]), np.asarray(fine[name]), 0.0
            if name == "stiffness":
                own, verified = to_voigt(own), to_voigt(verified)
                # The finer mesh is solved to a looser tolerance than the floor assumes.
                rounding = 1e3 * stiffness_floor(0.0, fine["coupling"], fine["storage"])
            changes = _relative_changes(own, verified, rounding)
            place = np.unravel_index(changes.argmax(), changes.shape)
            label = "".join(LABELS[i] if name == "stiffness" else str(i + 1) for i in sorted(place))
            entries[name] = Entry(label, *(float(x[place]) for x in (own, verified, changes)))
        return entries

    def _rows(self) -> list[list[str]]:
        coarse, fine = named(self.coefficients), named(self.verified)
        return [
            [
                title_of(name),
                *(number(_largest(on[name]), 6) for on in (coarse, fine)),
                f"{100 * gap:.3f} %",
            ]
            for name, gap in self.differences.items()
        ]

    def _blocks(self) -> list[Block]:
        if doubtful := [
            name.replace("_", " ") for name, gap in self.differences.items() if gap > AGREEMENT
        ]:
            verdict = alert(
                f"The finer mesh changes these by more than 1 %: {', '.join(doubtful)}. Its values "
                "are the better ones, but may still be off. Refine until they settle."
            )
        else:
            verdict = "The two meshes agree to 1 %."
        return [
            Table(self._rows(), ["Largest entry of", "This mesh", "Finer mesh", "Greatest change"]),
            verdict,
            "The finer mesh has every edge halved and the same walls, so this does not test how "
            "well the mesh follows the shape that you meant.",
        ]


def _relative_changes(coarse: np.ndarray, fine: np.ndarray, rounding: float) -> np.ndarray:
    gaps, size = np.abs(coarse - fine), _largest(fine)
    if max(size, gaps.max()) <= rounding:
        return np.zeros(gaps.shape)
    if size and fine.ndim == 2 and fine.shape[0] == fine.shape[1]:
        roots = np.sqrt(np.maximum(np.abs(fine.diagonal()), _NEGLIGIBLE * size))
        return gaps / np.maximum(np.outer(roots, roots), np.abs(fine))
    return gaps / (size or gaps.max())


def _largest(tensor: np.ndarray) -> float:
    return float(np.abs(np.asarray(tensor)).max())
