"""What a mesh or an image is made of, as data and as a table. `Cell` displays itself with this."""

from collections import Counter
from itertools import compress
from typing import Any

import numpy as np

from diffbiot.display import Block, Table, alert, cleaned
from diffbiot.geometry.connectivity import Parts, has_voids, lattice_basis, neighbours, parts
from diffbiot.geometry.elements import Points, element_volumes, jacobian_ratios, shape_qualities
from diffbiot.geometry.planar import section_qualities
from diffbiot.geometry.topology import Topology
from diffbiot.geometry.voxel_parts import voxel_parts
from diffbiot.geometry.voxels import FLUID, NAMES, Voxels

FORMAT_VERSION = 1
_MOST_DISPLAYED = 200_000
"""With more elements than this, a summary would keep a notebook waiting."""


def mesh_summary(topology: Topology, points: Points, lattice: np.ndarray) -> dict[str, Any]:
    """Regions, lattice, periodicity, element quality and connectivity, ready for JSON."""
    elements, volume = topology.elements, abs(float(np.linalg.det(lattice)))
    shares = element_volumes(topology.element, points, elements) / volume
    voids = has_voids(topology)
    jumps = neighbours(topology).jumps.reshape(-1, 3)

    if topology.is_planar:
        qualities = section_qualities(topology, points)
    else:
        qualities = shape_qualities(topology.element, points, elements)

    def spread(values: np.ndarray) -> dict[str, Any]:
        worst = int(values.argmin())
        return {
            "least": float(values[worst]),
            "median": float(np.median(values)),
            "worst_element": worst,
            "worst_place": points[elements[worst]].mean(axis=0).tolist(),
        }

    return {
        "format_version": FORMAT_VERSION,
        "element": topology.element.name,
        "is_planar": topology.is_planar,
        "elements": len(elements),
        "points": len(points),
        "lattice": lattice.tolist(),
        "volume": volume,
        "porosity": float(
            1 - shares[~topology.is_fluid].sum() if voids else shares[topology.is_fluid].sum()
        ),
        "has_voids": voids,
        "regions": [
            {
                "number": number,
                "names": [name for name, own in topology.names.items() if own == number],
                "fluid": number in topology.fluid,
                "elements": int((topology.regions == number).sum()),
                "volume_fraction": float(shares[topology.regions == number].sum()),
            }
            for number in np.unique(topology.regions).tolist()
        ],
        "periodicity": {
            "copies": int(topology.shifts.any(axis=1).sum()),
            "face_pairs": (np.count_nonzero(jumps, axis=0) // 2).tolist(),
            "largest_gap": _gap(topology, points, lattice),
        },
        "jacobian_ratio": spread(jacobian_ratios(topology.element, points, elements)),
        "shape_quality": spread(qualities),
        "pores": None if voids else _phase(topology, topology.is_fluid, shares),
        "solid": _phase(topology, ~topology.is_fluid, shares),
    }


def image_summary(image: Voxels) -> dict[str, Any]:
    """The keys of `mesh_summary` for the cell that an image and its mirror images make, and more.

    It builds no mesh. A part and its mirror images count as one.
    """
    regions, mirror, is_planar = image.regions, image.mirror, image.is_planar
    shape, copies = np.multiply(regions.shape, np.add(mirror, 1)), 2 ** sum(mirror)
    periods = image_lattice(image).diagonal()
    elements, points = int(shape.prod()), int((shape + 1).prod())
    counts, is_fluid = np.bincount(regions.ravel()), regions == FLUID
    sides = np.array(image.voxel_size[: 3 - is_planar])
    quality = float(len(sides) / np.sqrt((sides**2).sum() * (sides**-2).sum()))
    first = {"worst_element": 0, "worst_place": (periods / shape / 2).tolist()}

    def phase(mask: np.ndarray) -> dict[str, Any]:
        found = voxel_parts(mask, mirror)
        return _phase_of(found, np.bincount(found.labels[mask], minlength=found.count) / mask.size)

    return {
        "format_version": FORMAT_VERSION,
        "shape": list(regions.shape[: 3 - is_planar]),
        "voxel_size": sides.tolist(),
        "mirror": "".join(compress("xyz", mirror)),
        "element": "hexahedron",
        "is_planar": is_planar,
        "elements": elements,
        "points": points,
        "lattice": np.diag(periods).tolist(),
        "volume": float(periods.prod()),
        "porosity": float(is_fluid.mean()),
        "has_voids": False,
        "regions": [
            {
                "number": number,
                "names": [name for name, own in NAMES.items() if own == number],
                "fluid": number == FLUID,
                "elements": int(counts[number]) * copies,
                "volume_fraction": float(counts[number] / regions.size),
            }
            for number in np.flatnonzero(counts).tolist()
        ],
        "periodicity": {
            "copies": points - elements,
            "face_pairs": (elements // shape).tolist(),
            "largest_gap": 0.0,
        },
        "jacobian_ratio": {"least": 1.0, "median": 1.0} | first,
        "shape_quality": {"least": quality, "median": quality} | first,
        "pores": phase(is_fluid),
        "solid": phase(~is_fluid),
    }


def image_lattice(image: Voxels) -> np.ndarray:
    """That of the image's mesh, which holds the mirror images too."""
    periods = np.multiply(image.shape, image.voxel_size) * np.add(image.mirror, 1)
    return np.diag([*periods[:2], periods[:2].mean()] if image.is_planar else periods)


def summary_text(summary: dict[str, Any]) -> str:
    """A summary from `mesh_summary` or `image_summary`, as lines for a terminal."""
    return _table(summary).text()


def summary_blocks(
    topology: Topology, points: Points, lattice: np.ndarray, brief: str
) -> list[Block]:
    """The summary's table, or else the line `brief` and the reason why there is no table."""
    is_finite = np.isfinite(points).all() and np.isfinite(lattice).all()
    if (
        not is_finite
        or np.linalg.det(lattice) == 0
        or _gap(topology, points, lattice) > 1e-6 * np.abs(lattice).max()
    ):
        return [brief, "Its points and lattice are not a periodic shape, as in a gradient."]
    if len(topology.elements) > _MOST_DISPLAYED:
        return [brief, "It is too large to sum up at once: `diffbiot inspect` does that."]
    with np.errstate(all="ignore"):
        summary = mesh_summary(topology, points, lattice)
    is_valid = summary["jacobian_ratio"]["least"] > 0
    return [_table(summary), *[alert("Some elements are inverted or flat.")] * (not is_valid)]


def _gap(topology: Topology, points: Points, lattice: np.ndarray) -> float:
    """The most by which paired points fail to differ by whole periods."""
    gaps = points - points[topology.originals] - topology.shifts @ lattice
    return float(np.linalg.norm(gaps, axis=1).max())


def _table(summary: dict[str, Any]) -> Table:
    periodicity, lattice = summary["periodicity"], cleaned(summary["lattice"])
    pores = ["not meshed, so there is no permeability, and their connections are unknown"]
    rows = {
        "Mesh": [f"{summary['elements']:,} × {summary['element']}, {summary['points']:,} points"]
        + ["two-dimensional: one layer along z"] * summary["is_planar"],
        "Lattice": ["({:.6g}, {:.6g}, {:.6g})".format(*row + 0.0) for row in lattice],
        "Volume": [f"{summary['volume']:.6g}"],
        "Periodicity": [
            "{:,}, {:,} and {:,} pairs of faces along the three periods".format(
                *periodicity["face_pairs"]
            ),
            f"{periodicity['copies']:,} points are periodic copies",
        ],
        "Regions": [_region_line(region, "shape" in summary) for region in summary["regions"]],
        "Porosity": [f"{summary['porosity']:.6g}"],
        "Jacobian ratio": [_quality_line(summary["jacobian_ratio"])],
        "Shape quality": [_quality_line(summary["shape_quality"])],
        "Pores": pores if summary["has_voids"] else _phase_lines(summary["pores"], lattice, True),
        "Solid": _phase_lines(summary["solid"], lattice, False),
    }
    if "shape" in summary:
        of_mesh = ("Mesh", "Periodicity", "Jacobian ratio", "Shape quality")
        rows = {"Image": _image_lines(summary)} | {k: rows[k] for k in rows if k not in of_mesh}
    return Table(
        [["" if i else title, line] for title, own in rows.items() for i, line in enumerate(own)],
        words=2,
    )


def _phase(topology: Topology, mask: np.ndarray, shares: np.ndarray) -> dict[str, Any]:
    found = parts(topology, mask)
    return _phase_of(found, np.bincount(found.labels[mask], shares[mask], minlength=found.count))


def _phase_of(found: Parts, fractions: np.ndarray) -> dict[str, Any]:
    return {
        "directions": lattice_basis([row for rows in found.directions for row in rows]).tolist(),
        "parts": [
            {"volume_fraction": float(fractions[i]), "directions": found.directions[i].tolist()}
            for i in np.argsort(-fractions, kind="stable")
        ],
    }


def _image_lines(summary: dict[str, Any]) -> list[str]:
    shape, edges = (" × ".join(f"{x:g}" for x in summary[key]) for key in ("shape", "voxel_size"))
    axes = ", ".join(summary["mirror"])
    ends = f"mirrored in {axes}; a part and its mirror images count as one" if axes else None
    return [f"{shape} voxels of {edges}", ends or "taken as periodic"]


def _region_line(region: dict[str, Any], is_image: bool) -> str:
    names = "".join(f" {name!r}" for name in region["names"])
    count = "" if is_image else f"{region['elements']:,} elements, "
    return (
        f"{region['number']}{names}: {'fluid' if region['fluid'] else 'solid'}, "
        f"{count}{100 * region['volume_fraction']:.4g} % of the volume"
    )


def _quality_line(spread: dict[str, Any]) -> str:
    place = ", ".join(f"{value:.4g}" for value in spread["worst_place"])
    return (
        f"median {spread['median']:.3g}, least {spread['least']:.3g} "
        f"in element {spread['worst_element']} near ({place})"
    )


def _phase_lines(phase: dict[str, Any], lattice: np.ndarray, is_fluid: bool) -> list[str]:
    counts, fractions = Counter(), Counter()
    for part in phase["parts"]:
        way = _directions_text(part["directions"], lattice)
        if is_fluid:
            kind = f"network(s) open {way}" if way else "closed pore(s)"
        else:
            kind = f"piece(s) connected {way}" if way else "floating piece(s)"
        counts[kind] += 1
        fractions[kind] += part["volume_fraction"]
    lines = [
        f"{count} {kind.replace('(s)', 's' * (count > 1))}, "
        f"{100 * fractions[kind]:.4g} % of the volume"
        for kind, count in counts.items()
    ]
    return lines or ["none: no region is marked as fluid"]


def _directions_text(directions: list[list[int]], lattice: np.ndarray) -> str:
    def name(direction: list[int]) -> str:
        axes = np.flatnonzero(direction @ lattice)
        return "xyz"[axes[0]] if len(axes) == 1 else "({}, {}, {})".format(*direction)

    if len(directions) == 3:
        return "in every direction"
    return f"along {' and '.join(map(name, directions))} only" if directions else ""
