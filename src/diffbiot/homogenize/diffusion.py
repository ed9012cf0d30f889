"""Diffusion of a solute through the pores, past a solid that lets none through.

With a unit gradient of concentration g along each axis, the density

    (g_c + ∇χ_c) · (g_d + ∇χ_d)

over the pores gives W = |Y| D. The flux through unit total area is then −D₀ D ∇c, where D₀ is the
solute's diffusivity in the free fluid. Electric conduction through a brine obeys the same equation.
"""

from typing import Any

import numpy as np
from jaxtyping import Array, Bool, Float

from diffbiot.errors import InputError
from diffbiot.geometry.cell import Cell, topology_of
from diffbiot.geometry.connectivity import has_voids, parts
from diffbiot.homogenize.pores import percolating
from diffbiot.homogenize.problem import CellProblem
from diffbiot.homogenize.stationary import Sample


def can_diffuse(cell: Cell) -> bool:
    """Whether every pore has fluid elements."""
    return not has_voids(topology_of(cell))


class Diffusion(CellProblem):
    """The cell problem that gives `diffusivity`, and so `tortuosity` and `formation_factor`.

    Example:
        >>> homogenize = Homogenizer(cell, solid, problems=[Diffusion()])
        >>> homogenize(cell).diffusivity
    """

    loads = np.eye(3)
    """A unit gradient of concentration along each axis."""
    _is_odd = np.eye(3, dtype=bool)

    def elements(self, cell: Cell) -> Bool[np.ndarray, " element"]:
        """The pores that run from cell to cell. Closed ones carry nothing."""
        topology = topology_of(cell)
        if not can_diffuse(cell):
            raise InputError(
                "The diffusivity needs fluid elements in the pores, but this mesh leaves them "
                "empty. Mesh them too, and name their regions as fluid."
            )
        return percolating(topology, parts(topology, topology.is_fluid))

    @staticmethod
    def density(material: Array, a: Sample, b: Sample) -> Float[Array, ""]:
        """The product of the two cases' gradients of concentration."""
        return (a.load + a.gradient[0]) @ (b.load + b.gradient[0])

    def coefficients(self, energy: Array, porosity: Array) -> dict[str, Any]:
        """`diffusivity`, a 3×3 tensor with no unit."""
        return {"diffusivity": energy}
