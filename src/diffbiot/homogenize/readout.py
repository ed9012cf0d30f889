"""Biot's coefficients as tables to read."""

from typing import TYPE_CHECKING

import equinox as eqx
import jax
import numpy as np

from diffbiot.display import Block, Table, alert, cleaned, holds_numbers, number
from diffbiot.homogenize.derived import stiffness_floor
from diffbiot.homogenize.voigt import LABELS, to_voigt

if TYPE_CHECKING:
    from diffbiot.homogenize.biot import Biot

_NO_FLOW = "There is no permeability: the mesh has no fluid elements in its voids."


def coefficient_blocks(biot: "Biot") -> list[Block]:
    """Only the stored coefficients: `jax.jvp` gives a Biot too, from which nothing derives."""
    stored = [biot.stiffness, biot.coupling, biot.storage, biot.porosity]
    stored += [] if biot.permeability is None else [biot.permeability]
    if not holds_numbers(stored):
        return [eqx.tree_pformat(biot)]
    batch = np.shape(biot.storage)
    if any(np.shape(x) != batch + (3,) * n for x, n in zip(stored, (4, 2, 0, 0, 2), strict=False)):
        return [eqx.tree_pformat(biot)]  # a Jacobian, whose variables come last
    biot = jax.tree.map(np.asarray, biot)
    blocks = _of_batch(biot) if batch else _of_one(biot)
    return blocks + [_NO_FLOW] * (biot.permeability is None)


def ranges(batch: tuple[int, ...], entries: dict[str, np.ndarray]) -> list[Block]:
    """The spread of some numbers over a batch, without its failed members."""
    values = np.array([np.ravel(own) for own in entries.values()])
    failed = np.isnan(values).any(axis=0)
    title = f"A batch of {' × '.join(map(str, batch))}"
    title += f"; {failed.sum()} failed (NaN)." if failed.any() else "."
    if failed.all():
        return [title]
    spreads = np.quantile(values[:, ~failed], [0, 0.5, 1], axis=1).T
    rows = [[name, *map(number, own)] for name, own in zip(entries, spreads, strict=True)]
    return [title, Table(rows, ["", "least", "median", "greatest"])]


def _of_batch(biot: "Biot") -> list[Block]:
    pairs = [(int(label[0]) - 1, int(label[1]) - 1) for label in LABELS]
    entries = {"Porosity": biot.porosity, "Storage M": biot.storage}
    for label, (i, j) in zip(LABELS, pairs, strict=True):
        entries[f"Stiffness A{label}{label}"] = biot.stiffness[..., i, j, i, j]
    for title, tensor in (("Coupling B", biot.coupling), ("Permeability K", biot.permeability)):
        if tensor is not None:
            entries |= {f"{title}{LABELS[i]}": tensor[..., i, i] for i in range(3)}
    return ranges(biot.storage.shape, {name: np.asarray(own) for name, own in entries.items()})


def _of_one(biot: "Biot") -> list[Block]:
    def row(title: str, values: np.ndarray) -> list[str]:
        return [title, *map(number, values), *[""] * (6 - len(values))]

    stiffness, notes = to_voigt(cleaned(biot.stiffness)), []
    if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(biot)):
        notes.append(alert("The coefficients hold NaN or infinity, so their solve has failed."))
    else:
        moduli = np.abs(np.linalg.eigvalsh(to_voigt(np.asarray(biot.stiffness))))
        floor = stiffness_floor(moduli.max(), biot.coupling, biot.storage)
        stiffness = np.where(np.abs(stiffness) > floor, stiffness, 0)
        if moduli.min() <= floor:
            notes.append("The stiffness is singular: some strain meets no resistance.")
    rows = [row(f"Stiffness A, {label}", own) for label, own in zip(LABELS, stiffness, strict=True)]
    rows.append(row("Coupling B", to_voigt(cleaned(biot.coupling))))
    if biot.permeability is not None:
        rows.append(row("Permeability K", to_voigt(cleaned(biot.permeability))))
    scalars = f"porosity {number(float(biot.porosity))}, storage M {number(float(biot.storage))}"
    return [f"Biot coefficients, drained: {scalars}", Table(rows, ["", *LABELS]), *notes]
