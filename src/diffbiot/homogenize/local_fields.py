"""The stress and the flow inside a cell: the unit load cases, combined to match a given load."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from diffbiot import checks
from diffbiot.errors import InputError, warn
from diffbiot.files import PathLike
from diffbiot.geometry.cell import Cell, topology_of
from diffbiot.homogenize import invariants, recovery
from diffbiot.homogenize.biot import Biot
from diffbiot.homogenize.core import CellState, Setup
from diffbiot.homogenize.elasticity import Elasticity
from diffbiot.homogenize.flow import CASES
from diffbiot.homogenize.measures import Field
from diffbiot.homogenize.problem import CellProblem
from diffbiot.homogenize.recovery import Phase, Samples
from diffbiot.homogenize.sharp_edges import Corners
from diffbiot.homogenize.voigt import from_voigt, load_tensor, to_voigt
from diffbiot.io.write_mesh import write_cell
from diffbiot.solvers.guard import first_failure, one_or_nan, one_or_raise

_SLACK = 1e-6  # the share of a load that may be skew, or point where the cell carries nothing

_NOT_FINITE, _SKEW, _BAD_VISCOSITY, _NOT_BORNE, _NOT_CARRIED = range(1, 6)
_FAILURES: dict[int, tuple[type[Exception], str]] = {
    _NOT_FINITE: (InputError, "The load of a local field is not finite (NaN or infinity)."),
    _SKEW: (InputError, "A stress or a strain must be symmetric: give a shear on both sides."),
    _BAD_VISCOSITY: (InputError, "viscosity must be positive."),
    _NOT_BORNE: (
        InputError,
        "The solid cannot bear this stress and pore pressure: it has no stiffness that way, as "
        "across layers, rods or loose grains. Load it where it is stiff, or give a strain.",
    ),
    _NOT_CARRIED: (
        InputError,
        "The pores cannot carry this flux: they are closed that way. Give a flux along the "
        "directions in which they are open, which 'diffbiot inspect' shows.",
    ),
}


def refusal_of_load(is_flux: bool) -> Exception:
    """The error for a stress or a flux in a direction that cannot take it."""
    kind, message = _FAILURES[_NOT_CARRIED if is_flux else _NOT_BORNE]
    return kind(message)


class _Kind(NamedTuple):
    phase: str
    source: str
    function: Callable[[Array], Array] = lambda values: values
    is_signed: bool = True


_KINDS = {
    "stress": _Kind("solid", "stress"),
    "strain": _Kind("solid", "strain"),
    "von_mises": _Kind("solid", "stress", invariants.von_mises, is_signed=False),
    "tensile_stress": _Kind("solid", "stress", invariants.greatest_eigenvalues),
    "velocity": _Kind("fluid", "velocity"),
    "speed": _Kind("fluid", "velocity", invariants.magnitudes, is_signed=False),
    "pressure": _Kind("fluid", "pressure"),
    "wall_shear": _Kind("wall", "shear", invariants.magnitudes, is_signed=False),
    "wall_traction": _Kind("wall", "traction"),
}


class Solved(eqx.Module):
    """What the local fields need of the elastic problem or of the flow."""

    vectors: tuple[Float[Array, "unknown component case"], ...]
    """The displacement, with the solid's pressure if it has one; or the velocity and pressure."""
    unknowns: tuple[Int[Array, "element node"], ...]
    parameters: Array
    """The moduli of each region; or the forces."""
    coefficients: tuple[Any, ...]
    """A and B; or K."""
    factor: Any
    """1, or NaN after a failure. All results carry it, so that no check is pruned."""

    @staticmethod
    def of(
        problem: CellProblem, setup: Setup, cell: Cell, biot: Biot, state: CellState, factor: Any
    ) -> "Solved":
        is_solid = isinstance(problem, Elasticity)
        coefficients = (biot.stiffness, biot.coupling) if is_solid else (biot.permeability,)
        if (discretization := setup.discretizations.get(problem.name)) is None:  # closed pores
            sizes = (topology_of(cell).element.of_order(order).size for order in (2, 1))
            vectors = jnp.zeros((0, 3, CASES)), jnp.zeros((0, 1, CASES))
            unknowns = tuple(jnp.zeros((0, size), dtype=np.int32) for size in sizes)
            return Solved(vectors, unknowns, jnp.zeros((3, CASES)), coefficients, factor)
        vectors = tuple(jax.tree.leaves(state[problem.name]))
        unknowns = tuple(s.nodes.reshape(-1, s.element.size) for s in discretization.spaces)
        parameters = discretization.parameters(problem, cell)
        return Solved(vectors, unknowns, parameters, coefficients, factor)

    def combined(self, phase: Phase, amounts: Float[Array, " case"]) -> list[Array]:
        """Each field at each element's nodes, given how much there is of each unit load."""
        pairs = zip(self.vectors, self.unknowns, strict=True)
        return [phase.nodal(vector[..., : len(amounts)] @ amounts, at) for vector, at in pairs]


class Fields(eqx.Module):
    """A solved cell, from `Homogenizer.fields`. Each method takes a load and returns a `Field`.

    A load costs no further solve. The solid takes either `stress` or `strain`, and `pressure`. The
    fluid takes either `flux` or `pressure_gradient`, and `viscosity`. A load that the cell cannot
    carry raises an error, under `jit` too.

    Example:
        >>> fields = homogenize.fields(cell)
        >>> fields.von_mises(stress=np.diag([0.0, 0.0, -1e6])).max()
        >>> fields.wall_shear(flux=[1e-4, 0.0, 0.0], viscosity=1e-3).mean()
    """

    _cell: Cell
    _solved: dict[str, Solved]
    _tolerance: Float[Array, ""]
    _smooth: bool = eqx.field(static=True, default=False)
    _raises: bool = eqx.field(static=True, default=False)
    _owner: str | None = eqx.field(static=True, default=None)
    _record: Callable[[Field], None] | None = eqx.field(static=True, default=None)

    def stress(
        self,
        *,
        stress: ArrayLike | None = None,
        strain: ArrayLike | None = None,
        pressure: ArrayLike | None = None,
    ) -> Field:
        """The stress tensor in the solid, positive in tension.

        Args:
            stress: The macroscopic total stress, a symmetric 3×3 array.
            strain: The macroscopic strain, in its place.
            pressure: The pore pressure, by default zero. Given alone, it acts with no total stress.

        Returns:
            A field whose mean gives the total stress as (1 − φ) mean − φ pressure I.
        """
        return self._in_solid("stress", stress, strain, pressure)

    def strain(
        self,
        *,
        stress: ArrayLike | None = None,
        strain: ArrayLike | None = None,
        pressure: ArrayLike | None = None,
    ) -> Field:
        """The strain tensor in the solid. The load is that of `stress`."""
        return self._in_solid("strain", stress, strain, pressure)

    def von_mises(
        self,
        *,
        stress: ArrayLike | None = None,
        strain: ArrayLike | None = None,
        pressure: ArrayLike | None = None,
    ) -> Field:
        """The von Mises stress, at which a metal yields. The load is that of `stress`."""
        return self._in_solid("von_mises", stress, strain, pressure)

    def tensile_stress(
        self,
        *,
        stress: ArrayLike | None = None,
        strain: ArrayLike | None = None,
        pressure: ArrayLike | None = None,
    ) -> Field:
        """The greatest principal stress, which cracks a ceramic. The load is that of `stress`."""
        return self._in_solid("tensile_stress", stress, strain, pressure)

    def velocity(
        self,
        *,
        flux: ArrayLike | None = None,
        pressure_gradient: ArrayLike | None = None,
        viscosity: ArrayLike | None = None,
    ) -> Field:
        """The fluid's velocity in the pores.

        Args:
            flux: The Darcy flux, three numbers: the flow through a unit of total area.
            pressure_gradient: The macroscopic one, in its place. The fluid flows against it.
            viscosity: The dynamic viscosity. It is 1 by default, which suits only a unit cell.

        Returns:
            A field whose mean is the flux over the porosity.
        """
        return self._in_fluid("velocity", flux, pressure_gradient, viscosity)

    def speed(
        self,
        *,
        flux: ArrayLike | None = None,
        pressure_gradient: ArrayLike | None = None,
        viscosity: ArrayLike | None = None,
    ) -> Field:
        """The magnitude of the velocity. The load is that of `velocity`."""
        return self._in_fluid("speed", flux, pressure_gradient, viscosity)

    def pressure(
        self,
        *,
        flux: ArrayLike | None = None,
        pressure_gradient: ArrayLike | None = None,
        viscosity: ArrayLike | None = None,
    ) -> Field:
        """The pressure, less its steady fall along the pores. The load is that of `velocity`."""
        return self._in_fluid("pressure", flux, pressure_gradient, viscosity)

    def wall_shear(
        self,
        *,
        flux: ArrayLike | None = None,
        pressure_gradient: ArrayLike | None = None,
        viscosity: ArrayLike | None = None,
    ) -> Field:
        """The magnitude of the shear stress on the wall. The load is that of `velocity`."""
        return self._in_fluid("wall_shear", flux, pressure_gradient, viscosity)

    def wall_traction(
        self,
        *,
        flux: ArrayLike | None = None,
        pressure_gradient: ArrayLike | None = None,
        viscosity: ArrayLike | None = None,
    ) -> Field:
        """The force of shear and `pressure` per area of wall. The load is that of `velocity`."""
        return self._in_fluid("wall_traction", flux, pressure_gradient, viscosity)

    def write(
        self,
        path: PathLike,
        *,
        stress: ArrayLike | None = None,
        strain: ArrayLike | None = None,
        pressure: ArrayLike | None = None,
        flux: ArrayLike | None = None,
        pressure_gradient: ArrayLike | None = None,
        viscosity: ArrayLike | None = None,
    ) -> None:
        """Write the cell to a `.vtu` file for ParaView, with the fields of the loads given.

        The solid's load is that of `stress`, and the fluid's that of `velocity`. Give one or both.
        """
        solid = {"stress": stress, "strain": strain, "pressure": pressure}
        fluid = {"flux": flux, "pressure_gradient": pressure_gradient}
        checks.untraced("Fields.write", (self, solid, fluid, viscosity))
        fields, flows = [], any(load is not None for load in fluid.values())
        if viscosity is not None and not flows:
            raise InputError("viscosity needs a flow. Add flux= or pressure_gradient=.")
        if any(load is not None for load in solid.values()):
            methods = self.stress, self.strain, self.von_mises, self.tensile_stress
            fields += [method(**solid) for method in methods]
        if flows:
            methods = self.velocity, self.speed, self.pressure, self.wall_shear, self.wall_traction
            fields += [method(**fluid, viscosity=viscosity) for method in methods]
        if not fields:
            raise InputError(f"write needs a load: {', '.join([*solid, *fluid])}.")
        write_cell(self._cell, path, point_data={f.name: np.asarray(f.at_points()) for f in fields})

    def _in_solid(self, name: str, stress: Any, strain: Any, pressure: Any) -> Field:
        solved, topology = self._of("elasticity", "stiffness"), topology_of(self._cell)
        if stress is None and strain is None and pressure is not None:
            stress = np.zeros((3, 3))
        load = _one_of({"stress": stress, "strain": strain}, (3, 3))
        pressure = _as_load("pressure", 0.0 if pressure is None else pressure, ())
        order = 1 if solved.unknowns[0].shape[1] == len(topology.element.corners) else 2
        phase, points = recovery.solid_phase(topology, order), self._cell.points
        samples, values, status = _solid(
            phase, points, solved, load, pressure, self._tolerance, strain is None
        )
        field = self._field(name, "elasticity", samples, values, status)
        # An optimizer, which records its fields, checks their peaks on a finer mesh instead.
        return field if self._record else replace(field, _order=order)

    def _in_fluid(self, name: str, flux: Any, gradient: Any, viscosity: Any) -> Field:
        solved, topology = self._of("flow", "permeability"), topology_of(self._cell)
        if solved.coefficients[0] is None or not topology.fluid:
            raise InputError(
                f"{name} needs a cell whose pores are filled with fluid elements, and this one "
                "has no pores, or some that are not meshed."
            )
        load = _one_of({"flux": flux, "pressure_gradient": gradient}, (3,))
        # A flux fixes the velocity at any viscosity, and a pressure gradient the stresses.
        if viscosity is None and (_KINDS[name].source == "velocity") == (flux is None):
            _warn_of_unit_viscosity(name, self._cell.lattice)
        viscosity = _as_load("viscosity", 1.0 if viscosity is None else viscosity, ())
        phase, points = recovery.fluid_phase(topology), self._cell.points
        on_wall = _KINDS[name].phase == "wall"
        samples, values, status = _fluid(
            phase, points, solved, load, viscosity, gradient is None, on_wall
        )
        return self._field(name, "flow", samples, values, status)

    def _of(self, problem: str, coefficient: str) -> Solved:
        if self._cell.points.ndim != 2:
            raise InputError("This is a batch of fields. Apply their loads inside jax.vmap.")
        if problem not in self._solved:
            raise InputError(f"This field needs the {coefficient}, which only() has left out.")
        return self._solved[problem]

    def _field(
        self, name: str, problem: str, samples: Samples, sources: dict[str, Array], status: Array
    ) -> Field:
        kind, raises = _KINDS[name], self._raises or not checks.is_traced(status)
        factor = one_or_raise(status, _FAILURES) if raises else one_or_nan(status)
        values = kind.function(sources[kind.source]) * (factor * self._solved[problem].factor)
        moduli = self._solved[problem].parameters if kind.phase == "solid" else None
        corners = None if kind.source == "velocity" else Corners(self._cell, moduli)
        field = Field(name, values, samples, corners, kind.phase, self._smooth, kind.is_signed)
        if self._record:
            self._record(field)
        return field

    def __repr__(self) -> str:
        return f"Fields({self._cell!r}, solved: {', '.join(self._solved) or 'nothing'})"


def _as_load(name: str, value: Any, shape: tuple[int, ...]) -> Array:
    known = checks.known(name, value, shape)
    return jnp.asarray(value if known is None else known, dtype=float)


def _one_of(loads: dict[str, Any], shape: tuple[int, ...]) -> Array:
    given = [name for name, load in loads.items() if load is not None]
    if len(given) != 1:
        raise InputError(f"Give either {'= or '.join(loads)}={', and not both' * bool(given)}.")
    name, load = given[0], loads[given[0]]
    if shape == (3, 3) and hasattr(load, "__len__") and getattr(load, "ndim", 1) and len(load) == 6:
        return load_tensor(name, _as_load(name, load, (6,)))
    return _as_load(name, load, shape)


def _warn_of_unit_viscosity(name: str, lattice: Array) -> None:
    if not checks.is_traced(lattice) and not 0.1 <= np.linalg.norm(lattice, axis=1).max() <= 10:
        warn(
            f"{name} takes the viscosity as 1, but the cell's size suggests real units. Give "
            "viscosity=, which for water is 1e-3 in SI units."
        )


def _response(matrix: Array, load: Array, floor: Array) -> tuple[Array, Float[Array, ""]]:
    """Solve a system that may be singular. Also gives the size of the load that is left over.

    Any fixed stiffness on the null space leaves the answer to a load that can be carried as it is,
    so the eigenvectors need no derivative.
    """
    values, vectors = jnp.linalg.eigh(lax.stop_gradient(matrix))
    null = (vectors * (values <= floor)) @ vectors.T
    unit = jnp.where(values[-1] > floor, values[-1], np.inf)
    response = jnp.linalg.solve(matrix / unit + null, load / unit)
    return response, jnp.abs(null @ lax.stop_gradient(load)).max()


def _is_finite(*loads: Array) -> Bool[Array, ""]:
    return jnp.array([jnp.isfinite(load).all() for load in loads]).all()


@eqx.filter_jit
def _solid(
    phase: Phase,
    points: Array,
    solved: Solved,
    load: Float[Array, "3 3"],
    pressure: Float[Array, ""],
    tolerance: Float[Array, ""],
    is_stress: bool,
) -> tuple[Samples, dict[str, Array], Int[Array, ""]]:
    # Under a user's jit these arrays are constants, which XLA would take long to fold.
    phase, points, solved = lax.optimization_barrier((phase, points, solved))
    size = jnp.abs(load).max()
    tests = [
        (_NOT_FINITE, _is_finite(load, pressure)),
        (_SKEW, jnp.abs(load - load.T).max() <= _SLACK * size),
    ]
    load, engineering = to_voigt((load + load.T) / 2), np.array([1, 1, 1, 2, 2, 2])
    if is_stress:
        stiffness, coupling = map(to_voigt, solved.coefficients)
        # The error in A is the square of the tolerance, on the scale of the stiffest solid.
        floor = (1e-12 + 10 * tolerance**2) * jnp.abs(solved.parameters).max()
        strains, left = _response(stiffness, load + pressure * coupling, floor)
        tests.append((_NOT_BORNE, ~(left > (_SLACK + tolerance) * (size + jnp.abs(pressure)))))
    else:
        strains = load * engineering
    # The last unit load pulls on the wall, where a pressure pushes.
    nodal = solved.combined(phase, jnp.append(strains, -pressure))
    samples, *values = recovery.solid_samples(
        phase, points, solved.parameters, nodal, from_voigt(strains / engineering), pressure
    )
    return samples, dict(zip(("strain", "stress"), values, strict=True)), first_failure(*tests)


@eqx.filter_jit
def _fluid(
    phase: Phase,
    points: Array,
    solved: Solved,
    load: Float[Array, "3"],
    viscosity: Float[Array, ""],
    is_flux: bool,
    on_wall: bool,
) -> tuple[Samples, dict[str, Array], Int[Array, ""]]:
    phase, points, solved = lax.optimization_barrier((phase, points, solved))
    tests = [(_NOT_FINITE, _is_finite(load, viscosity)), (_BAD_VISCOSITY, viscosity > 0)]
    if is_flux:
        (permeability,) = solved.coefficients
        force, left = _response(permeability, viscosity * load, 1e-13 * jnp.trace(permeability))
        tests.append((_NOT_CARRIED, ~(left > _SLACK * viscosity * jnp.abs(load).max())))
    else:
        force = -load
    velocity, pressure = solved.combined(phase, force)
    pressure = recovery.without_mean(phase, points, pressure)
    if on_wall:
        forces = phase.is_solved[:, None] * (solved.parameters @ force)
        samples, traction, shear = recovery.wall_samples(phase, points, velocity, pressure, forces)
        return samples, {"traction": traction, "shear": shear}, first_failure(*tests)
    nodal = jnp.concatenate([velocity / viscosity, pressure], axis=-1)
    samples, values = recovery.fluid_samples(phase, points, nodal)
    return samples, {"velocity": values[:, :3], "pressure": values[:, 3]}, first_failure(*tests)
