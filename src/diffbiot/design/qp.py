"""Convex quadratic programs, on the host."""

from typing import Any, NamedTuple

import daqp
import numpy as np
from jaxtyping import Float
from scipy.linalg import cholesky
from scipy.linalg.lapack import dtrtri  # pyright: ignore[reportAttributeAccessIssue]

from diffbiot.errors import SolverError

Vector = Float[np.ndarray, " variable"]
PerRow = Float[np.ndarray, " row"]

_INFINITE = 1e30  # DAQP's
_EQUALITY = 5
_FEASIBLE_TO = 1e-8  # tighter makes DAQP cycle where symmetry repeats a constraint


class LinearConstraints(NamedTuple):
    """`lower ≤ matrix @ step ≤ upper`: exactly, or at a cost of ½ penalty × violation²."""

    matrix: Any
    lower: PerRow
    upper: PerRow
    penalty: float = np.inf

    @staticmethod
    def none(variables: int) -> "LinearConstraints":
        return LinearConstraints(np.empty((0, variables)), np.empty(0), np.empty(0), 1.0)

    def cost(self, step: Vector) -> float:
        values = self.matrix @ step
        return self.penalty / 2 * float(np.sum((values - values.clip(self.lower, self.upper)) ** 2))


def whiten(
    hessian: Float[np.ndarray, "variable variable"],
) -> Float[np.ndarray, "variable variable"]:
    """The matrix W with Wᵀ H W = I."""
    # The transposes have LAPACK's layout, which saves copies.
    factor = cholesky(hessian.T, lower=True, check_finite=False)
    return dtrtri(factor, lower=True, overwrite_c=True)[0].T


def solve(
    whitening: np.ndarray, gradient: Vector, groups: list[LinearConstraints], guesses: list[PerRow]
) -> tuple[Vector, list[PerRow]]:
    """Minimize g·d + ½ d·H d under groups of constraints. H is given by its `whitening`.

    A multiplier is positive at a lower bound. Earlier multipliers, as `guesses`, start the
    active set. In the whitened variables, with a slack for each soft row, this is a projection.

    Returns:
        The step d, and the multipliers of each group.
    """
    free = -whitening @ (gradient @ whitening)
    softness = np.concatenate([np.full(len(g.lower), g.penalty**-0.5) for g in groups])
    slacks = np.zeros((len(softness), np.count_nonzero(softness)))
    slacks[softness > 0] = np.diag(softness[softness > 0])
    matrix = np.hstack([np.vstack([g.matrix @ whitening for g in groups]), slacks])
    offset = np.concatenate([g.matrix @ free for g in groups])
    lower = (np.concatenate([g.lower for g in groups]) - offset).clip(min=-_INFINITE)
    upper = (np.concatenate([g.upper for g in groups]) - offset).clip(max=_INFINITE)
    sense = np.where(lower == upper, _EQUALITY, 0).astype(np.intc)

    size, guess = matrix.shape[1], np.concatenate(guesses)
    # A degenerate active set can defeat a warm start.
    for start, tolerance in ((guess, _FEASIBLE_TO), (0 * guess, 1e-6), (0 * guess, 1e-4)):
        point, _, flag, info = daqp.solve(  # pyright: ignore[reportAttributeAccessIssue]
            *(np.eye(size), np.zeros(size), matrix, upper, lower, sense.copy()),
            dual_start=-start,
            primal_tol=tolerance,
            iter_limit=5 * size,
        )
        if flag > 0 and np.isfinite(point).all():
            ends = np.cumsum([len(g.lower) for g in groups])[:-1]
            return free + whitening @ point[: whitening.shape[1]], np.split(-info["lam"], ends)
    raise SolverError(f"The optimizer's quadratic program failed, with DAQP's exit flag {flag}.")
