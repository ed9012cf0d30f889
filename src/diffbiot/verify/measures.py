"""The sizes and the measures of local fields that a gradient check includes."""

from collections.abc import Collection
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from diffbiot.errors import DiffbiotError, InputError
from diffbiot.geometry.cell import Cell
from diffbiot.geometry.sizes import NAMES, sizes
from diffbiot.homogenize.biot import Biot
from diffbiot.homogenize.homogenizer import Homogenizer
from diffbiot.homogenize.measures import Field
from diffbiot.homogenize.needs import solve_with_fields
from diffbiot.verify.motions import advanced
from diffbiot.verify.taylor import random_generator

Arrays = dict[str, np.ndarray]
Loads = dict[str, dict[str, np.ndarray]]
"""For `solid` and `fluid`, the arguments of the methods of `Fields`."""

_NEGLIGIBLE = 1e-8


class Measures:
    """Those that a cell has, in their smooth forms, and under random loads that it can carry.

    Args:
        cell: Any shape of the mesh.
        biot: Its coefficients.
        scales: Those of the coefficients that it has, from `natural_scales`.
        seed: Of the loads.
        notes: Learns what is left out.
    """

    def __init__(
        self, cell: Cell, biot: Biot, scales: dict[str, float], seed: int, notes: list[str]
    ) -> None:
        notes.append(
            "Sizes and local fields have no hand-derived formulas, so their rows compare central "
            "differences with reverse mode. Sizes and peaks are in their smooth forms."
        )
        self.sizes = [name for name in NAMES if _has_size(cell, name, notes)]
        self.loads = _loads(biot, scales, random_generator(seed), notes)

    def values(self, homogenize: Homogenizer, cell: Cell, state: Any) -> Arrays | None:
        """None if the cell cannot be solved or measured."""
        try:
            found = _sizes(cell, self.sizes) | _local(homogenize, cell, state, self.loads)
        except DiffbiotError:
            return None
        found = jax.device_get(found)
        return found if np.isfinite(list(found.values())).all() else None

    def along(
        self, homogenize: Homogenizer, cell: Cell, motion: Cell, state: Any
    ) -> tuple[Arrays, Arrays]:
        """The values, and their slopes along a motion."""
        values = _sizes(cell, self.sizes) | _local(homogenize, cell, state, self.loads)
        slopes = jax.jacrev(lambda step: _sizes(advanced(cell, motion, step), self.sizes))(0.0)
        slopes |= _local_slopes(homogenize, cell, motion, state, self.loads)
        return {name: np.asarray(value) for name, value in values.items()}, jax.device_get(slopes)


def _has_size(cell: Cell, name: str, notes: list[str]) -> bool:
    try:
        if getattr(sizes(cell, smooth=True), name):
            return True
        notes.append(f"The cell has no {name}.")
    except InputError as error:
        notes.append(f"{name} is left out. {error}")
    return False


def _sizes(cell: Cell, names: Collection[str]) -> dict[str, Array]:
    measured = sizes(cell, smooth=True)
    return {name: getattr(measured, name) for name in names}


def _loads(
    biot: Biot, scales: dict[str, float], generator: np.random.Generator, notes: list[str]
) -> Loads:
    """A stress or a flux also tests the inverse of A or K, but needs one on every moved cell."""
    tensor, vector, loads = generator.uniform(-1, 1, (3, 3)), generator.uniform(0.5, 1, 3), {}
    tensor = np.eye(3) + (tensor + tensor.T) / 4
    if "undrained_compliance" in scales:
        loads["solid"] = {"stress": tensor, "pressure": np.array(0.3)}
    elif np.linalg.norm(np.ravel(biot.stiffness)) > _NEGLIGIBLE * scales["stiffness"]:
        loads["solid"] = {"strain": tensor / scales["stiffness"], "pressure": np.array(0.3)}
    else:
        notes.append("The stress is left out: the solid is in loose grains, which bear no load.")
    if scales.get("permeability"):
        is_open = np.linalg.eigvalsh(np.asarray(biot.permeability))[0] > (
            _NEGLIGIBLE * scales["permeability"]
        )
        loads["fluid"] = {"flux" if is_open else "pressure_gradient": vector}
    else:
        notes.append("The flow is left out: no fluid elements lead through the cell.")
    return loads


@eqx.filter_jit
def _local(homogenize: Homogenizer, cell: Cell, state: Any, loads: Loads) -> dict[str, Array]:
    if not loads:
        return {}
    fields, found = solve_with_fields(homogenize, cell, state=state)[1], {}
    if solid := loads.get("solid"):
        found |= _statistics(fields.von_mises(**solid))
        found["tensile_stress_max"] = fields.tensile_stress(**solid).max(smooth=True)
    if fluid := loads.get("fluid"):
        found |= _statistics(fields.wall_shear(**fluid))
        found["speed_norm"] = fields.speed(**fluid).norm(8)
    return found


def _statistics(field: Field) -> dict[str, Array]:
    found = {"mean": field.mean(), "norm": field.norm(8), "max": field.max(smooth=True)}
    found["fraction"] = field.fraction(found["mean"], width=0.5)
    return {f"{field.name}_{statistic}": value for statistic, value in found.items()}


@eqx.filter_jit
def _local_slopes(
    homogenize: Homogenizer, cell: Cell, motion: Cell, state: Any, loads: Loads
) -> dict[str, Array]:
    """By one adjoint solve after another, as an optimizer finds them."""
    if not loads:
        return {}
    values, pull = jax.vjp(
        lambda step: _local(homogenize, advanced(cell, motion, step), state, loads), 0.0
    )
    (slopes,) = jax.lax.map(pull, dict(zip(values, jnp.eye(len(values)), strict=True)))
    return dict(zip(values, slopes, strict=True))
