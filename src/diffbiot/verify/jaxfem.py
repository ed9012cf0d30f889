"""jax-fem, which is an extra under the GPL: loading it quietly, and an elastic solid built on it.

The solid's matrix is solved with SciPy, because jax-fem's own solvers need PETSc, which has no
wheels. Rigid motions make it singular, so each factorization shifts its diagonal a little.
"""

import io
import logging
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout
from functools import cache
from importlib import import_module
from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jaxtyping import Array, Float, Int
from scipy.sparse.linalg import LinearOperator, cg, minres, splu
from threadpoolctl import threadpool_limits

from diffbiot.errors import DiffbiotError, SolverError
from diffbiot.fem.elements import Element
from diffbiot.fem.quadrature import Rule

ELEMENT_NAMES = {
    "tetra": "TET4",
    "tetra10": "TET10",
    "hexahedron": "HEX8",
    "hexahedron20": "HEX20",
    "hexahedron27": "HEX27",
}
"""jax-fem's name for each of ours. It orders the nodes as VTK does."""
_MAX_ITERATIONS = 600
_COARSE_SHIFT = 1e-6  # a smaller one would magnify the rounding along rigid motions
_DIRECT_SHIFT = 1e-13
_REFINEMENTS = 6


class JaxFemUnavailable(DiffbiotError, ImportError):
    """jax-fem, or something that it imports, cannot be loaded."""


@contextmanager
def quietly() -> Iterator[None]:
    """Hide jax-fem's banner and log, and undo what it sets in NumPy and in other loggers."""
    own, others = logging.getLogger("jax_fem"), map(logging.getLogger, ("jax", "tensorflow"))
    levels, was_disabled = {logger: logger.level for logger in others}, own.disabled
    own.disabled = True
    try:
        with redirect_stdout(io.StringIO()), np.printoptions():
            yield
    finally:
        own.disabled = was_disabled
        for logger, level in levels.items():
            logger.setLevel(level)


@cache
def load() -> Any:
    """The package, without `jax_fem.solver`, which needs PETSc and switches on 64-bit floats."""
    try:
        with quietly():
            import_module("jax_fem.problem")
    except ModuleNotFoundError as error:
        raise JaxFemUnavailable(
            f"jax-fem is not installed ({error}). Install the extra: "
            "pip install '.[jaxfem]' in a clone of diffbiot."
        ) from error
    except (OSError, ImportError) as error:
        raise JaxFemUnavailable(
            f"jax-fem cannot load ({error}). Its dependency gmsh needs the system's OpenGL and X "
            "libraries, such as libglu1-mesa, libxcursor1, libxft2 and libxinerama1 on Debian."
        ) from error
    return import_module("jax_fem")


class JaxFemSolid:
    """A free body with the stress D:∇u − p I. It knows nothing of periodicity.

    Args:
        degree: Of jax-fem's quadrature.
        rule: Points and weights that replace that quadrature.
    """

    def __init__(
        self,
        element: Element,
        points: Float[np.ndarray, "node 3"],
        elements: Int[np.ndarray, "element node"],
        stiffnesses: Float[Array, "material 3 3 3 3"],
        materials: Int[np.ndarray, " element"],
        degree: int,
        rule: Rule | None,
    ) -> None:
        jax_fem, name = load(), ELEMENT_NAMES[element.name]

        class Elastic(jax_fem.problem.Problem):
            def get_tensor_map(self) -> Any:
                def stress(gradient: Array, material: Array, pressure: Array) -> Array:
                    return jnp.tensordot(stiffnesses[material], gradient) - pressure * jnp.eye(3)

                return stress

        self.is_differentiable = hasattr(Elastic, "initialize_geometric_quantities")
        quadrature = {"quadrature_order" if self.is_differentiable else "gauss_order": degree}
        with quietly():
            mesh = jax_fem.generate_mesh.Mesh(points, elements, name)
            self._problem: Any = Elastic(mesh, vec=3, dim=3, ele_type=name, **quadrature)  # pyright: ignore[reportCallIssue]
            if rule is not None:
                _replace_quadrature(self._problem.fes[0], rule)
        count = len(self._problem.fes[0].quad_weights)
        self._materials = np.repeat(materials[:, None], count, axis=1)

    def place(self, points: Any) -> None:
        """Move the nodes. JAX can differentiate through this if `is_differentiable`."""
        problem, element = self._problem, self._problem.fes[0]
        if self.is_differentiable:
            problem.initialize_geometric_quantities([points])
            return
        element.points = np.asarray(points)
        gradients, volumes = element.get_shape_grads()
        problem.shape_grads, problem.JxW = gradients, volumes[:, None]
        problem.v_grads_JxW = (gradients * volumes[..., None, None])[:, :, :, None]

    def volume(self) -> Any:
        return self._problem.JxW.sum()

    def forces(self, displacement: Any, pressure: Any = 0.0) -> Float[Array, "node 3"]:
        """∫ (D:∇u − p I) : ∇v for each shape function v."""
        with quietly():
            return self._problem.compute_residual_vars([displacement], self._state(pressure), [])[0]

    def matrix(self) -> Any:
        """The stiffness matrix, for the nodes' x, y and z in turn."""
        problem = self._problem
        with quietly():
            rest = jnp.zeros((problem.fes[0].num_total_nodes, 3))
            problem.compute_newton_vars([rest], self._state(0.0), [])
        return sp.csr_array((problem.V, (problem.I, problem.J)), shape=(rest.size, rest.size))

    def pressure_matrices(
        self, shapes: Float[np.ndarray, "node corner"]
    ) -> tuple[Float[Array, "element node 3 corner"], Float[Array, "element corner corner"]]:
        """∫ ∇v q and ∫ q q in each element, for the q that have these values at the nodes."""
        problem = self._problem
        values, weights = problem.fes[0].shape_vals @ shapes, problem.JxW[:, 0]
        return (
            jnp.einsum("eq,eqaj,qb->eajb", weights, problem.shape_grads, values),
            jnp.einsum("eq,qa,qb->eab", weights, values, values),
        )

    def _state(self, pressure: Any) -> list:
        return [self._materials, np.ones(self._materials.shape) * pressure]


def _replace_quadrature(element: Any, rule: Rule) -> None:
    """The shape functions remain Basix's, in jax-fem's order."""
    family, shape, _, _, degree, order = load().basis.get_elements(element.ele_type)
    basis = import_module("basix").create_element(family, shape, degree)
    table = basis.tabulate(1, rule.points)[:, :, order, 0]
    element.shape_vals, element.shape_grads_ref = table[0], np.moveaxis(table[1:], 0, -1)
    element.quad_weights, element.num_quads = rule.weights, len(rule.weights)


def solve_all(
    matrix: Any, coarse: Any, loads: np.ndarray, guesses: np.ndarray, goals: np.ndarray
) -> np.ndarray:
    """Solve for each row of `loads`, until its residual is below its goal or is rounding alone.

    The displacements come first, one for each row of `coarse`. Any further unknowns are pressures.
    """
    # On a busy machine, BLAS's threads make each dot product wait.
    with threadpool_limits(limits=1, user_api="blas"):
        solutions = _iteratively(sp.csr_array(matrix), coarse, loads, guesses, goals)
        return _directly(matrix, loads, goals) if solutions is None else solutions


def _iteratively(
    matrix: Any, coarse: Any, loads: np.ndarray, guesses: np.ndarray, goals: np.ndarray
) -> np.ndarray | None:
    """Krylov's methods, with Jacobi's method plus a direct solve on the columns of `coarse`."""
    count, restriction = coarse.shape[0], sp.csr_array(coarse.T)
    elastic, diagonal = matrix[:count, :count], matrix.diagonal()[:count]
    factors = _factorize(restriction @ elastic @ coarse, _COARSE_SHIFT * (restriction @ diagonal))
    jacobi = 1 / diagonal if count > coarse.shape[1] else 0
    schur = matrix[count:, :count] ** 2 @ (1 / diagonal) - matrix.diagonal()[count:]

    def precondition(residual: np.ndarray) -> np.ndarray:
        forces, volumes = np.split(residual, [count])
        return np.r_[
            jacobi * forces + coarse @ factors.solve(restriction @ forces), volumes / schur
        ]

    inverse = LinearOperator(matrix.shape, precondition, dtype=float)  # pyright: ignore[reportCallIssue]
    method, blocks = (_minres, matrix) if len(schur) else (cg, matrix.tobsr((3, 3)))
    solutions = []
    for load, guess, goal in zip(loads, guesses, goals, strict=True):
        solution, failed = method(
            blocks, load, guess, rtol=0, atol=goal, M=inverse, maxiter=_MAX_ITERATIONS
        )
        if failed:
            return None
        solutions.append(solution)
    return np.array(solutions)


def _minres(
    matrix: Any, load: np.ndarray, guess: np.ndarray, *, atol: float, **options: Any
) -> tuple[np.ndarray, bool]:
    """SciPy's has no absolute tolerance, so it is restarted until the residual meets that."""
    solution = guess
    for _ in range(_REFINEMENTS):
        residual = load - matrix @ solution
        if (size := np.linalg.norm(residual)) <= atol:
            return solution, False
        options["rtol"] = max(0.01 * atol / size, 1e-10)
        solution = solution + size * minres(matrix, residual / size, **options)[0]
    return solution, True


def _directly(matrix: Any, loads: np.ndarray, goals: np.ndarray) -> np.ndarray:
    """Much slower, but it copes with strong contrast and with elements that lock."""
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
