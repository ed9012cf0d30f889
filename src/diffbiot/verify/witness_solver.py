"""SciPy's solvers for jax-fem's matrix. jax-fem's own need PETSc, which has no wheels.

Rigid motions make the matrix singular, so each factorization shifts its diagonal a little.
"""

from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, cg, splu
from threadpoolctl import threadpool_limits

from diffbiot.errors import SolverError

_MAX_ITERATIONS = 600
_COARSE_SHIFT = 1e-6  # a smaller one would magnify the rounding along rigid motions
_DIRECT_SHIFT = 1e-13
_REFINEMENTS = 6


def solve_all(
    matrix: Any, coarse: Any, loads: np.ndarray, guesses: np.ndarray, goals: np.ndarray
) -> np.ndarray:
    """Solve for each row of `loads`, until its residual is below its goal or is rounding alone."""
    # On a busy machine, BLAS's threads make each dot product wait.
    with threadpool_limits(limits=1, user_api="blas"):
        solutions = _iteratively(sp.csr_array(matrix), coarse, loads, guesses, goals)
        return _directly(matrix, loads, goals) if solutions is None else solutions


def _iteratively(
    matrix: Any, coarse: Any, loads: np.ndarray, guesses: np.ndarray, goals: np.ndarray
) -> np.ndarray | None:
    """Conjugate gradients, with Jacobi's method plus a direct solve on the columns of `coarse`."""
    diagonal, restriction = matrix.diagonal(), sp.csr_array(coarse.T)
    factors = _factorize(restriction @ matrix @ coarse, _COARSE_SHIFT * (restriction @ diagonal))
    jacobi = 1 / diagonal if coarse.shape[0] > coarse.shape[1] else 0

    def precondition(residual: np.ndarray) -> np.ndarray:
        return jacobi * residual + coarse @ factors.solve(restriction @ residual)

    inverse = LinearOperator(matrix.shape, precondition, dtype=float)  # pyright: ignore[reportCallIssue]
    blocks, solutions = matrix.tobsr((3, 3)), []
    for load, guess, goal in zip(loads, guesses, goals, strict=True):
        solution, failed = cg(
            blocks, load, guess, rtol=0, atol=goal, M=inverse, maxiter=_MAX_ITERATIONS
        )
        if failed:
            return None
        solutions.append(solution)
    return np.array(solutions)


def _directly(matrix: Any, loads: np.ndarray, goals: np.ndarray) -> np.ndarray:
    """Much slower, but it copes with strong contrast and with nearly incompressible solids."""
    factors = _factorize(matrix, _DIRECT_SHIFT * matrix.diagonal())
    solutions = np.zeros(loads.T.shape)
    for _ in range(_REFINEMENTS):
        solutions += factors.solve(loads.T - matrix @ solutions)
    residuals = np.linalg.norm(loads.T - matrix @ solutions, axis=0)
    rounding = 1e-15 * np.linalg.norm(abs(matrix) @ np.abs(solutions), axis=0)
    if not np.all(residuals <= goals + rounding):
        raise SolverError("jax-fem's matrix is too ill-conditioned to solve.")
    return solutions.T


def _factorize(matrix: Any, shift: np.ndarray) -> Any:
    return splu(
        sp.csc_array(matrix + sp.diags_array(shift)),
        permc_spec="MMD_AT_PLUS_A",
        diag_pivot_thresh=0,
        options={"SymmetricMode": True},
    )
