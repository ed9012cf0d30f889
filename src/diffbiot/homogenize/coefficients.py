"""Biot's coefficients as JSON and as a table. All of it is NumPy, so nothing is compiled."""

import json
import math
import re
from typing import Any

import jax
import numpy as np

from diffbiot.display import Table
from diffbiot.geometry import sizes
from diffbiot.homogenize.biot import Biot, title_of
from diffbiot.homogenize.derived import is_singular
from diffbiot.homogenize.quantities import QUANTITIES, Measure
from diffbiot.homogenize.voigt import LABELS, from_voigt, to_voigt
from diffbiot.io.stl import in_metres

VERSION = 1
_ENGINEERING = np.array([1, 1, 1, 2, 2, 2])
_MILLIDARCY = 9.869233e-16  # m²
_ROWS = {
    "porosity": "Porosity",
    "stiffness": "Drained stiffness A",
    "coupling": "Biot coupling B",
    "storage": "Storage M",
    "biot_modulus": "Biot modulus 1/M",
    "permeability": "Permeability K",
    "young_modulus": "Young's moduli x, y, z",
    "shear_modulus": "Shear moduli yz, xz, xy",
    "poisson_ratio": "Poisson's ratios yz, xz, xy",
    "bulk_modulus": "Drained bulk modulus",
    "undrained_bulk_modulus": "Undrained bulk modulus",
    "undrained_compliance": "Undrained compliance",
    "skempton": "Skempton tensor",
    "skempton_coefficient": "Skempton coefficient",
}
_OF_DIFFUSION = {"tortuosity": "Tortuosity x, y, z", "formation_factor": "Formation factor x, y, z"}
NO_DIFFUSION = dict.fromkeys(("diffusivity", *_OF_DIFFUSION))
"""What a record holds if those were asked for, but the pores have no fluid elements."""
_EXTRA = "extra"
"""The key that lists which of a record's keys are the coefficients of added cell problems."""


def to_record(biot: Biot) -> dict[str, Any]:
    """The coefficients in Voigt's order, and what follows from them; None where nothing does."""
    biot = jax.tree.map(np.asarray, biot)
    singular = is_singular(biot.stiffness, biot.coupling, biot.storage)

    def entry(name: str) -> Any:
        quantity = QUANTITIES[name]
        if quantity.needs_inverse and singular:
            return None
        if name == "permeability":
            return biot.permeability
        if not quantity.is_tensor:
            values = Measure.of(name).values(biot)
            return values if quantity.rank else values[0]
        matrix = to_voigt(quantity.formula(biot))
        return matrix * np.outer(_ENGINEERING, _ENGINEERING) if "compliance" in name else matrix

    with np.errstate(divide="ignore"):
        record = {name: entry(name) for name in _ROWS} | biot.extra
    if biot.extra.get("diffusivity") is not None:
        record |= {name: getattr(biot, name) for name in _OF_DIFFUSION}
    return plain(record | ({_EXTRA: list(biot.extra)} if biot.extra else {}))


def in_millidarcy(biot: Biot, unit: str) -> dict[str, Any]:
    """A further key of a record, for lengths in this unit."""
    if biot.permeability is None:
        return {}
    factor = in_metres(unit) ** 2 / _MILLIDARCY
    return {"permeability_millidarcy": plain(np.asarray(biot.permeability) * factor)}


def from_record(record: dict[str, Any]) -> Biot:
    def array(name: str, *shape: int) -> np.ndarray:
        return np.array(record[name], dtype=float).reshape(shape)

    biot = (
        from_voigt(array("stiffness", 6, 6)),
        from_voigt(array("coupling", 6)),
        array("storage"),
        None if record["permeability"] is None else array("permeability", 3, 3),
        array("porosity"),
    )
    extra = {name: np.array(record[name], dtype=float) for name in record.get(_EXTRA, ())}
    return Biot(*jax.device_put(biot), extra=jax.device_put(extra))  # pyright: ignore


def plain(value: Any) -> Any:
    """Lists and numbers in place of arrays, and None in place of NaN and infinity."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: plain(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [plain(entry) for entry in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def json_text(value: Any) -> str:
    """Strict JSON, with each row of numbers on one line."""
    text = json.dumps(plain(value), indent=2, allow_nan=False)
    # A string holds no raw line break, so none can match.
    return re.sub(r"\[\n([\s\d.,e+-]+)\]", lambda row: f"[{' '.join(row[1].split())}]", text)


def table_text(record: dict[str, Any]) -> str:
    """A record from `to_record`, as lines for a terminal."""
    absent = {
        "permeability": "not computed: the mesh has no fluid elements in its voids",
        "diffusivity": "not computed, for the same reason",
        "biot_modulus": "infinite: nothing is stored",
    } | dict.fromkeys(sizes.NAMES, "none")
    if record.get("pore_size") is not None:
        absent["throat_size"] = "none: no way through the pores was found"
    titles = (
        _ROWS
        | {"permeability_millidarcy": "K in millidarcy"}
        | {name: title_of(name) for name in (*record.get(_EXTRA, ()), "diffusivity")}
        | _OF_DIFFUSION
        | sizes.TITLES
    )
    rows, lines = [], []
    for name, title in titles.items():
        if record.get(name) is not None:
            for index, row in enumerate(_rows(record[name])):
                rows.append(["" if index else title, *row, *[""] * (6 - len(row))])
        elif name in absent and name in record:
            rows.append([f"{title}: {absent[name]}"])
    if record["bulk_modulus"] is None:
        lines.append(
            "\nThe drained stiffness is singular: the solid is in loose pieces, or does not span "
            "the cell.\nCompliances, moduli and Skempton's tensor need its inverse: there are none."
        )
    note = f"Order {', '.join(LABELS)}, with engineering shear strains, in the input's units."
    return "\n".join([Table(rows).text(), *lines, "", note])


def _rows(values: Any) -> list[list[str]]:
    """Entries under the solver's accuracy, next to the largest, are shown as 0."""
    matrix = np.nan_to_num(np.atleast_2d(np.array(values, dtype=float)), nan=np.inf, posinf=np.inf)
    largest = np.abs(matrix[np.isfinite(matrix)]).max(initial=0)
    matrix = np.where(np.abs(matrix) <= 1e-10 * largest, 0.0, matrix)
    rows = matrix.reshape(-1, matrix.shape[-1])
    return [[f"{x:.6g}" for x in row[i : i + 6]] for row in rows for i in range(0, len(row), 6)]
