"""The elastic cell problems: six unit strains, and a unit pore pressure.

With the macroscopic strain E and the pressure p of each case, the density

    (E_c + ∇ω_c) : D : (E_d + ∇ω_d) − p_c div ω_d − p_d div ω_c

over the solid gives W = |Y| [[A, C], [Cᵀ, −N]], where B = C + φ I and M = N + φ γ.
"""

from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from diffbiot.errors import InputError
from diffbiot.fem.domain import trace
from diffbiot.fem.space import Numbering
from diffbiot.geometry.cell import Cell, topology_of
from diffbiot.geometry.mirrors import Mirror, Sector
from diffbiot.geometry.topology import number_nodes
from diffbiot.homogenize.materials import Material
from diffbiot.homogenize.mixed import DisplacementPressure
from diffbiot.homogenize.problem import CellProblem, LagrangeDiscretization
from diffbiot.homogenize.stationary import Discretization, Sample
from diffbiot.homogenize.status import Status
from diffbiot.homogenize.voigt import LABELS, UNIT_STRAINS, from_voigt, to_voigt
from diffbiot.homogenize.volumetric import is_nearly_incompressible, keeps_its_shear, split

_STRAINS, _PRESSURE = slice(6), 6  # where each kind of load lies among the cases


class Elasticity(CellProblem):
    """Its field is the displacement ω of the solid."""

    materials: dict[int, Material]
    compressibility: Float[Array, ""]
    order: int = eqx.field(static=True)
    has_pores: bool = eqx.field(static=True)
    is_mixed: bool = eqx.field(static=True, default=False)
    """Whether the solid has a pressure for a second field, as in `mixed.py`."""

    loads = np.dstack([*UNIT_STRAINS, np.zeros((3, 3))]), np.eye(7)[_PRESSURE]
    components = 3
    _failure = Status.ELASTICITY_NOT_CONVERGED
    _is_odd = np.vstack([np.zeros((3, 3)), 1 - np.eye(3), np.zeros(3)]).astype(bool)  # the shears

    def material(self, region: int, is_fluid: bool) -> Float[Array, "3 3 3 3"]:
        matrix = self.materials[region].stiffness
        return from_voigt((matrix + matrix.T) / 2)

    @staticmethod
    def density(material: Float[Array, "3 3 3 3"], a: Sample, b: Sample) -> Float[Array, ""]:
        (strain_a, pressure_a), (strain_b, pressure_b) = a.load, b.load
        stress = jnp.tensordot(material, strain_b + b.gradient)
        work = jnp.tensordot(strain_a + a.gradient, stress - pressure_b * np.eye(3))
        return work + pressure_b * trace(strain_a) - pressure_a * trace(b.gradient)

    def coefficients(self, energy: Array, porosity: Array) -> dict[str, Any]:
        coupling = from_voigt(energy[_PRESSURE, _STRAINS]) + porosity * np.eye(3)
        storage = porosity * self.compressibility - energy[_PRESSURE, _PRESSURE]
        return {
            "stiffness": from_voigt(energy[_STRAINS, _STRAINS]),
            "coupling": coupling if self.has_pores else jnp.zeros((3, 3)),
            "storage": storage if self.has_pores else jnp.zeros(()),
        }

    def _is_valid(self) -> Array:
        return jnp.isfinite(self.compressibility) & (self.compressibility >= 0)

    def _allows(self, mirror: Mirror) -> bool:
        is_odd = self._is_odd[_STRAINS, mirror.axis]
        matrices = (np.abs(material.stiffness) for material in self.materials.values())
        return all(m[is_odd][:, ~is_odd].max() <= 1e-13 * m.diagonal().min() for m in matrices)

    def _needs_pressure(self) -> bool:
        """Linear displacements have no stable pressure of a lower order, so they get none."""
        return self.order == 2 and any(map(is_nearly_incompressible, self._moduli().values()))

    def _moduli(self) -> dict[int, Float[np.ndarray, "3 3 3 3"]]:
        return {r: from_voigt(np.asarray(m.stiffness)) for r, m in self.materials.items()}

    def _discretize(self, cell: Cell, sector: Sector) -> Discretization:
        topology = topology_of(cell)
        solid, element = ~topology.is_fluid, topology.element.of_order(self.order)
        numbering = Numbering.of(element, number_nodes(topology, element)[solid])
        numbering = sector.cut(numbering, solid, self._is_odd, self.components)
        if not self.is_mixed:
            return LagrangeDiscretization(self, cell, solid & sector.elements, numbering)

        linear, regions = element.of_order(1), np.unique(topology.regions, return_inverse=True)[1]
        labels = number_nodes(topology, linear) * (regions.max() + 1) + regions[:, None]
        pressures = sector.cut(Numbering.of(linear, labels[solid]), solid, self._is_odd, 1)
        retained = replace(self, materials={r: _retained(r, d) for r, d in self._moduli().items()})
        displacement = LagrangeDiscretization(retained, cell, solid & sector.elements, numbering)
        return DisplacementPressure(displacement, numbering, pressures)

    def _point_fields(self, fields: list[np.ndarray]) -> dict[str, np.ndarray]:
        """Under the strain e and the pore pressure p, the solid moves by the sum of e·y,
        e_m corrector_m and p corrector_pressure, with engineering shears in e_m."""
        named = {f"corrector_{label}": fields[0][..., c] for c, label in enumerate(LABELS)}
        # The load of that case pulls on the pore wall, where a pressure pushes.
        return named | {"corrector_pressure": -fields[0][..., _PRESSURE]}


def _retained(region: int, moduli: Float[np.ndarray, "3 3 3 3"]) -> Material:
    if not keeps_its_shear(moduli):
        raise InputError(
            f"The solid of region {region} is so nearly incompressible that rounding hides its "
            "shear modulus. Give a Poisson's ratio of at most 0.4999999999."
        )
    return Material(jax.device_put(to_voigt(split(moduli).retained)))
