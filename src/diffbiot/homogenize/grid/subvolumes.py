"""Whether a scan is representative: the coefficients of sub-volumes of growing size."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from diffbiot import checks
from diffbiot.display import Block, Displayed, Table, alert, number
from diffbiot.errors import InputError, warn
from diffbiot.geometry.voxels import Voxels, with_regions
from diffbiot.homogenize.biot import Biot, named, title_of
from diffbiot.homogenize.mesh_check import MeshCheck

FRACTIONS = (0.2, 0.35, 0.5, 0.75)
_LEAST_EDGE = 8  # voxels
_SETTLED = 0.1


@dataclass(frozen=True, eq=False, repr=False)
class Subvolumes(Displayed):
    """What `GridHomogenizer.subvolumes` returns. Print it, or give it to `plot.subvolumes`."""

    shapes: tuple[tuple[int, ...], ...]
    """The voxels along x, y and z of each sub-volume, from the smallest to the whole image."""
    coefficients: tuple[Biot, ...]
    """Those of each."""

    @property
    def differences(self) -> dict[str, float]:
        """For each coefficient, the greatest relative change between the two largest volumes."""
        return MeshCheck(*self.coefficients[-2:]).differences

    def _blocks(self) -> list[Block]:
        columns = diagonals(self)
        rows = [
            ["×".join(map(str, shape)), *(number(own[i].mean(), 4) for own in columns.values())]
            for i, shape in enumerate(self.shapes)
        ]
        worst = MeshCheck(*self.coefficients[-2:])._worst_entries()
        rows.append(["Last change", *(f"{100 * worst[name].change:.1f} %" for name in columns)])
        rows.append(["of the entry", *(worst[name].indices for name in columns)])
        if unsettled := [name for name in columns if worst[name].change > _SETTLED]:
            verdict = alert(
                f"These still change by more than 10 %, so the sample may be too small for them: "
                f"{', '.join(unsettled)}."
            )
        else:
            verdict = "The two largest volumes agree to 10 %."
        return [
            Table(rows, ["Voxels", *map(title_of, columns)]),
            verdict,
            "A tensor shows the mean of its entries along x, y and z, and the change of its worst "
            "entry. The sub-volumes share the image's centre, and are mirrored where they are cut.",
        ]


def diagonals(study: Subvolumes) -> dict[str, Float[np.ndarray, "volume entry"]]:
    """The porosity, and each solved tensor's entries along x, y and z."""
    found = {}
    for name in ("porosity", "stiffness", "coupling", "permeability", "diffusivity"):
        values = [named(biot).get(name) for biot in study.coefficients]
        if values[-1] is not None:
            rank = np.ndim(values[-1])
            along = np.einsum(f"v{'i' * rank}->v{'i' * bool(rank)}", np.array(values))
            found[name] = along.reshape(len(values), -1)
    return found


def crops(image: Voxels, fractions: Sequence[float] = FRACTIONS) -> list[Voxels]:
    """The distinct sub-volumes, by size. An error says if there is none."""
    shares = [
        checks.between("Each of fractions", share, 0, 1, "It is a share of the image's edges.")
        for share in checks.as_array(fractions).ravel().tolist()
    ]
    whole, found = np.array(image.shape), {}
    for share in sorted(shares):
        shape = np.minimum(np.maximum(np.rint(share * whole).astype(int), _LEAST_EDGE), whole)
        first = (whole - shape) // 2
        mirror = tuple(((shape < whole) | image.mirror).tolist())
        crop = with_regions(image, image.regions[*map(slice, first, first + shape)], mirror=mirror)
        if crop.porosity == 1:
            warn(f"The sub-volume of {crop.shape} voxels has no solid, and is left out.")
        elif crop.shape != image.shape:
            found[crop.shape] = crop
    if not found:
        raise InputError(
            f"This image has no sub-volume with some solid and edges of {_LEAST_EDGE} voxels or "
            "more. Use a larger image, or other fractions of it under 1."
        )
    return list(found.values())


def study(
    parts: Sequence[Voxels], solve: Callable[[Voxels], Biot], image: Voxels, whole: Biot
) -> Subvolumes:
    return Subvolumes((*(part.shape for part in parts), image.shape), (*map(solve, parts), whole))
