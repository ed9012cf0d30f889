"""From the solutions of the cell problems to values at points, with care for the wall.

Integrals use the finite elements' own values at the quadrature points, so means are exact. But
peaks lie on the wall, where the gradient of a finite element is at its worst. There,

- the strain along the wall comes from the wall's displacement, and the rest of it from the
  traction, which is known: the pore pressure;
- the fluid's traction comes from the residual of the momentum equation at the wall's nodes, so it
  balances the driving force exactly.
"""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from diffbiot.fem.domain import Domain, QuadratureGeometry
from diffbiot.fem.elements import Element
from diffbiot.fem.forms import flux_loads, source_loads
from diffbiot.fem.quadrature import Rule, face_rule
from diffbiot.fem.space import with_held_row
from diffbiot.fem.wall import FaceGeometry, patch_recovery
from diffbiot.geometry.connectivity import neighbours, parts
from diffbiot.geometry.topology import Topology, number_nodes
from diffbiot.homogenize.invariants import magnitudes, nonzero
from diffbiot.homogenize.pores import nodes_joined_by_faces, percolating
from diffbiot.homogenize.problem import quadrature_degree
from diffbiot.homogenize.volumetric import equivalent_strain
from diffbiot.solvers.sparse import add_at, as_indices, take


class Samples(NamedTuple):
    """Where a field is known: at quadrature points, and then at nodes, which have no weight."""

    weights: Float[Array, " sample"]
    places: Float[Array, "sample 3"]
    of_points: Int[Array, " point"]
    """The sample at each of the cell's points, or one past the last where there is none."""


class Nodes(NamedTuple):
    """The quadratic nodes of some elements or faces. Those that they share have one number."""

    numbers: Int[Array, "owner node"]
    first: Int[Array, " number"]
    """Where each number first stands in the flattened `numbers`."""
    of_points: Int[Array, " point"]

    @staticmethod
    def of(labels: np.ndarray, points: np.ndarray, point_count: int) -> "Nodes":
        """`points` are the mesh's own nodes, which are the first of the quadratic ones."""
        _, first, numbers = np.unique(labels, return_index=True, return_inverse=True)
        numbers, of_points = numbers.reshape(labels.shape), np.full(point_count, len(first))
        of_points[points] = numbers[:, : points.shape[1]]
        return Nodes(*map(as_indices, (numbers, first, of_points)))

    def pick(self, values: Float[Array, "owner node ..."]) -> Float[Array, "number ..."]:
        return take(_flat(values), self.first)

    def total(self, values: Float[Array, "owner node ..."]) -> Float[Array, "number ..."]:
        return add_at(jnp.zeros((len(self.first), *values.shape[2:])), self.numbers, values)

    def mean(self, values: Float[Array, "owner node ..."]) -> Float[Array, "number ..."]:
        ones = jnp.ones(self.numbers.shape + (1,) * (values.ndim - 2))
        return self.total(values) / self.total(ones)

    def samples(self, weights: Array, places: Array, node_places: Array) -> Samples:
        return Samples(
            jnp.pad(weights.ravel(), (0, len(self.first))),
            jnp.concatenate([_flat(places), self.pick(node_places)]),
            self.of_points + weights.size,
        )


class Phase(eqx.Module):
    """The solid's elements or the fluid's, and their faces on the wall."""

    domain: Domain
    members: Int[Array, "batch element"]
    """The domain's batches, as rows of the arrays below."""
    elements: Int[Array, "element node"]
    groups: Int[Array, " element"]
    """The region of a solid element, or the network of a fluid one, counted from zero."""
    is_solved: Bool[Array, " element"]
    """False in closed pores."""
    nodes: Nodes
    owners: Int[Array, " face"]
    face_nodes: Int[Array, "face node"]
    """Each face's quadratic nodes, as numbered within its element."""
    wall: Nodes
    group_count: int = eqx.field(static=True)

    def __init__(
        self,
        topology: Topology,
        chosen: Bool[np.ndarray, " element"],
        labels: Int[np.ndarray, "chosen node"],
        groups: Int[np.ndarray, " chosen"],
        is_solved: Bool[np.ndarray, " chosen"],
        degree: int,
    ) -> None:
        geometry, elements = topology.element, topology.elements[chosen]
        behind = neighbours(topology).elements[chosen]
        owners, sides = np.nonzero((behind < 0) | ~chosen[behind])
        face_nodes = geometry.of_order(2).face_nodes[sides]
        face_points = elements[owners[:, None], geometry.face_nodes[sides]]

        self.domain = Domain(geometry, elements, degree)
        self.members = self.domain.batched(np.arange(len(elements)))
        self.elements, self.groups = as_indices(elements), as_indices(groups)
        self.is_solved = jax.device_put(is_solved)
        self.owners, self.face_nodes = as_indices(owners), as_indices(face_nodes)
        count = len(topology.originals)
        self.nodes = Nodes.of(labels, elements, count)
        self.wall = Nodes.of(labels[owners[:, None], face_nodes], face_points, count)
        self.group_count = int(groups.max()) + 1

    @property
    def quadratic(self) -> Element:
        return self.domain.geometry.of_order(2)

    def nodal(self, field: Array, unknowns: Int[Array, "row node"]) -> Float[Array, "element n c"]:
        """A linear or quadratic field at each element's quadratic nodes."""
        unknowns = jnp.pad(unknowns, [(0, 1), (0, 0)], constant_values=len(field))
        rows = jnp.where(self.is_solved, jnp.cumsum(self.is_solved) - 1, len(unknowns) - 1)
        values = take(with_held_row(field), take(unknowns, rows))
        is_quadratic = unknowns.shape[1] == self.quadratic.size
        return values if is_quadratic else self._at_nodes(self.quadratic.of_order(1), values)

    def node_places(self, points: Array) -> Float[Array, "element node 3"]:
        return self._at_nodes(self.domain.geometry, take(points, self.elements))

    def on_faces(self, nodal: Float[Array, "element node ..."]) -> Float[Array, "face node ..."]:
        return take(_flat(nodal), self.owners[:, None] * self.quadratic.size + self.face_nodes)

    def map(self, points: Array, kernel: Any, data: Any) -> Any:
        """`kernel(geometry, data)`, where `data` and the results have a row for each element."""
        results = self.domain.map(
            points, kernel, jax.tree.map(lambda x: take(x, self.members), data)
        )
        return jax.tree.map(lambda x: _flat(x)[: len(self.elements)], results)

    def _at_nodes(self, element: Element, values: Array) -> Array:
        return jnp.einsum("na,eai->eni", element.values(self.quadratic.nodes), values)


# Built at the first use of a field, which may come inside a trace.
@lru_cache(maxsize=4)
def solid_phase(topology: Topology, order: int) -> Phase:
    solid, element = ~topology.is_fluid, topology.element
    regions = np.unique(topology.regions[solid], return_inverse=True)[1]
    # The stress jumps between regions, so each has nodes of its own.
    labels = number_nodes(topology, element.of_order(2))[solid] * (regions.max() + 1)
    degree = quadrature_degree(element, element.of_order(order))
    with jax.core.eval_context():  # pyright: ignore[reportAttributeAccessIssue]
        return Phase(topology, solid, labels + regions[:, None], regions, solid[solid], degree)


@lru_cache(maxsize=4)
def fluid_phase(topology: Topology) -> Phase:
    fluid = topology.is_fluid
    pores = parts(topology, fluid)
    labels = nodes_joined_by_faces(topology, fluid, topology.element.of_order(2))
    flows = percolating(topology, pores)[fluid]
    with jax.core.eval_context():  # pyright: ignore[reportAttributeAccessIssue]
        return Phase(topology, fluid, labels, pores.labels[fluid], flows, degree=5)


def _flat(values: Array) -> Array:
    return values.reshape(values.shape[0] * values.shape[1], *values.shape[2:])


def _symmetric(tensors: Array) -> Array:
    return (tensors + tensors.mT) / 2


def _stresses(moduli: Float[Array, "e 3 3 3 3"], strains: Float[Array, "e q 3 3"]) -> Array:
    return jnp.einsum("eijkl,eqkl->eqij", moduli, strains)


def _at_face_nodes(element: Element, places: Float[Array, "face node 3"]) -> FaceGeometry:
    at = element.nodes[element.face_nodes[0]]
    return FaceGeometry.of(element, places, Rule(at, np.ones(len(at))))


def solid_samples(
    phase: Phase,
    points: Array,
    moduli: Float[Array, "region 3 3 3 3"],
    solution: Sequence[Float[Array, "element node component"]],
    strain: Float[Array, "3 3"],
    pressure: Float[Array, ""],
) -> tuple[Samples, Float[Array, "sample 3 3"], Float[Array, "sample 3 3"]]:
    """The strain and the stress, from the periodic displacement that a load causes.

    In `solution`, the solid's own pressure follows the displacement, if the elements have one.
    """
    element, moduli = phase.quadratic, take(moduli, phase.groups)
    displacement, *own_pressure = solution
    places, at_nodes = phase.node_places(points), Rule(element.nodes, np.ones(element.size))

    def kernel(geometry: QuadratureGeometry, data: tuple) -> tuple:
        def strains(geometry: QuadratureGeometry) -> Array:
            gradients = geometry.field_gradients(element, data[1][..., None])
            return strain + _symmetric(gradients[..., 0])

        nodal = strains(QuadratureGeometry.of(element, data[0], at_nodes))
        return geometry.weights, geometry.field_values(element, data[0]), strains(geometry), nodal

    weights, inside, strains, nodal = phase.map(points, kernel, (places, displacement))
    if own_pressure:
        q = own_pressure[0][..., 0]
        strains = equivalent_strain(moduli, strains, q @ element.values(phase.domain.rule.points).T)
        nodal = equivalent_strain(moduli, nodal, q)
    nodal = phase.nodes.mean(nodal)
    if len(phase.owners):
        on_wall = _wall_strains(phase, places, moduli, displacement, strain, pressure)
        nodal = nodal.at[phase.wall.pick(phase.on_faces(phase.nodes.numbers))].set(on_wall)
    stresses = _stresses(moduli, strains), _stresses(moduli, take(nodal, phase.nodes.numbers))
    return (
        phase.nodes.samples(weights, inside, places),
        jnp.concatenate([_flat(strains), nodal]),
        jnp.concatenate([_flat(stresses[0]), phase.nodes.pick(stresses[1])]),
    )


def _wall_strains(
    phase: Phase, places: Array, moduli: Array, displacement: Array, strain: Array, pressure: Array
) -> Float[Array, "node 3 3"]:
    element, moduli = phase.quadratic, take(moduli, phase.owners)
    faces = _at_face_nodes(element, phase.on_faces(places))
    along = strain + _symmetric(faces.field_gradients(element, phase.on_faces(displacement)))
    # The displacement's normal derivative a is that which gives the traction: (n·D·n) a = lack.
    n = faces.normals
    lack = -pressure * n - (_stresses(moduli, along) * n[..., None, :]).sum(axis=-1)
    acoustic = jnp.einsum("fijkl,fqjl->fqik", moduli, n[..., None] * n[..., None, :])
    # In a nearly incompressible solid, Cramer's rule would lose every digit.
    a = jnp.linalg.solve(acoustic, lack[..., None])[..., 0]
    return phase.wall.mean(along + _symmetric(a[..., None] * n[..., None, :]))


def fluid_samples(
    phase: Phase, points: Array, nodal: Float[Array, "element node component"]
) -> tuple[Samples, Float[Array, "sample component"]]:
    """A continuous field in the pores."""
    places = phase.node_places(points)
    weights = phase.map(points, lambda geometry, _: geometry.weights, None)
    shapes = phase.quadratic.values(phase.domain.rule.points)
    inside, values = (jnp.einsum("qa,eai->eqi", shapes, each) for each in (places, nodal))
    values = jnp.concatenate([_flat(values), phase.nodes.pick(nodal)])
    return phase.nodes.samples(weights, inside, places), values


def without_mean(
    phase: Phase, points: Array, pressure: Float[Array, "element node 1"]
) -> Float[Array, "element node 1"]:
    """The cell problem leaves a constant open in each network of pores."""

    def kernel(geometry: QuadratureGeometry, nodal: Array) -> Array:
        values = geometry.field_values(phase.quadratic, nodal)
        return geometry.integral(jnp.concatenate([values, jnp.ones_like(values)], axis=-1))

    parts = phase.map(points, kernel, pressure)
    totals, volumes = add_at(jnp.zeros((phase.group_count, 2)), phase.groups, parts).T
    return pressure - take(totals / volumes, phase.groups)[:, None, None]


def wall_samples(
    phase: Phase,
    points: Array,
    velocity: Float[Array, "element node 3"],
    pressure: Float[Array, "element node 1"],
    force: Float[Array, "element 3"],
) -> tuple[Samples, Float[Array, "sample 3"], Float[Array, "sample 3"]]:
    """The traction of a fluid of unit viscosity on the wall, and the part along the wall."""
    element, wall, places = phase.quadratic, phase.wall, phase.on_faces(phase.node_places(points))

    def kernel(geometry: QuadratureGeometry, data: tuple) -> Array:
        velocity, pressure, force = data
        stress = geometry.field_gradients(element, velocity[..., None])
        stress -= geometry.field_values(element, pressure)[..., None, None] * np.eye(3)[..., None]
        force = jnp.broadcast_to(force[:, None], (*geometry.weights.shape, 3))
        return (
            source_loads(geometry, element, force) - flux_loads(geometry, element, stress)[..., 0]
        )

    forces = phase.nodes.total(phase.map(points, kernel, (velocity, pressure, force)))
    forces = take(forces, wall.pick(phase.on_faces(phase.nodes.numbers)))

    # The pressure's push jumps where faces meet at an angle, so only the rest is made continuous.
    faces, pressure = FaceGeometry.of(element, places, face_rule(element)), phase.on_faces(pressure)
    push = faces.field_values(element, pressure) * faces.normals
    forces -= wall.total(faces.moments(element, push))
    normals = wall.mean(_at_face_nodes(element, places).normals)
    drag = _drag(phase, faces, places, normals, forces)
    inside = faces.field_values(element, take(drag, wall.numbers))

    normals /= nonzero(magnitudes(normals))[:, None]
    traction = jnp.concatenate([_flat(inside + push), drag + wall.pick(pressure) * normals])
    normals = jnp.concatenate([_flat(faces.normals), normals])
    shear = traction - (traction * normals).sum(axis=-1, keepdims=True) * normals
    return wall.samples(faces.weights, faces.places, places), traction, shear


def _drag(
    phase: Phase, faces: FaceGeometry, places: Array, normals: Array, forces: Float[Array, "node 3"]
) -> Float[Array, "node 3"]:
    """A smooth traction whose total in each network of pores is that of these nodal forces."""
    element, wall = phase.quadratic, phase.wall
    recover = patch_recovery(element, faces, places, wall.numbers, normals)
    # On tetrahedra the traction with just these moments swings by a tenth from node to node.
    # One pass leaves about 1 % of noise in a pipe, and a third would flatten peaks.
    drag = recover(recover(faces.with_moments(element, wall.numbers, forces)))

    shares = wall.total(faces.moments(element, jnp.ones((*faces.weights.shape, 1))))
    networks = take(phase.groups, take(phase.owners, wall.first // wall.numbers.shape[1]))
    lacks = jnp.concatenate([forces - shares * drag, shares], axis=1)
    lacks = take(add_at(jnp.zeros((phase.group_count, 4)), networks, lacks), networks)
    return drag + lacks[:, :3] / lacks[:, 3:]
