"""Writing the sensitivities on the pore wall as a surface for ParaView."""

from collections.abc import Iterable
from itertools import combinations_with_replacement
from pathlib import Path

import meshio
import numpy as np

from diffbiot.errors import InputError
from diffbiot.homogenize.formulas.wall import WallSensitivity
from diffbiot.homogenize.voigt import LABELS
from diffbiot.io.files import PathLike, writing

_FACE_OF_SIZE = {3: "triangle", 6: "triangle6", 4: "quad", 8: "quad8", 9: "quad9"}


def write_wall(wall: WallSensitivity, path: PathLike) -> None:
    """Write the result of `wall_sensitivity` to a `.vtu` file, which is replaced whole.

    Its cell data are `normal`, and a density for each distinct component: `stiffness_1111`,
    `stiffness_1122` and so on, and `permeability_11` and so on where the cell has one.
    """
    if not isinstance(wall, WallSensitivity):
        raise InputError(f"Expected the result of wall_sensitivity, not {type(wall).__name__}.")
    if Path(path).suffix.lower() != ".vtu":
        raise InputError(f"Cannot write the wall to {path}: use the extension .vtu.")
    components: dict[str, Iterable[str]] = {
        "stiffness": map("".join, combinations_with_replacement(LABELS, 2))
    }
    if wall.permeability is not None:
        components["permeability"] = LABELS
    data = {"normal": [wall.normals]} | {
        f"{name}_{label}": [getattr(wall, name)[:, *(int(digit) - 1 for digit in label)]]
        for name, labels in components.items()
        for label in labels
    }
    used, faces = np.unique(wall.faces, return_inverse=True)
    block = meshio.CellBlock(_FACE_OF_SIZE[wall.faces.shape[1]], faces.reshape(wall.faces.shape))
    mesh = meshio.Mesh(np.asarray(wall.cell.points)[used], [block], cell_data=data)  # pyright: ignore[reportArgumentType]
    with writing(path) as temporary:
        meshio.vtu.write(temporary, mesh)
