"""What a mesh file that diffbiot wrote holds besides the mesh: one line of JSON."""

import json
from typing import NamedTuple

import numpy as np

from diffbiot.errors import MeshError
from diffbiot.geometry.cell import Cell, topology_of

FORMAT_VERSION = 1


class Header(NamedTuple):
    lattice: list[list[float]]
    fluid: list[int]
    names: dict[str, int]


def header_text(cell: Cell) -> str:
    header = Header(np.asarray(cell.lattice).tolist(), list(cell.fluid), topology_of(cell).names)
    # Escaped, a dollar in a name cannot end a section of a Gmsh file.
    return json.dumps({"format_version": FORMAT_VERSION} | header._asdict()).replace("$", r"\u0024")


def parse_header(text: str) -> Header:
    stored = json.loads(text)
    if stored["format_version"] != FORMAT_VERSION:
        raise MeshError(
            f"It has format version {stored['format_version']}, and this diffbiot reads version "
            f"{FORMAT_VERSION}. Upgrade diffbiot."
        )
    return Header(stored["lattice"], list(stored["fluid"]), dict(stored["names"]))
