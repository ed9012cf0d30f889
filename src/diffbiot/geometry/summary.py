"""What a cell is made of, for a person or a program to inspect."""

from collections import Counter
from typing import Any

import numpy as np

from diffbiot.geometry.cell import Cell, topology_of
from diffbiot.geometry.connectivity import has_voids, lattice_basis, neighbours, parts
from diffbiot.geometry.quality import element_volumes, jacobian_ratios, shape_qualities
from diffbiot.geometry.topology import Topology

FORMAT_VERSION = 1


def summarize(cell: Cell) -> dict[str, Any]:
    """Regions, lattice, periodicity, element quality and connectivity, ready for JSON."""
    topology, points, lattice = topology_of(cell), np.asarray(cell.points), np.asarray(cell.lattice)
    elements, volume = topology.elements, abs(float(np.linalg.det(lattice)))
    shares, voids = element_volumes(points, elements) / volume, has_voids(topology)
    jumps = neighbours(topology).jumps.reshape(-1, 3)
    gaps = points - points[topology.originals] - topology.shifts @ lattice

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
            "largest_gap": float(np.linalg.norm(gaps, axis=1).max()),
        },
        "jacobian_ratio": spread(jacobian_ratios(points, elements)),
        "shape_quality": spread(shape_qualities(points, elements)),
        "pores": None if voids else _phase(topology, topology.is_fluid, shares),
        "solid": _phase(topology, ~topology.is_fluid, shares),
    }


def summary_text(summary: dict[str, Any]) -> str:
    """A summary from `summarize`, as lines for a terminal."""
    periodicity, lattice = summary["periodicity"], np.array(summary["lattice"])
    pores = ["not meshed, so there is no permeability, and their connections are unknown"]
    rows = {
        "Mesh": [f"{summary['elements']:,} × {summary['element']}, {summary['points']:,} points"],
        "Lattice": [" ".join(f"{value:<12.6g}" for value in row) for row in lattice],
        "Volume": [f"{summary['volume']:.6g}"],
        "Periodicity": [
            "{:,}, {:,} and {:,} pairs of faces along the three periods".format(
                *periodicity["face_pairs"]
            ),
            f"{periodicity['copies']:,} points are periodic copies",
        ],
        "Regions": [_region_line(region) for region in summary["regions"]],
        "Porosity": [f"{summary['porosity']:.6g}"],
        "Jacobian ratio": [_quality_line(summary["jacobian_ratio"])],
        "Shape quality": [_quality_line(summary["shape_quality"])],
        "Pores": pores if summary["has_voids"] else _phase_lines(summary["pores"], lattice, True),
        "Solid": _phase_lines(summary["solid"], lattice, False),
    }
    return "\n".join(
        f"{'' if index else title:<16}{line}".rstrip()
        for title, lines in rows.items()
        for index, line in enumerate(lines)
    )


def _phase(topology: Topology, mask: np.ndarray, shares: np.ndarray) -> dict[str, Any]:
    found = parts(topology, mask)
    fractions = np.bincount(found.labels[mask], shares[mask], minlength=found.count)
    return {
        "directions": lattice_basis([row for rows in found.directions for row in rows]).tolist(),
        "parts": [
            {"volume_fraction": float(fractions[i]), "directions": found.directions[i].tolist()}
            for i in np.argsort(-fractions, kind="stable")
        ],
    }


def _region_line(region: dict[str, Any]) -> str:
    names = "".join(f" {name!r}" for name in region["names"])
    return (
        f"{region['number']}{names}: {'fluid' if region['fluid'] else 'solid'}, "
        f"{region['elements']:,} elements, {100 * region['volume_fraction']:.4g} % of the volume"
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
        way = _way(part["directions"], lattice)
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


def _way(directions: list[list[int]], lattice: np.ndarray) -> str:
    def name(direction: list[int]) -> str:
        axes = np.flatnonzero(direction @ lattice)
        return "xyz"[axes[0]] if len(axes) == 1 else "({}, {}, {})".format(*direction)

    if len(directions) == 3:
        return "in every direction"
    return f"along {' and '.join(map(name, directions))} only" if directions else ""
