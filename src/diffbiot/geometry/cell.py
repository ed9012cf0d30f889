"""The periodic cell."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float, Int

from diffbiot.display import Block, Displayed
from diffbiot.errors import InputError
from diffbiot.geometry.topology import Topology


class Cell(Displayed, eqx.Module):
    """A periodic mesh of solid and pores: a pytree whose leaves are `points` and `lattice`.

    Make one with `read_cell`, `make_cell` or a function of `diffbiot.cells`. Print it to see
    its regions, porosity, connections and element quality.
    """

    points: Float[Array, "point 3"]
    """Those on opposite faces are listed separately, whole periods apart."""
    lattice: Float[Array, "3 3"]
    """One period in each row."""
    _topology: Topology = eqx.field(static=True)

    @property
    def elements(self) -> Int[np.ndarray, "element node"]:
        """The points of each element, in VTK's order."""
        return self._topology.elements

    @property
    def regions(self) -> Int[np.ndarray, " element"]:
        """The region number of each element."""
        return self._topology.regions

    @property
    def fluid(self) -> tuple[int, ...]:
        """The regions that are pores."""
        return self._topology.fluid

    @property
    def volume(self) -> Float[Array, ""]:
        """The volume of one period."""
        first, second, third = self.lattice
        return jnp.abs(jnp.dot(first, jnp.cross(second, third)))

    def moved(self, points: ArrayLike, lattice: ArrayLike | None = None) -> "Cell":
        """The same mesh with new points and, if given, a new lattice.

        Paired points must still differ by whole periods; `Homogenizer` checks that.
        """
        lattice = self.lattice if lattice is None else lattice
        points, lattice = jnp.asarray(points, dtype=float), jnp.asarray(lattice, dtype=float)
        if points.shape != self.points.shape or lattice.shape != (3, 3):
            raise InputError(
                f"moved() needs points of shape {self.points.shape} and a 3×3 lattice, "
                f"not {points.shape} and {lattice.shape}. For a batch of shapes, use jax.vmap."
            )
        return Cell(points, lattice, self._topology)

    def _brief(self) -> str:
        shape = getattr(self.points, "shape", ())
        batch = f"a batch of {' × '.join(map(str, shape[:-2]))}, " if len(shape) > 2 else ""
        count, kind = len(self.elements), self._topology.element.name
        points = len(self._topology.originals)
        return f"Cell({batch}{count:,} × {kind}, {points:,} points, fluid={self.fluid})"

    def _blocks(self) -> list[Block]:
        from diffbiot.geometry.summary import cell_blocks  # It is built on this module.

        return cell_blocks(self)


def topology_of(cell: Cell) -> Topology:
    """The cell's fixed part, for use inside the package."""
    return cell._topology
