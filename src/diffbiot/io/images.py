"""Reading an image, and the size of its voxels, from a file of any format."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Shaped

from diffbiot import checks
from diffbiot.errors import InputError, warn
from diffbiot.files import PathLike, existing
from diffbiot.io.formats import volume, vtk_legacy
from diffbiot.io.formats.volume import Volume

_TIFF_SUFFIXES = (".tif", ".tiff")
_ONE_ARRAY = {".npy": volume.read_npy}
_ONE_ARRAY |= dict.fromkeys([".mhd", ".mha"], volume.read_metaimage)
_ONE_ARRAY |= dict.fromkeys([".nrrd", ".nhdr"], volume.read_nrrd)
_NAMED_ARRAYS = {".npz": volume.read_npz, ".mat": volume.read_matlab}
_NAMED_ARRAYS |= dict.fromkeys([".h5", ".hdf5"], volume.read_hdf5)
_NAMED_ARRAYS |= dict.fromkeys([".vti", ".pvti", ".vtk"], volume.read_vtk)
_SUFFIXES = (*_TIFF_SUFFIXES, ".png", ".raw", *_ONE_ARRAY, *_NAMED_ARRAYS)


class Image(NamedTuple):
    """An image from a file, ready for `Voxels` or `cells.voxels`."""

    array: Shaped[np.ndarray, "x y *z"]
    voxel_size: tuple[float, ...]
    """A voxel's edge along each axis."""
    note: str | None
    """If the voxel size is the file's, a sentence that gives it and its unit."""


def is_image(path: Path) -> bool:
    """Whether a path names an image and not a mesh. A legacy VTK file may be either."""
    if path.is_file() and path.suffix.lower() == ".vtk":
        return vtk_legacy.is_image(path)
    return path.is_dir() or path.suffix.lower() in set(_SUFFIXES) - {".vtk"}


def read_image(
    path: PathLike,
    *,
    shape: Sequence[int] | None = None,
    dtype: str | None = None,
    threshold: float | None = None,
    region_array: str | None = None,
    axes: str | None = None,
    voxel_size: float | Sequence[float] | None = None,
) -> Image:
    """Read a scan or a picture. Options that are given win over what the file states.

    Args:
        path: A TIFF, PNG, raw, NumPy, VTK, MetaImage, NRRD, HDF5 or MATLAB file, or a folder of
            TIFFs.
        shape: For a `.raw` file, its voxels along x, y and z. By default those in its name.
        dtype: For a `.raw` file, the type of its values, as in `"uint16"`, or `">u2"` for
            big-endian. By default it is worked out from the file.
        threshold: Segment a grey scan: values under it become 0, the pores, and the others 1.
        region_array: The array to read, if the file has several.
        axes: What the stored indices run along, the fastest last. By default `zyx` for raw, VTK,
            MetaImage and NRRD files, and `xyz` for the others. In a single PNG or TIFF picture, x
            runs to the right and y upwards, unless this is `xy` or `yx`.
        voxel_size: A voxel's edge, or one for each axis. By default the file's, or else 1.

    Returns:
        The values as `array[x, y, z]` or `array[x, y]`, with the voxel size.
    """
    path = existing(path)
    is_pair = isinstance(axes, str) and axes.lower() in ("xy", "yx")
    axes = None if axes is None else checks.axes("axes", f"z{axes}" if is_pair else axes)
    threshold = None if threshold is None else checks.number("threshold", threshold)
    if shape is not None:
        shape = tuple(checks.whole("shape", n) for n in checks.array("shape", shape, (3,)).tolist())
    try:
        stored = _read(path, shape, dtype, region_array, axes)
        array = _checked(stored.array)
        if is_pair and array.ndim == 3:
            raise InputError("It has three dimensions, so axes must hold x, y and z once each.")
        if stored.is_picture and axes is None:
            array, axes = array[::-1], "yx"
        names = "xyz"[: array.ndim]
        stated = [axis for axis in axes or stored.axes if axis in names]
        order = [stated.index(axis) for axis in names]
        array = array.transpose(order)
        if shape not in (None, array.shape):
            raise InputError(
                f"The image has the shape {array.shape}, not {shape}. Leave shape out."
            )
        if threshold is not None:
            array = _segmented(array, threshold)
        if voxel_size is not None:
            return Image(array, tuple(checks.edges("voxel_size", voxel_size, array.ndim)), None)
        if stored.doubt:
            warn(f"{path}: {stored.doubt} Give the voxel size with --voxel-size or voxel_size.")
        if stored.spacing is None:
            return Image(array, (1.0,) * array.ndim, None)
        subject = "Give voxel_size: the one that the file states"
        spacing = checks.edges(subject, list(stored.spacing), array.ndim)
    except InputError as error:
        raise InputError(f"{path}: {error}") from error.__cause__
    edges = tuple(spacing[index] for index in order)
    is_turned = axes is None and (path.is_dir() or path.suffix.lower() in _TIFF_SUFFIXES)
    return Image(array, edges, _note(edges, stored.unit, is_turned))


def _read(
    path: Path, shape: tuple[int, ...] | None, dtype: str | None, name: str | None, axes: str | None
) -> Volume:
    suffix = ".tif" if path.is_dir() else path.suffix.lower()
    if suffix not in _SUFFIXES:
        raise InputError(f"An image must be a folder of TIFFs, or end in {', '.join(_SUFFIXES)}.")
    if dtype is not None and suffix != ".raw":
        raise InputError("dtype is only for .raw files. This one states its own type.")
    if name is not None and suffix not in _NAMED_ARRAYS:
        raise InputError("region_array chooses among named arrays, and this format has none.")
    try:
        if suffix == ".raw":
            return volume.read_raw(path, shape, axes or "zyx", _number_type(dtype))
        if suffix in _NAMED_ARRAYS:
            return _NAMED_ARRAYS[suffix](path, None if name is None else str(name))
        if suffix in _ONE_ARRAY:
            return _ONE_ARRAY[suffix](path)
        from diffbiot.io.formats import picture, tiff  # Their decoders take long to import.

        if suffix == ".png":
            return picture.read_png(path)
        return tiff.read_slices(path) if path.is_dir() else tiff.read_stack(path)
    except (InputError, Warning):
        raise
    except (PermissionError, MemoryError) as error:
        raise InputError(f"Cannot read the image: {error}.") from error
    # Each decoder fails on a broken file in its own way.
    except Exception as error:
        raise InputError(
            f"The image is empty, truncated or damaged ({error}). Copy or export it again."
        ) from error


def _number_type(name: str | None) -> np.dtype | None:
    try:
        if name is None or np.dtype(name).kind in "biuf":
            return None if name is None else np.dtype(name)
    except (TypeError, ValueError, SyntaxError):
        pass
    raise InputError(f"dtype must be a type of number, as in 'uint16' or '>u2', not {name!r}.")


def _checked(array: np.ndarray) -> np.ndarray:
    while array.ndim > 3 and 1 in array.shape:
        array = array.squeeze(axis=array.shape.index(1))
    if array.ndim not in (2, 3) or array.size == 0 or array.dtype.kind not in "biuf":
        raise InputError(
            "The image must be a two- or three-dimensional array of numbers, but it has the "
            f"shape {array.shape} and the type {array.dtype}."
        )
    return array.astype(array.dtype.newbyteorder("="), copy=not array.flags.writeable)


def _segmented(array: np.ndarray, threshold: float) -> np.ndarray:
    low, high = float(array.min()), float(array.max())
    if np.isnan(low):
        raise InputError("The image holds NaN, which is neither under nor over the threshold.")
    is_solid = array >= threshold
    if is_solid.all() or not is_solid.any():
        raise InputError(
            f"The threshold {threshold:g} leaves no {'pores' if is_solid.all() else 'solid'}: "
            f"the image's values run from {low:g} to {high:g}, and those under it are pores."
        )
    return is_solid.astype(np.uint8)


def stated_unit(image: Image) -> str | None:
    """The unit of the voxel size, if the file states one."""
    found = re.search(r"permeability is in (\S+)²", image.note or "")
    return found[1] if found else None


def _note(edges: tuple[float, ...], unit: str, is_turned: bool) -> str | None:
    if set(edges) == {1} and not unit:
        return None
    size = " × ".join(f"{edge:g}" for edge in edges)
    if unit:
        note = f"The file states voxels of {size} {unit}, so permeability is in {unit}²."
    else:
        note = f"The file states voxels of {size}, so permeability is in the square of their unit."
    return note + is_turned * " The pages run along x; with axes zyx they run along z."
