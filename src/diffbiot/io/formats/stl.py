"""Reading the triangles of an STL file, binary or text."""

import re
from pathlib import Path

import numpy as np
from jaxtyping import Float

from diffbiot.errors import MeshError
from diffbiot.files import plain_bytes
from diffbiot.io.formats.raw import parse_numbers

FACET = np.dtype([("normal", "<f4", 3), ("corners", "<f4", (3, 3)), ("attribute", "<u2")])
_HEADER = 84
_START = rb"outer\s+loop"
_LOOP = _START + rb"\s+vertex((?:\s+\S+){3})" * 3 + rb"\s+end\s?loop"


def read(path: Path) -> Float[np.ndarray, "triangle 3 3"]:
    """The corners of each triangle. The stored normals are not used."""
    content = path.read_bytes()
    stated = int.from_bytes(content[_HEADER - 4 : _HEADER], "little")
    whole, spare = divmod(len(content) - _HEADER, FACET.itemsize)
    # A binary file may begin with "solid" too, have padding at its end, or leave its count at 0.
    if whole > 0 and (stated == whole or (stated == spare == 0)):
        corners = np.frombuffer(content, FACET, whole, _HEADER)["corners"].astype(float)
    elif count := len(re.findall(_START, text := _text(path))):
        loops = re.findall(_LOOP, text)
        if len(loops) < count:
            raise ValueError(f"{count - len(loops)} facet(s) do not have three whole vertices")
        words = b" ".join(map(b" ".join, loops)).decode("latin-1")
        words = re.sub(r",(?=\s|$)", "", words) if "." in words else words.replace(",", ".")
        corners = parse_numbers(words).reshape(-1, 3, 3)
    elif stated and b"\0" in content:
        raise ValueError(f"it states {stated:,} triangles and holds {max(whole, 0):,}")
    else:
        raise MeshError("It has no triangles.")
    if not np.isfinite(corners).all():
        raise MeshError("Some of its coordinates are NaN or infinite. Export it again.")
    return corners


def _text(path: Path) -> bytes:
    return plain_bytes(path).replace("\N{NO-BREAK SPACE}".encode(), b" ").lower()
