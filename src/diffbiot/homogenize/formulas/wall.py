"""Hadamard's form of the derivatives of A and K: a density on the pore wall.

With the normal n from the solid into the pore, and a velocity that moves the wall alone,

    δA_cd = ∫ σ_c : e_d / |Y| V·n dS,        δK_cd = −∫ ∇ψ_c : ∇ψ_d / |Y| V·n dS.
"""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import combinations_with_replacement
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import meshio
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int

from diffbiot import checks
from diffbiot.errors import InputError
from diffbiot.fem.domain import Domain, QuadratureGeometry
from diffbiot.fem.elements import Element
from diffbiot.fem.quadrature import Rule
from diffbiot.geometry.cell import Cell, topology_of
from diffbiot.geometry.topology import number_entities
from diffbiot.homogenize.formulas.derivative import checked_inputs, checked_motion, solved_fields
from diffbiot.homogenize.formulas.gradients import contract, elastic_integrand, mixed_integrand
from diffbiot.homogenize.homogenizer import Homogenizer, elastic_discretization
from diffbiot.homogenize.materials import Solid
from diffbiot.homogenize.stationary import Discretization, Sample
from diffbiot.homogenize.voigt import LABELS, from_voigt
from diffbiot.homogenize.volumetric import Split

_FACE_OF_SIZE = {3: "triangle", 6: "triangle6", 4: "quad", 8: "quad8", 9: "quad9"}


class WallChange(NamedTuple):
    """What `WallSensitivity.along` returns."""

    stiffness: Float[np.ndarray, "3 3 3 3"]
    """δA."""
    permeability: Float[np.ndarray, "3 3"] | None
    """δK. None if the pores have no fluid elements."""


@dataclass(frozen=True, eq=False, repr=False)
class WallSensitivity:
    """What A and K gain for each unit of solid volume that is added at a place on the pore wall.

    The densities are means over the wall's faces.
    """

    cell: Cell
    """The cell whose wall this is."""
    faces: Int[np.ndarray, "face node"]
    """Numbers of `cell.points`, in VTK's order."""
    areas: Float[np.ndarray, " face"]
    """The area of each face."""
    normals: Float[np.ndarray, "face 3"]
    """From the solid into the pore."""
    stiffness: Float[np.ndarray, "face 3 3 3 3"]
    """The density of δA."""
    permeability: Float[np.ndarray, "face 3 3"] | None
    """The density of δK. None if the pores have no fluid elements."""
    _sides: tuple["_Side", "_Side | None"]
    _homogenize: Homogenizer

    def along(self, velocity: ArrayLike) -> WallChange:
        """The integrals of the densities times V·n, for a periodic velocity at `cell.points`.

        Under refinement they tend to `shape_derivative`'s, if no border between solids moves.
        """
        _check_plain(velocity)
        velocity = np.asarray(checked_motion(self._homogenize, self.cell, velocity, None)[0])
        solid, fluid = self._sides
        still = None if self.permeability is None else np.zeros((3, 3))
        return WallChange(
            from_voigt(solid.along(velocity)), fluid.along(velocity) if fluid else still
        )

    def to_meshio(self) -> meshio.Mesh:
        """The wall as a surface mesh, whose `write("wall.vtu")` makes a file for ParaView.

        Its cell data are `normal`, and a density for each distinct component: `stiffness_1111`,
        `stiffness_1122` and so on, and `permeability_11` and so on where the cell has one.
        """
        data = {"normal": [self.normals]}
        for label in map("".join, combinations_with_replacement(LABELS, 2)):
            data[f"stiffness_{label}"] = [_component(self.stiffness, label)]
        if self.permeability is not None:
            for label in LABELS:
                data[f"permeability_{label}"] = [_component(self.permeability, label)]
        used, faces = np.unique(self.faces, return_inverse=True)
        block = meshio.CellBlock(
            _FACE_OF_SIZE[self.faces.shape[1]], faces.reshape(self.faces.shape)
        )
        return meshio.Mesh(np.asarray(self.cell.points)[used], [block], cell_data=data)  # pyright: ignore[reportArgumentType]

    def __repr__(self) -> str:
        return f"WallSensitivity({len(self.faces)} faces, area {self.areas.sum():.4g})"


class _Side(NamedTuple):
    """Integrals over the wall's faces, as the elements of one problem see them."""

    faces: Int[np.ndarray, "face node"]
    areas: Float[np.ndarray, " face"]
    normals: Float[np.ndarray, "face 3"]
    means: Float[np.ndarray, "face case case"]
    slopes: Float[np.ndarray, "face node 3 case case"]
    """∫ density × shape function × outward normal."""

    def along(self, velocity: np.ndarray) -> np.ndarray:
        return np.tensordot(velocity[self.faces], self.slopes, axes=3)


def wall_sensitivity(
    homogenize: Homogenizer, cell: Cell, *, solid: Solid | None = None
) -> WallSensitivity:
    """Where on the pore wall material matters to the stiffness and to the permeability.

    It is for looking at, and is no JAX function. `shape_derivative` is exact on any mesh, while
    this form becomes so under refinement, and only on a wall without sharp edges.

    Args:
        homogenize: Gives the mesh, the materials and the order.
        cell: Any shape of that mesh.
        solid: Replaces the one given at set-up.

    Example:
        >>> wall_sensitivity(homogenize, cell).to_meshio().write("wall.vtu")
    """
    inputs = checked_inputs(homogenize, cell, solid, None)
    _check_plain(inputs)
    elasticity, stokes, *_ = inputs.problems
    matrix, flow = (
        elastic_discretization(homogenize),
        homogenize._setup.discretizations.get(stokes.name),
    )
    if not homogenize._elasticity.has_pores:
        raise InputError("This cell has no pores, and so no pore wall. Name the fluid regions.")
    fields, _ = solved_fields(homogenize, inputs)

    domains = [matrix.domain, *([flow.domain] if flow else [])]
    in_solid, *in_fluid = _face_numbers(cell, domains)
    is_wall = np.bincount(in_solid.ravel())[in_solid] == 1
    stiffnesses = matrix.parameters(elasticity, cell)
    dry = _side(matrix, _strain_energy, cell, stiffnesses, fields[elasticity.name], is_wall)

    wet, permeability = None, np.zeros((len(dry.faces), 3, 3))
    if flow:
        numbers, is_wet = in_solid[is_wall], np.isin(in_fluid[0], in_solid[is_wall])
        wet = _side(
            flow, _dissipation, cell, flow.parameters(stokes, cell), fields[stokes.name], is_wet
        )
        order = np.argsort(numbers)
        permeability[order[np.searchsorted(numbers[order], in_fluid[0][is_wet])]] = -wet.means
    stiffness = np.array([from_voigt(matrix) for matrix in dry.means])
    if homogenize._flow.has_voids or stokes.name in homogenize._setup.skipped:
        permeability = None
    return WallSensitivity(cell, *dry[:3], stiffness, permeability, (dry, wet), homogenize)


def _check_plain(arguments: Any) -> None:
    checks.untraced("wall_sensitivity", arguments, "Inside them, use shape_derivative.")


def _component(tensors: np.ndarray, label: str) -> np.ndarray:
    return tensors[:, *(int(digit) - 1 for digit in label)]


def _strain_energy(material: Any, sample: Sample) -> Array:
    if isinstance(material, Split):
        return mixed_integrand(material, sample).density[..., :6, :6]
    return elastic_integrand(material, sample).density[..., :6, :6]


def _dissipation(_: None, sample: Sample) -> Array:
    return contract(sample.gradient, sample.gradient)


def _face_numbers(cell: Cell, domains: list[Domain]) -> list[Int[np.ndarray, "element face"]]:
    """For each domain; two elements that touch share a number."""
    topology = topology_of(cell)
    elements = [_unbatched(d.nodes)[: int(np.sum(d.present))] for d in domains]
    corners = np.concatenate(elements)[:, np.array(topology.element.faces)]
    return np.split(number_entities(topology, corners), np.cumsum([len(e) for e in elements])[:-1])


def _unbatched(indices: Array) -> np.ndarray:
    return np.asarray(indices).reshape(-1, *indices.shape[2:])


def _side(
    problem: Discretization,
    density: Callable[[Any, Sample], Array],
    cell: Cell,
    parameters: Array,
    fields: Any,
    is_wall: np.ndarray,
) -> _Side:
    elements, faces = np.nonzero(is_wall)
    domain = problem.domain
    nodes, indices = jax.tree.map(
        lambda part: _unbatched(part)[elements], (domain.nodes, problem.indices)
    )
    integrals = _integrate(problem, density, cell, parameters, fields, (nodes, indices, faces))
    own = np.take_along_axis(nodes, domain.geometry.face_nodes[faces], axis=1)
    return _Side(own, *map(np.asarray, integrals))


@eqx.filter_jit
def _integrate(
    problem: Discretization,
    density: Callable[[Any, Sample], Array],
    cell: Cell,
    parameters: Array,
    fields: Any,
    wall: tuple,
) -> tuple[Array, ...]:
    element, padded = problem.domain.geometry, problem.pad(fields)
    rule, reference_normals = _rule_on_faces(element)

    def one(item: tuple) -> tuple[Array, ...]:
        nodes, indices, face = jax.tree.map(lambda part: part[None], item)
        mapped = QuadratureGeometry.of(element, cell.points[nodes], rule)
        values = density(*problem.sample(mapped, indices, parameters, padded))[0] / cell.volume
        # Nanson's formula gives n dS.
        normals = jnp.einsum("eq,eqjr,qr->qj", mapped.weights, mapped.inverse, reference_normals)
        values, normals, shapes = (
            jnp.asarray(part).reshape(len(element.faces), -1, *part.shape[1:])[face[0]]
            for part in (values, normals, mapped.values(element))
        )
        shapes = shapes[:, jnp.asarray(element.face_nodes)[face[0]]]
        areas, normal = jnp.linalg.norm(normals, axis=1), normals.sum(axis=0)
        return (
            areas.sum(),
            normal / jnp.linalg.norm(normal),
            jnp.tensordot(areas, values, axes=1) / areas.sum(),
            jnp.einsum("qa,qj,qcd->ajcd", shapes, normals, values),
        )

    return lax.map(one, wall, batch_size=64)


def _rule_on_faces(element: Element) -> tuple[Rule, Float[np.ndarray, "point 3"]]:
    """3 × 3 Gauss points on each face in turn, and the outward normals times the area element.

    A triangle is a quadrilateral with one corner twice.
    """
    at, weights = np.polynomial.legendre.leggauss(3)
    s, t = (part.reshape(-1, 1) for part in np.meshgrid((at + 1) / 2, (at + 1) / 2))
    corners = element.corners[[(*face[:3], face[-1]) for face in element.faces]]
    a, b, c, d = corners.swapaxes(0, 1)[:, :, None]
    near, far = a + s * (b - a), d + s * (c - d)
    normals = np.cross((1 - t) * (b - a) + t * (c - d), far - near)
    weights = np.tile(np.outer(weights, weights).ravel() / 4, len(corners))
    return Rule((near + t * (far - near)).reshape(-1, 3), weights), normals.reshape(-1, 3)
