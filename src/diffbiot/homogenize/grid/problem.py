"""What the grid solver asks of each cell problem."""

from abc import abstractmethod
from typing import Any, NamedTuple

import equinox as eqx
from jaxtyping import Array, Bool, Float, Int

from diffbiot.solvers.krylov import Stopping


class Grey(NamedTuple):
    """Voxels that are partly solid."""

    density: Float[Array, "x y z"]
    """The solid's share of each voxel, from 0 to 1. It is 0 in the image's pores."""
    penalty: Float[Array, ""]
    """The power of a phase's share with which its stiffness or diffusivity grows."""


class Controls(eqx.Module):
    """How to solve. None of it is differentiated."""

    stopping: Stopping
    """Its tolerance is the relative error of the coefficients, not of the residual."""
    raises: bool = eqx.field(static=True)
    """Whether a solve inside a derivative raises when it fails, or gives NaN."""
    shown: bool = eqx.field(static=True)
    """Whether to call `progress.tick`, which is a host callback."""
    is_single: bool = eqx.field(static=True, default=False)
    """Whether the tolerance and the materials leave room for single precision."""


class Outcome(NamedTuple):
    energy: Float[Array, "case case"]
    """The mean energies, in the user's units, as the `CellProblem`'s `coefficients` takes them."""
    state: Any
    """The fields, like `zeros()`. They have no derivative."""
    converged: Bool[Array, ""]
    iterations: Int[Array, ""]
    """The most that a load case took."""
    error: Float[Array, ""]
    """The estimated relative error of the coefficients."""


class GridProblem(eqx.Module):
    """A cell problem on one image. Its set-up runs on the host, and `solve` is pure JAX."""

    @abstractmethod
    def zeros(self) -> Any:
        """The state of a cold start."""

    @abstractmethod
    def solve(self, problem: Any, grey: Grey | None, state: Any, controls: Controls) -> Outcome:
        """`problem` is the `CellProblem`, and a `state` of None is a cold start."""

    @abstractmethod
    def fields(self, problem: Any, grey: Grey | None, state: Any, load: Array) -> dict[str, Array]:
        """The local fields under one load, by name, each as [x, y, z, ...] at the voxels."""
