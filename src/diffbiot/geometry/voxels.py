"""A segmented image, as both the mesh of its voxels and the grid solver take it."""

from collections.abc import Sequence
from copy import copy

import numpy as np
from jaxtyping import Bool, Int
from numpy.typing import ArrayLike

from diffbiot import checks
from diffbiot.errors import InputError, warn
from diffbiot.run.memory import check_room

SOLID, FLUID = 1, 2
"""The regions of images and of the built-in cells."""
NAMES = {"solid": SOLID, "fluid": FLUID}
_MOST_PHASES, _VOXEL_BYTES = 256, 12
_FEW_PHASES = 16  # An image with no more values is never taken for a grey scan.


class Voxels:
    """A segmented image, for `GridHomogenizer`. Unlike `cells.voxels`, it builds no mesh.

    The fluid is region 2. The other values become regions 1, 3, 4 and so on, in increasing order.

    Args:
        array: With one value for each of up to 256 phases. `read_image` reads it from a file. An
            array with two indices is the section of a prism along z.
        fluid: The value of the pores, or several, or `[]` if there are none.
        voxel_size: The edge of a voxel in any unit, or one edge for each axis.
        axes: What the array's indices run along, in order: `xyz` for `array[x, y, z]`, and `zyx`
            for a stack of pictures. With two indices it is `xy` or `yx`, and a `z` is left out.
        mirror: The cell is the image and its mirror image along every axis, or along those named,
            as in `"xy"`. That makes a scan periodic, and removes the couplings that the mirrors
            forbid.

    Example:
        >>> image = Voxels(scan, fluid=0, voxel_size=5e-6, mirror=True)
    """

    regions: Int[np.ndarray, "x y z"]
    """The region of each voxel, without the mirror images. A picture has one layer along z."""
    voxel_size: tuple[float, ...]
    """The edges along x, y and z. A picture's third is the shorter of its two."""
    mirror: tuple[bool, ...]
    """Whether the image is mirrored along x, y and z."""
    is_planar: bool
    """Whether the array had two indices."""

    def __init__(
        self,
        array: ArrayLike,
        *,
        fluid: float | Sequence[float],
        voxel_size: float | Sequence[float] = 1.0,
        axes: str = "xyz",
        mirror: bool | str = False,
    ) -> None:
        image = _as_image(array)
        names, self.is_planar = "xyz"[: image.ndim], image.ndim == 2
        edges = checks.edges("voxel_size", voxel_size, image.ndim)
        self.voxel_size = (*edges, min(edges))[:3]
        if self.is_planar and isinstance(axes, str) and axes.lower() in ("xy", "yx"):
            axes += "z"
        order = [axis for axis in checks.axes("axes", axes) if axis in names]
        if isinstance(mirror, bool | np.bool_):
            mirror = "xyz" if mirror else ""
        if not isinstance(mirror, str) or set(mirror.lower()) - set("xyz"):
            raise InputError(
                f"mirror must be true, false or some axes, as in 'xy', not {mirror!r}."
            )
        self.mirror = tuple(axis in mirror.lower() and axis in names for axis in "xyz")
        image = image.transpose([order.index(axis) for axis in names])
        self.regions = np.ascontiguousarray(np.atleast_3d(_regions(image, fluid)))
        self.regions.flags.writeable = False
        _warn_of_seams(self.regions, self.mirror)

    @property
    def shape(self) -> tuple[int, ...]:
        """The numbers of voxels along x, y and z."""
        return self.regions.shape

    @property
    def is_fluid(self) -> Bool[np.ndarray, "x y z"]:
        """Which voxels are pores."""
        return self.regions == FLUID

    @property
    def porosity(self) -> float:
        """The pores' fraction of the voxels."""
        return float(self.is_fluid.mean())

    def __repr__(self) -> str:
        shape = "×".join(map(str, self.shape[: 3 - self.is_planar]))
        axes = "".join(axis for axis, mirrored in zip("xyz", self.mirror, strict=True) if mirrored)
        return (
            f"Voxels({shape}, porosity {self.porosity:.4g}{f', mirrored in {axes}' * bool(axes)})"
        )


def with_regions(image: Voxels, regions: np.ndarray, **changes: object) -> Voxels:
    """A crop or a resampling of an image. Regions keep their numbers, and nothing is checked."""
    changed = copy(image)
    vars(changed).update(changes, regions=np.ascontiguousarray(regions))
    return changed


def with_mirror_images(image: Voxels) -> Voxels:
    """The periodic cell that an image stands for."""
    added = [(0, count) for count in np.multiply(image.shape, image.mirror)]
    return with_regions(image, np.pad(image.regions, added, mode="symmetric"), mirror=(False,) * 3)


def _as_image(array: ArrayLike) -> np.ndarray:
    image = checks.as_array(array)
    if image.dtype.kind not in "biuf":
        raise InputError("The image must be an array of numbers, or of true and false.")
    if image.ndim not in (2, 3) or not image.size:
        raise InputError(
            f"The image must have two or three dimensions, not the shape {image.shape}. Keep one "
            "channel of a colour image."
        )
    check_room(_VOXEL_BYTES * image.size, f"An image of {image.size:,} voxels", "Crop it.")
    return image


def _regions(image: np.ndarray, fluid: float | Sequence[float] | None) -> np.ndarray:
    values = np.unique(image)
    if not np.isfinite(values).all():
        raise InputError("The image holds NaN or infinity. Give every voxel its phase's value.")
    places = np.searchsorted(values, image)
    _check_segmented(values, places)
    listed = f"the values {values.tolist()}"
    if len(values) > _FEW_PHASES:
        listed = f"{len(values)} values, from {values[0]:g} to {values[-1]:g}"
    if fluid is None:
        raise InputError(
            "An image needs fluid (as in --fluid 0), the value of its pores, or a threshold. "
            f"It has {listed}."
        )
    pores = checks.as_array(fluid).ravel()
    if pores.dtype.kind == values.dtype.kind == "f":
        pores = pores.astype(values.dtype)
    if pores.dtype.kind not in "biuf" or not np.isin(pores, values).all():
        raise InputError(f"fluid must be among the image's values, not {fluid!r}. It has {listed}.")
    is_solid = ~np.isin(values, pores)
    if not is_solid.any():
        raise InputError(f"With fluid={fluid!r} every voxel is fluid, which leaves no solid.")
    ranks = np.cumsum(is_solid)
    numbers = np.where(is_solid, np.where(ranks == 1, SOLID, FLUID + ranks - 1), FLUID)
    return numbers.astype(np.int16)[places]


def _check_segmented(values: np.ndarray, places: np.ndarray) -> None:
    """Refuse a grey scan. Even with few enough values, it would pass for a nearly full solid."""
    count = len(values)
    if count <= _FEW_PHASES or (count <= _MOST_PHASES and not _is_speckled(places, count)):
        return
    cure = (
        "Segment it with --threshold T, or threshold= in read_image or a case file: values "
        "under T are pores."
    )
    found = f"The image has {count:,} different values, from {values[0]:g} to {values[-1]:g}"
    if count > _MOST_PHASES:
        raise InputError(f"{found}, and a segmented one at most {_MOST_PHASES}. {cure}")
    # Phases of a few voxels each are believable only in a small image that numbers them evenly.
    steps = np.diff(values.astype(float))
    if places.size > 100 * count or np.median(steps) * (count - 1) < 0.9 * steps.sum():
        raise InputError(f"{found}, and looks like a grey scan: most neighbours differ. {cure}")
    warn(f"{found}, and each was taken as a phase. Is it a grey scan? {cure}")


def _is_speckled(places: np.ndarray, count: int) -> bool:
    """Whether the voxels of most values mostly have neighbours of other values."""
    same, pairs = np.zeros(count), np.zeros(count)
    for axis in range(places.ndim):
        line = np.moveaxis(places, axis, 0)
        same += 2 * np.bincount(line[1:][line[1:] == line[:-1]], minlength=count)
        pairs += np.bincount(np.append(line[1:], line[:-1]), minlength=count)
    return bool(np.median(same / pairs) < 0.4)


def _warn_of_seams(regions: np.ndarray, mirror: Sequence[bool]) -> None:
    """In a periodic image the last slice leads to the first as each of the others to its next."""
    seams = []
    for axis, name in enumerate("xyz"):
        changes = np.moveaxis(regions != np.roll(regions, -1, axis), axis, 0)
        changes = changes.reshape(len(changes), -1).mean(axis=1)
        if not mirror[axis] and changes[-1] > 1.5 * changes[:-1].max(initial=0) + 0.02:
            seams.append(name)
    if seams:
        warn(
            f"The image does not look periodic in {', '.join(seams)}: its opposite faces differ "
            "more than any two neighbouring slices, which blocks pores and cuts the solid there. "
            "If it is a scan, set mirror to true."
        )
