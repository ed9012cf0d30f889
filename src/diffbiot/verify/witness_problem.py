"""The solid of a cell as a jax-fem `Problem`: its elements, its assembly, its geometry."""

from importlib import import_module
from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jaxtyping import Array, Float, Int

from diffbiot.fem.quadrature import Rule
from diffbiot.verify.jaxfem import ELEMENT_NAMES, load, quietly


class JaxFemSolid:
    """A free body with the stress D:∇u − p I. It knows nothing of periodicity.

    Args:
        degree: Of jax-fem's quadrature.
        rule: Points and weights that replace that quadrature.
    """

    def __init__(
        self,
        points: Float[np.ndarray, "node 3"],
        elements: Int[np.ndarray, "element node"],
        stiffnesses: Float[Array, "material 3 3 3 3"],
        materials: Int[np.ndarray, " element"],
        degree: int,
        rule: Rule | None,
    ) -> None:
        jax_fem, name = load(), ELEMENT_NAMES[elements.shape[1]]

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

    def _state(self, pressure: Any) -> list:
        return [self._materials, np.ones(self._materials.shape) * pressure]


def _replace_quadrature(element: Any, rule: Rule) -> None:
    """The shape functions remain Basix's, in jax-fem's order."""
    family, shape, _, _, degree, order = load().basis.get_elements(element.ele_type)
    basis = import_module("basix").create_element(family, shape, degree)
    table = basis.tabulate(1, rule.points)[:, :, order, 0]
    element.shape_vals, element.shape_grads_ref = table[0], np.moveaxis(table[1:], 0, -1)
    element.quad_weights, element.num_quads = rule.weights, len(rule.weights)
