"""A, B, M and their shape derivatives from jax-fem, as an independent witness.

With the stiffness matrix S, the load g of a unit pressure, and the displacement u_c = E_c y + ω_c
of each case, the periodic ω_c make W_cd = u_c·S u_d − p_c g·ω_d − p_d g·ω_c stationary.
A nearly incompressible solid adds its own pressure q, and q_c·G u_d + q_d·G u_c − q_c·C q_d.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jaxtyping import Array, ArrayLike, Float, Int

from diffbiot import checks
from diffbiot.errors import InputError
from diffbiot.fem.elements import TETRA10, Element
from diffbiot.fem.space import Numbering
from diffbiot.geometry.arguments import RegionKeys, check_one_cell
from diffbiot.geometry.cell import Cell, topology_of
from diffbiot.geometry.make import make_cell
from diffbiot.geometry.topology import number_nodes, number_rows
from diffbiot.homogenize.biot import Biot
from diffbiot.homogenize.formulas.derivative import checked_inputs, checked_motion
from diffbiot.homogenize.formulas.record import BiotDerivative
from diffbiot.homogenize.homogenizer import Homogenizer, elastic_discretization
from diffbiot.homogenize.materials import solid_regions
from diffbiot.homogenize.status import Status, error_of
from diffbiot.homogenize.voigt import UNIT_STRAINS, from_voigt
from diffbiot.homogenize.volumetric import split
from diffbiot.verify.jaxfem import ELEMENT_NAMES, JaxFemSolid, load, solve_all
from diffbiot.verify.motions import greatest_strain

_STRAINS = np.concatenate([UNIT_STRAINS, np.zeros((1, 3, 3))])
_PRESSURES = np.eye(7)[6]
_STEP = 2e-4  # the greatest strain of a central difference
_TOLERANCE = 1e-11  # of the forces before they cancel between elements


class JaxFemWitness:
    """The elastic coefficients of a Homogenizer's mesh and materials, computed by jax-fem.

    jax-fem's elements and assembly and SciPy's solvers do the work; only the periodic pairs are
    diffbiot's. On quadratic tetrahedra, where no quadrature is exact, jax-fem is given diffbiot's
    quadrature points. It needs the `jaxfem` extra, and is no JAX function.

    Args:
        homogenize: Gives the mesh, the materials and the order.
        cell: Any shape of that mesh.

    Example:
        >>> witness = JaxFemWitness(homogenize, cell)
        >>> witness(cell).stiffness, witness.shape_derivative(cell, velocity).stiffness
    """

    def __init__(self, homogenize: Homogenizer, cell: Cell) -> None:
        checks.untraced("JaxFemWitness", checked_inputs(homogenize, cell))
        topology = topology_of(cell)
        elasticity, solid = elastic_discretization(homogenize), ~topology.is_fluid
        geometry, field = topology.element, elasticity.space.element
        # jax-fem has one element for geometry and field, so it gets one that holds both.
        element = geometry.of_order(max(geometry.order, field.order))
        nodes = _unpaired_nodes(topology.elements[solid], element)

        def periodic(part: Element) -> Any:
            numbers = number_nodes(topology, part)[solid]
            numbers = np.unique(numbers, return_inverse=True)[1].reshape(numbers.shape)
            return _interpolation(part, numbers, numbers.max() + 1, element, nodes), numbers

        self._homogenize = homogenize
        self._place = _interpolation(
            geometry, topology.elements[solid], len(cell.points), element, nodes
        )
        (spread, numbers), (_, corners) = periodic(field), periodic(field.of_order(1))
        coarse = _interpolation(field.of_order(1), corners, corners.max() + 1, field, numbers)
        self._spread, self._coarse = (sp.kron(m, np.eye(3), format="csr") for m in (spread, coarse))
        self._count = 3 * (int(numbers.max()) + 1)  # periodic displacements; pressures follow them
        moduli = elasticity.parameters(homogenize._elasticity, cell)
        materials = np.searchsorted(solid_regions(topology), topology.regions[solid])
        self._pressure = None
        if homogenize._elasticity.is_mixed:
            moduli, coupling, softness = split(moduli)
            unknowns = Numbering.of(field.of_order(1), corners * len(moduli) + materials[:, None])
            # In this unit, the pressure's equations are about as large as the forces.
            length = np.cbrt(float(cell.volume) / len(topology.elements))
            shapes = unknowns.element.values(element.nodes) / length
            self._pressure = _Pressure(
                nodes, unknowns, shapes, coupling[materials], softness[materials]
            )
        self._solid = JaxFemSolid(
            element,
            self._place @ np.asarray(cell.points),
            nodes,
            moduli,
            materials,
            degree=2 * (element.order - element.is_simplex),
            rule=elasticity.domain.rule if geometry is TETRA10 else None,
        )

    @property
    def method(self) -> str:
        """How `shape_derivative` works with the jax-fem that is installed."""
        if self._solid.is_differentiable:
            return "jax-fem's own derivative in the nodes' positions"
        return (
            "central differences of jax-fem's values (its own derivative needs jax-fem 0.0.12, "
            "and so Python 3.12)"
        )

    def __call__(self, cell: Cell) -> Biot:
        """The coefficients, with no permeability."""
        return self._solve(*self._geometry(cell))[0]

    def shape_derivative(
        self, cell: Cell, velocity: ArrayLike, lattice_velocity: ArrayLike | None = None
    ) -> BiotDerivative:
        """As `diffbiot.shape_derivative`, with no permeability."""
        nodes, lattice = self._geometry(cell)
        motion = checked_motion(self._homogenize, cell, velocity, lattice_velocity)[:2]
        checks.untraced("JaxFemWitness", motion)
        speeds, stretch = self._place @ np.asarray(motion[0]), np.asarray(motion[1])
        biot, fields = self._solve(nodes, lattice)
        if self._solid.is_differentiable:

            def with_fields_held(nodes: Any, lattice: Any) -> Biot:
                self._solid.place(nodes)
                return self._coefficients(nodes, lattice, fields)

            change = jax.jvp(with_fields_held, (nodes, lattice), (speeds, stretch))[1]
        else:
            step = _STEP / (greatest_strain(cell, motion[0]) or 1)
            ahead, behind = (
                self._solve(nodes + t * speeds, lattice + t * stretch, fields)[0]
                for t in (step, -step)
            )
            change = jax.tree.map(lambda a, b: (a - b) / (2 * step), ahead, behind)
        return BiotDerivative(
            change.stiffness, change.coupling, change.storage, None, change.porosity, {}, biot
        )

    @staticmethod
    def mesh_from_cell(cell: Cell) -> Any:
        """The whole cell, pores included, as a `jax_fem.generate_mesh.Mesh`.

        A `Mesh` has no place for `regions`, `fluid`, `lattice` and `names`, so they are added to it
        as attributes, which `cell_from_mesh` reads.
        """
        check_one_cell(cell)
        checks.untraced("JaxFemWitness", cell)
        name = ELEMENT_NAMES[topology_of(cell).element.name]
        mesh = load().generate_mesh.Mesh(np.array(cell.points), np.array(cell.elements), name)
        mesh.regions, mesh.fluid = np.array(cell.regions), cell.fluid
        mesh.lattice, mesh.names = np.array(cell.lattice), dict(topology_of(cell).names)
        return mesh

    @staticmethod
    def cell_from_mesh(
        mesh: Any,
        regions: ArrayLike | None = None,
        *,
        fluid: RegionKeys | None = None,
        lattice: ArrayLike | None = None,
    ) -> Cell:
        """A cell from a periodic jax-fem `Mesh`. The options are those of `make_cell`."""
        if not hasattr(mesh, "points") or not hasattr(getattr(mesh, "cells", None), "shape"):
            raise InputError(
                f"Expected a jax_fem Mesh, with the arrays points and cells, not {type(mesh)}."
            )
        return make_cell(
            np.array(mesh.points),
            np.array(mesh.cells),
            getattr(mesh, "regions", None) if regions is None else regions,
            fluid=getattr(mesh, "fluid", ()) if fluid is None else fluid,
            lattice=getattr(mesh, "lattice", None) if lattice is None else lattice,
            names=getattr(mesh, "names", None),
        )

    def _geometry(self, cell: Cell) -> tuple[np.ndarray, np.ndarray]:
        checks.untraced("JaxFemWitness", checked_inputs(self._homogenize, cell))
        mesh, lattice = self._homogenize._setup.checks, np.asarray(cell.lattice)
        for failure, passed in (
            (Status.NOT_PERIODIC, mesh.is_periodic(cell.points, lattice, np.abs(lattice).max())),  # pyright: ignore[reportArgumentType]
            (Status.INVERTED, mesh.is_upright(cell)),
        ):
            if not passed:
                raise error_of(failure)
        nodes = self._place @ np.asarray(cell.points)
        return nodes - nodes.mean(axis=0), lattice  # a distant origin would cost digits

    def _solve(self, nodes: Any, lattice: Any, guess: Any = None) -> tuple[Biot, np.ndarray]:
        """The coefficients, and the periodic unknowns of each case."""
        self._solid.place(nodes)
        matrix, spread = self._solid.matrix(), self._spread
        count = self._pressure.unknowns.count if self._pressure else 0
        if self._pressure:
            matrix = self._pressure.bordered(matrix, self._solid)
            spread = sp.block_diag([spread, sp.eye_array(count)], format="csr")
        forces = [-matrix @ np.pad((nodes @ strain).ravel(), (0, count)) for strain in UNIT_STRAINS]
        forces.append(np.pad(np.ravel(self._solid.forces(0 * nodes, -1.0)), (0, count)))
        # From a guess, only values are wanted, whose error is the square of the solver's.
        goals = (_TOLERANCE if guess is None else 1e-9) * np.linalg.norm(forces, axis=1)
        system, loads = spread.T @ matrix @ spread, np.array(forces) @ spread
        fields = solve_all(
            system, self._coarse, loads, 0 * loads if guess is None else guess, goals
        )
        return self._coefficients(nodes, lattice, fields), fields

    def _coefficients(self, nodes: Any, lattice: Any, fields: np.ndarray) -> Biot:
        """For the solid as it was last placed."""
        solid, volume = self._solid, jnp.abs(jnp.linalg.det(lattice))
        fields, pressures = np.split(fields, [self._count], axis=1)
        periodic = (fields @ self._spread.T).reshape(7, -1, 3)
        displacements = nodes @ _STRAINS + periodic
        forces = jnp.stack([solid.forces(displacement) for displacement in displacements])
        work = jnp.outer(_PRESSURES, jnp.tensordot(periodic, solid.forces(0 * nodes, -1.0)))
        energy = (jnp.einsum("cni,dni->cd", displacements, forces) - work - work.T) / volume
        if self._pressure:
            energy += self._pressure.energy(solid, displacements, pressures) / volume
        porosity = 1 - solid.volume() / volume
        coupling = from_voigt(energy[6, :6]) + porosity * np.eye(3)
        storage = porosity * self._homogenize._elasticity.compressibility - energy[6, 6]
        wet = float(self._homogenize._elasticity.has_pores)
        return Biot(from_voigt(energy[:6, :6]), wet * coupling, wet * storage, None, wet * porosity)


class _Pressure(NamedTuple):
    """The solid's own pressure, with b and c of `homogenize/volumetric.py` for each element."""

    nodes: Int[np.ndarray, "element node"]
    unknowns: Numbering
    shapes: Float[np.ndarray, "node corner"]
    coupling: Float[Array, "element 3 3"]
    softness: Float[Array, " element"]

    def bordered(self, stiffness: Any, solid: JaxFemSolid) -> Any:
        """The matrix [[S, Gᵀ], [G, −C]]."""

        def assembled(blocks: Any, rows: np.ndarray, columns: np.ndarray) -> Any:
            i, j = np.broadcast_arrays(rows[..., None], columns)
            return sp.csr_array((np.ravel(blocks), (i.ravel(), j.ravel())))

        (coupling, mass), corners = self._matrices(solid), self.unknowns.nodes
        rows = 3 * self.nodes[..., None] + np.arange(3)
        side = assembled(coupling, rows, corners[:, None, None])
        corner = assembled(mass, corners, corners[:, None])
        return sp.block_array([[stiffness, side], [side.T, -corner]], format="csr")

    def energy(self, solid: JaxFemSolid, displacements: Any, pressures: np.ndarray) -> Any:
        (coupling, mass), q = self._matrices(solid), pressures[:, self.unknowns.nodes]
        work = jnp.einsum("ceai,eaib,deb->cd", displacements[:, self.nodes], coupling, q)
        return work + work.T - jnp.einsum("cea,eab,deb->cd", q, mass, q)

    def _matrices(self, solid: JaxFemSolid) -> tuple[Any, Any]:
        slopes, mass = solid.pressure_matrices(self.shapes)
        coupling = jnp.einsum("eij,eajb->eaib", self.coupling, slopes)
        return coupling, self.softness[:, None, None] * mass


def _unpaired_nodes(
    elements: Int[np.ndarray, "element point"], element: Element
) -> Int[np.ndarray, "element node"]:
    """Number the nodes of `element` by the corners between which each lies."""
    parents = np.array([np.resize(corners, 8) for corners in element.parents])
    return number_rows(np.sort(elements[:, parents]).reshape(-1, 8)).reshape(len(elements), -1)


def _interpolation(
    source: Element, columns: np.ndarray, count: int, target: Element, rows: np.ndarray
) -> Any:
    """The sparse matrix from values at the nodes of `source` to values at those of `target`."""
    element, node = np.divmod(np.unique(rows, return_index=True)[1], target.size)
    weights: Float[np.ndarray, "row source"] = source.values(target.nodes)[node]
    row, local = np.nonzero(weights)
    entries = weights[row, local], (row, columns[element[row], local])
    return sp.csr_array(entries, shape=(len(node), count))
