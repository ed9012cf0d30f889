"""Writing the solid for printing, as STL or 3MF."""

import zipfile
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from jaxtyping import Float, Int

from diffbiot import checks
from diffbiot.errors import InputError, warn
from diffbiot.files import PathLike, writing
from diffbiot.geometry.cell import Cell, topology_of
from diffbiot.geometry.connectivity import components
from diffbiot.geometry.surface import surface
from diffbiot.io.formats.stl import FACET

Vertices = Float[np.ndarray, "vertex 3"]
Triangles = Int[np.ndarray, "triangle 3"]

SUFFIXES = (".stl", ".3mf")
_MILLIMETRES = {"m": 1e3, "cm": 10.0, "mm": 1.0, "um": 1e-3, "nm": 1e-6, "in": 25.4, "ft": 304.8}
_UNIT_WORDS = {"metre": "m", "centimetre": "cm", "millimetre": "mm", "micrometre": "um"}
_UNIT_WORDS |= {"nanometre": "nm", "micron": "um", "µm": "um", "μm": "um"}
_UNIT_WORDS |= {"inch": "in", "inche": "in", "foot": "ft", "feet": "ft"}
_SPECK, _HUGE = 0.5, 999.0  # In millimetres. A unit cell is neither, unless it is in metres.

_XML = '<?xml version="1.0" encoding="UTF-8"?>\n'
_OPC, _3MF = "http://schemas.openxmlformats.org/package/2006", "http://schemas.microsoft.com"
_MODEL = "3D/3dmodel.model"
_PACKAGE = {
    "[Content_Types].xml": f'<Types xmlns="{_OPC}/content-types"><Default Extension="rels" '
    'ContentType="application/vnd.openxmlformats-package.relationships+xml"/><Default '
    'Extension="model" ContentType="application/vnd.ms-package.3dmanufacturing-3dmodel+xml"/>'
    "</Types>",
    "_rels/.rels": f'<Relationships xmlns="{_OPC}/relationships"><Relationship Id="model" '
    f'Target="/{_MODEL}" Type="{_3MF}/3dmanufacturing/2013/01/3dmodel"/></Relationships>',
}
_ROWS_AT_ONCE = 50_000


def as_unit(unit: object) -> str:
    """The symbol of a unit of length, from that or from its name."""
    word = unit.strip().lower() if isinstance(unit, str) else ""
    word = _UNIT_WORDS.get(word.replace("meter", "metre").removesuffix("s"), word)
    if word not in _MILLIMETRES:
        raise InputError(f"unit must be one of {', '.join(_MILLIMETRES)}, not {unit!r}.")
    return word


def in_metres(unit: object) -> float:
    return _MILLIMETRES[as_unit(unit)] / 1e3


def write_solid(
    cell: Cell,
    path: PathLike,
    *,
    tiles: Sequence[int] = (1, 1, 1),
    size: float | None = None,
    unit: str | None = None,
) -> None:
    """The options are those of `write_cell`. Curved faces are subdivided."""
    size = None if size is None else checks.positive("size", size)
    unit = None if unit is None else as_unit(unit)
    solid = surface(cell, ~topology_of(cell).is_fluid, tiles=tiles)
    points = solid.points - solid.points.min(axis=0)
    if size is not None:
        points *= size / np.cbrt(abs(np.linalg.det(np.asarray(cell.lattice))))
    write_triangles(points, solid.triangles, path, unit=unit)


def write_triangles(
    points: Vertices, triangles: Triangles, path: PathLike, *, unit: str | None = None
) -> None:
    """Write a closed surface in millimetres, as 3MF or else binary STL. `unit` is the points'."""
    points = points * _MILLIMETRES["mm" if unit is None else as_unit(unit)]
    is_3mf = Path(path).suffix.lower() == ".3mf"
    with writing(path) as temporary:
        if is_3mf:
            _write_3mf(*_manifold(points, triangles), temporary)
        else:
            _write_stl(points, triangles, temporary)
    _warn_of_size(float(np.ptp(points, axis=0).max()), unit)
    if not is_3mf and (pinched := int(_is_repeat(triangles).sum()) // 2):
        warn(
            f"The solid touches itself along {pinched} edge(s) only, as diagonal voxels do. "
            f"{path} is closed, but a slicer may call those edges non-manifold. A .3mf file "
            "keeps their sides apart."
        )


def _warn_of_size(across: float, unit: str | None) -> None:
    if _SPECK <= across <= _HUGE:
        return
    seen = f"A slicer will show the solid {across:.3g} mm across, " + (
        "as a speck." if across < _SPECK else "too large for most printers."
    )
    if unit is not None:
        warn(f"{seen} Its lengths, and any size, were taken in {unit}. Check unit, size and tiles.")
        return
    likely = "m" if across < _SPECK else "um"
    warn(
        f'{seen} Say what unit the lengths are in, as in unit="{likely}": an argument of '
        f"write_cell or save_result, a key of a case's [stl] table, or --unit {likely}. A cell "
        "can also be scaled with size."
    )


def _write_stl(points: Vertices, triangles: Triangles, path: Path) -> None:
    corners = points[triangles]
    normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
    facets = np.zeros(len(corners), dtype=FACET)
    facets["normal"] = normals / np.linalg.norm(normals, axis=1, keepdims=True)
    facets["corners"] = corners
    with path.open("wb") as file:
        file.write(b"diffbiot".ljust(80) + len(facets).to_bytes(4, "little"))
        file.write(facets.data)


def _write_3mf(points: Vertices, triangles: Triangles, path: Path) -> None:
    lists = {
        "vertices": ('<vertex x="%.9g" y="%.9g" z="%.9g"/>\n', points),
        "triangles": ('<triangle v1="%d" v2="%d" v3="%d"/>\n', triangles),
    }
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED, compresslevel=3) as package:
        for name, text in _PACKAGE.items():
            with package.open(name, "w") as file:
                file.write(f"{_XML}{text}".encode())
        with package.open(_MODEL, "w") as file:
            file.write(
                f'{_XML}<model unit="millimeter" xmlns="{_3MF}/3dmanufacturing/core/2015/02">\n'
                '<metadata name="Application">diffbiot</metadata>\n'
                '<resources><object id="1" name="solid" type="model"><mesh>\n'.encode()
            )
            for tag, (line, rows) in lists.items():
                file.write(f"<{tag}>\n".encode())
                for some in np.array_split(rows, 1 + len(rows) // _ROWS_AT_ONCE):
                    file.write((line * len(some) % tuple(some.ravel().tolist())).encode())
                file.write(f"</{tag}>\n".encode())
            file.write(b'</mesh></object></resources><build><item objectid="1"/></build></model>')


def _is_repeat(triangles: Triangles) -> np.ndarray:
    """For each side of each triangle, whether an earlier one joins the same vertices that way."""
    sides = triangles * (triangles.max() + 1) + np.roll(triangles, -1, axis=1)
    is_repeat = np.ones(sides.size, dtype=bool)
    is_repeat[np.unique(sides, return_index=True)[1]] = False
    return is_repeat


def _manifold(points: Vertices, triangles: Triangles) -> tuple[Vertices, Triangles]:
    """The same surface with two triangles at each edge and one fan at each vertex, as 3MF demands.

    Where the solid touches itself, each side gets vertices of its own.
    """
    mates, corners = _mates(points, triangles), np.arange(triangles.size)
    following = np.roll(corners.reshape(-1, 3), -1, axis=1).ravel()
    fans = components(len(corners), corners, following[mates])
    points = points[triangles.ravel()[np.unique(fans, return_index=True)[1]]]
    triangles = fans.reshape(-1, 3).astype(np.int64)

    # Two edges still join the same vertices if the solid closes round both ends. One is halved.
    is_split = _is_repeat(triangles)
    is_split |= is_split[mates]
    if not is_split.any():
        return points, triangles
    is_cut = is_split.reshape(-1, 3).any(axis=1)
    sides = np.flatnonzero(np.repeat(is_cut, 3))
    starts, ends, split = fans[sides], fans[following[sides]], is_split[sides]
    centres = len(points) + np.arange(len(sides)) // 3
    edges, middles = np.unique(np.minimum(sides, mates[sides])[split], return_inverse=True)
    middles = middles + centres[-1] + 1
    added = [points[triangles[is_cut]], points[fans[np.column_stack([edges, following[edges]])]]]
    parts = [
        triangles[~is_cut],
        np.column_stack([starts, ends, centres])[~split],
        np.column_stack([starts[split], middles, centres[split]]),
        np.column_stack([middles, ends[split], centres[split]]),
    ]
    return np.vstack([points, *(each.mean(axis=1) for each in added)]), np.vstack(parts)


def _mates(points: Vertices, triangles: Triangles) -> Int[np.ndarray, " side"]:
    """For each side of each triangle, the side that bounds the same wedge of solid."""
    starts, ends, tips = (np.roll(triangles, -step, axis=1).ravel() for step in range(3))
    low, high = np.minimum(starts, ends), np.maximum(starts, ends)
    _, first, edges, counts = np.unique(low * len(points) + high, True, True, True)
    shared, angles = np.flatnonzero(counts[edges] > 2), np.zeros(len(edges))
    axes = points[high[shared]] - points[low[shared]]
    axes /= np.linalg.norm(axes, axis=1, keepdims=True)
    zero, own = (
        np.cross(axes, points[tips[sides]] - points[low[shared]])
        for sides in (first[edges[shared]], shared)
    )
    angles[shared] = np.arctan2(np.vecdot(np.cross(zero, own), axes), np.vecdot(zero, own))
    order = np.lexsort((angles, edges))
    is_up = (starts < ends)[order]
    up, down = order[is_up], order[~is_up]
    # About an edge, the solid lies just before each triangle that runs up it.
    pairs, offsets = counts[edges[up]] // 2, (np.cumsum(counts) - counts)[edges[up]]
    down = down[offsets // 2 + (np.arange(len(up)) - offsets // 2 - is_up[offsets]) % pairs]
    mates = np.empty(len(edges), dtype=np.int64)
    mates[up], mates[down] = down, up
    return mates
