"""Reading a mesh file of any format, and making a cell of it."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from diffbiot.errors import InputError, MeshError, warn
from diffbiot.fem.precision import require_double_precision
from diffbiot.files import PathLike, existing
from diffbiot.geometry.arguments import (
    RegionKeys,
    as_keys,
    as_mesh,
    as_planar_lattice,
    listed,
    region_label,
)
from diffbiot.geometry.cell import Cell, topology_of
from diffbiot.geometry.connectivity import has_voids
from diffbiot.geometry.make import as_snap, cell_of_arrays, checked_cell
from diffbiot.io.formats import abaqus, gmsh, medit, vtk
from diffbiot.io.formats.raw import NO_NODE, NO_VOLUMES, UNUSED_MATERIAL, RawMesh, is_plane_mesh
from diffbiot.io.images import is_image
from diffbiot.io.regions import regions_of

_READERS = dict.fromkeys([".msh", ".msh2", ".msh4"], gmsh.read)
_READERS |= dict.fromkeys(vtk.SUFFIXES, vtk.read)
_READERS |= {".mesh": medit.read, ".meshb": medit.read, ".inp": abaqus.read}
_PACKED = {b"\x1f\x8b": "gzip", b"PK\3\4": "zip", b"BZh9": "bzip2", b"\xfd7zXZ": "xz"}
FORMAT_VERSION = 2
"""Version 2 adds `is_planar`. Other cells keep version 1, so that older programs read them."""


def read_cell(
    path: PathLike,
    *,
    fluid: RegionKeys | None = None,
    lattice: ArrayLike | None = None,
    region_array: str | None = None,
    snap: float | None = None,
) -> Cell:
    """Read a periodic cell from a Gmsh, VTK, VTU, Medit, Abaqus or XDMF file.

    Args:
        path: A mesh of tetrahedra or hexahedra, linear or quadratic; or of triangles and
            quadrilaterals in a plane of constant z, which gives a two-dimensional cell.
        fluid: The regions that are pores, by number or by name in any letter case. By default
            those that `write_cell` stored; in other files none, with a warning if there are
            several regions. `fluid=[]` says that all are solid.
        lattice: One period in each row, 3×3 or in two dimensions 2×2. By default the one that
            `write_cell` stored; in other files, the edges of the bounding box.
        region_array: The array that holds the regions, if several could.
        snap: For a nearly periodic mesh, how far a node may be from its partner's periodic image,
            as a fraction of the longest period. A warning says how far nodes were moved.

    Returns:
        The checked cell.
    """
    return cell_of_file(path, fluid=fluid, lattice=lattice, region_array=region_array, snap=snap)


def cell_of_file(
    path: PathLike,
    *,
    fluid: RegionKeys | None = None,
    lattice: ArrayLike | None = None,
    region_array: str | None = None,
    snap: float | None = None,
    is_paired: bool = True,
) -> Cell:
    """`read_cell`, with the `is_paired` of `checked_cell`."""
    require_double_precision()
    snap = as_snap(snap)
    with open_mesh(path, may_be_planar=True) as (mesh, header):
        is_layer = header is not None and header.is_planar
        if header is not None and lattice is None:
            lattice = header.lattice
        elif header is not None and lattice is not None and is_layer:
            lattice = np.vstack([as_planar_lattice(lattice)[:2], header.lattice[2]])
        if header is not None and region_array is None and "region" in mesh.labels:
            region_array = "region"
        # The stored fluid and names are those of the stored regions, not of another array.
        if header is not None and str(region_array or "region").lower() != "region":
            header = None
        keys = as_keys(fluid) if fluid is not None else header.fluid if header else []
        regions, names = regions_of(mesh, region_array, keys)
        names = header.names if header else names
        options: dict[str, Any] = {
            "fluid": keys,
            "names": names,
            "snap": snap,
            "is_paired": is_paired,
        }
        if mesh.element is None:
            cell = cell_of_arrays(
                mesh.points, _unpadded(mesh.elements), regions, lattice, **options
            )
        else:
            arrays = as_mesh(mesh.points, mesh.elements, mesh.element)
            cell = checked_cell(*arrays, regions, lattice=lattice, is_planar=is_layer, **options)
    if fluid is None and header is None:
        warn_of_no_fluid(cell)
    # A few spare nodes are reference points. A lost layer of elements leaves more, and no void.
    if looks_cut(mesh) and (_has_many_spare(mesh) or has_voids(topology_of(cell))):
        warn(
            f"{path} ends among its elements, and has nodes that none uses. That is right if its "
            "fluid elements were removed, but the file may also have been cut short."
        )
    return cell


def _unpadded(polygons: np.ndarray) -> Any:
    if (polygons != NO_NODE).all():
        return polygons
    return [[node for node in row if node != NO_NODE] for row in polygons.tolist()]


def _used_count(mesh: RawMesh) -> int:
    return len(np.unique(mesh.elements[mesh.elements != NO_NODE]))


def _has_many_spare(mesh: RawMesh) -> bool:
    used = _used_count(mesh)
    return len(mesh.points) - used > used ** (2 / 3 if mesh.element else 1 / 2) / 2


def warn_of_no_fluid(cell: Cell) -> None:
    """Point out a cell of several regions, none of which is the fluid."""
    present, names = np.unique(cell.regions).tolist(), topology_of(cell).names
    if len(present) > 1 and not cell.fluid:
        warn(
            f"No region is marked as fluid, so all {len(present)} are taken as solid: "
            f"{listed(region_label(number, names) for number in present)}. Name the pores with "
            "--fluid (in Python or a case file, fluid=[...]); fluid=[] says that there are none."
        )


class Header(NamedTuple):
    """What a file that diffbiot wrote holds besides the mesh, as one line of JSON."""

    lattice: list[list[float]]
    fluid: list[int]
    names: dict[str, int]
    is_planar: bool = False


def header_text(cell: Cell) -> str:
    lattice, names = np.asarray(cell.lattice).tolist(), topology_of(cell).names
    header = Header(lattice, list(cell.fluid), names, cell.is_planar)
    entries = {"format_version": FORMAT_VERSION} | header._asdict()
    if not header.is_planar:
        entries["format_version"] = 1
        del entries["is_planar"]
    # Escaped, a dollar in a name cannot end a section of a Gmsh file.
    return json.dumps(entries).replace("$", r"\u0024")


def _parse_header(text: str) -> Header:
    stored = json.loads(text)
    if stored["format_version"] not in range(1, FORMAT_VERSION + 1):
        raise MeshError(
            f"It has format version {stored['format_version']}, and this diffbiot reads up to "
            f"version {FORMAT_VERSION}. Upgrade diffbiot."
        )
    is_planar = stored.get("is_planar") is True
    return Header(stored["lattice"], list(stored["fluid"]), dict(stored["names"]), is_planar)


@contextmanager
def open_mesh(
    path: PathLike, *, may_be_planar: bool = False
) -> Iterator[tuple[RawMesh, Header | None]]:
    """Read a file and give its notes. Any `InputError` in the block gets the file's name."""
    path, mesh = existing(path), None
    try:
        mesh, header = _parse(path)
        if not mesh.element and not (may_be_planar and is_plane_mesh(mesh.points, mesh.elements)):
            raise MeshError(NO_VOLUMES)
        for note in mesh.notes:
            warn(note if note.startswith(UNUSED_MATERIAL) else f"{path}: {note}")
        yield mesh, header
    except InputError as error:
        hint = "\nThe file ends among its elements, so it may be truncated."
        is_cut = mesh is not None and (
            looks_cut(mesh) or (mesh.stops_in_a_line and isinstance(error, MeshError))
        )
        raise type(error)(f"{path}: {error}{hint * is_cut}") from error.__cause__


def looks_cut(mesh: RawMesh) -> bool:
    """Whether a file that states no counts may have lost some of its elements."""
    return mesh.may_be_cut and _used_count(mesh) < len(mesh.points)


def _parse(path: Path) -> tuple[RawMesh, Header | None]:
    suffix = path.suffix.lower()
    if suffix == ".stl":
        raise InputError(
            "An STL is only a surface. Sample its inside on a grid with --voxels 64 (in Python, "
            "voxelize)."
        )
    if suffix not in _READERS and path.is_file():
        raise InputError(
            f"The extension of a mesh file must be one of {', '.join(_READERS)}."
            + " This is an image: read it with read_image, for Voxels or cells.voxels."
            * is_image(path)
        )
    with reading(path):
        mesh = _READERS[suffix](path)
        return mesh, None if mesh.header is None else _parse_header(mesh.header)


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Refuse what no reader could read, and then word a reader's failure."""
    if not path.is_file():
        raise InputError("It is a folder or a device, not a mesh file.")
    if path.stat().st_size == 0:
        raise MeshError("The file is empty.")
    with damage_reported(path):
        _check_is_unpacked(path)
        yield


def _check_is_unpacked(path: Path) -> None:
    with path.open("rb") as file:
        start = file.read(64)
    for mark, name in _PACKED.items():
        if start.startswith(mark):
            raise MeshError(f"It is compressed with {name}. Unpack it first.")
    if start.startswith(b"version https://git-lfs"):
        raise MeshError("It is only a Git LFS pointer. Fetch the mesh with 'git lfs pull'.")


@contextmanager
def damage_reported(path: Path) -> Iterator[None]:
    """Word a reader's failure.

    A reader raises `MeshError` for a feature that diffbiot lacks. Any other error means that the
    file breaks the rules of its format.
    """
    try:
        yield
    except InputError:
        raise
    except PermissionError as error:
        raise InputError(f"Cannot read it: {error.strerror}.") from error
    except MemoryError as error:
        raise MeshError("Its stated sizes need more memory than this machine has.") from error
    except Exception as error:
        detail = f" ({error})" if str(error) else ""
        raise MeshError(
            f"The file is truncated, damaged or not a {path.suffix.lower()} mesh{detail}. "
            "Copy or export it again."
        ) from error
