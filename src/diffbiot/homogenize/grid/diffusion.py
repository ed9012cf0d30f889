"""Diffusion through the pores of an image, by finite volumes on the staggered grid.

Pores exchange solute through the faces of voxels alone, as they do fluid.
"""

from collections.abc import Callable
from math import prod
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from diffbiot.geometry.voxels import Voxels
from diffbiot.homogenize.grid.minimum import Case, Minimization, State
from diffbiot.homogenize.grid.problem import Controls, Grey, Outcome
from diffbiot.homogenize.grid.staggered import OnFaces, Staggered, open_pores

_IN_SOLID = 1e-9  # A grey image's solid lets this much through, so that every face has a mean.


def grid_diffusion(image: Voxels, is_grey: bool) -> "GridDiffusion | None":
    """None if no pore is open, so that the diffusivity is zero."""
    pores = open_pores(image.is_fluid | is_grey, image.mirror, image.voxel_size)
    return pores and GridDiffusion(Staggered(pores), min(image.voxel_size))


class GridDiffusion(Minimization):
    """Its parameters are the diffusivities of the faces."""

    grid: Staggered
    unit: float = eqx.field(static=True)
    """The grid's unit of length."""

    name = "diffusion"

    @property
    def case_count(self) -> int:
        return 3

    def zeros(self) -> State:
        return State(jnp.zeros((3, len(self.grid.voxels), 1)), jnp.zeros(3))

    def solve(self, problem: Any, grey: Grey | None, state: Any, controls: Controls) -> Outcome:
        outcome = self.minimize(self._diffusivities(grey), state, controls)
        mean, opening = outcome.energy / prod(self.grid.shape), self.grid.opening
        return outcome._replace(energy=opening @ (mean * self.grid.coupled()) @ opening)

    def cases(self, parameters: OnFaces, is_single: bool) -> Callable[[Array], Case]:
        def case(index: Array) -> Case:
            volumes, forces = self.grid.volumes(index), self.grid.forces(index)
            load = self.grid.inflow(jnp.where(volumes > 0, parameters * forces, 0))
            unrelaxed = jnp.sum(volumes * parameters * forces**2)
            return Case(self.grid.darcy(parameters, index), load[:, None], unrelaxed, unrelaxed)

        return case

    def energy(self, parameters: OnFaces, fields: Array) -> Float[Array, "3 3"]:
        # Cases that differ in their volumes differ in symmetry too, and `solve` drops the pair.
        weighted = self._gradients(fields) * jnp.sqrt(jax.vmap(self.grid.volumes)(jnp.arange(3)))
        return (parameters * weighted) @ weighted.T

    def fields(self, problem: Any, grey: Grey | None, state: Any, load: Array) -> dict[str, Array]:
        """The concentration is the part that repeats, and is zero outside the open pores."""
        flux = -self._diffusivities(grey) * (load @ self._gradients(state.fields))
        concentration = -self.unit * self.grid.as_image(load @ state.fields[..., 0])
        return {"concentration": concentration, "flux": self.grid.as_vectors(flux)}

    def _diffusivities(self, grey: Grey | None) -> OnFaces:
        if grey is None:
            return jnp.ones(sum(self.grid.counts))
        own = _IN_SOLID + (1 - _IN_SOLID) * (1 - grey.density) ** grey.penalty
        return 1 / self.grid.on_faces(1 / own)

    def _gradients(self, fields: Array) -> Float[Array, "3 face"]:
        def gradient(case: int) -> OnFaces:
            volumes = self.grid.volumes(case)
            relief = self.grid.gradient(fields[case, :, 0]) / jnp.maximum(volumes, 0.5)
            return jnp.where(volumes > 0, self.grid.forces(case) - relief, 0)

        return jnp.stack([gradient(case) for case in range(3)])
