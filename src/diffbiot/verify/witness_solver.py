"""SciPy's solvers for jax-fem's matrix. jax-fem's own need PETSc, which has no wheels."""

from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, cg, splu
from threadpoolctl import threadpool_limits

from diffbiot.errors import SolverError

_MAX_ITERATIONS = 3000
# Rigid motions make the matrix singular. A smaller shift would magnify the rounding along them.
_SHIFT = 1e-6


# On a busy machine, BLAS's threads make each dot product wait.
@threadpool_limits.wrap(limits=1, user_api="blas")
def solve_all(
    matrix: Any, coarse: Any, loads: np.ndarray, guesses: np.ndarray, goals: np.ndarray
) -> np.ndarray:
    """Conjugate gradients for each row of `loads`, until its residual is below its goal.

    The preconditioner is Jacobi's plus a direct solve on the columns of `coarse`.
    """
    diagonal, restriction = matrix.diagonal(), sp.csr_array(coarse.T)
    small = restriction @ matrix @ coarse + sp.diags_array(_SHIFT * (restriction @ diagonal))
    factors = splu(
        sp.csc_array(small),
        permc_spec="MMD_AT_PLUS_A",
        diag_pivot_thresh=0,
        options={"SymmetricMode": True},
    )
    jacobi = 1 / diagonal if coarse.shape[0] > coarse.shape[1] else 0

    def precondition(residual: np.ndarray) -> np.ndarray:
        return jacobi * residual + coarse @ factors.solve(restriction @ residual)

    inverse = LinearOperator(matrix.shape, precondition, dtype=float)  # pyright: ignore[reportCallIssue]
    blocks, solutions = sp.csr_array(matrix).tobsr((3, 3)), []
    for load, guess, goal in zip(loads, guesses, goals, strict=True):
        solution, failed = cg(
            blocks, load, guess, rtol=0, atol=goal, M=inverse, maxiter=_MAX_ITERATIONS
        )
        if failed:
            raise SolverError("Conjugate gradients did not converge on jax-fem's matrix.")
        solutions.append(solution)
    return np.array(solutions)
