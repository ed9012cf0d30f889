"""Consolidation: solid and fluid solved together, a time step after another.

Taylor–Hood elements are stable, but in a step too short for the pressure to cross an element it
still oscillates, as heat does with a consistent mass matrix. The fluid that the solid's strain
stores is such a matrix, times at most β = B:A⁻¹B. So the content is taken as

    ζ = G u + M D p + β (D − C) p,

with the coupling G, and the consistent and the lumped mass matrices C and D. The last term is of
second order in the element's size, and moves fluid without making any.
"""

from collections.abc import Callable, Iterable
from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from diffbiot.fem.confined import Confined
from diffbiot.homogenize.voigt import to_voigt
from diffbiot.macro.forms import Forms
from diffbiot.macro.medium import Medium, Outcome, first_failure
from diffbiot.macro.model import Model, checked_solid
from diffbiot.macro.schedule import Schedule
from diffbiot.macro.state import Snapshot
from diffbiot.solvers.implicit import solve
from diffbiot.solvers.krylov import dot, minres
from diffbiot.solvers.sparse import Vectors, add_at, take

Pair = tuple[Vectors, Vectors]
"""A displacement and a pressure, or a force and a volume."""
Matrices = Float[Array, "element vertex vertex"]


class _Prepared(NamedTuple):
    """What no step changes."""

    medium: Medium
    solid: Confined
    coupling: Float[Array, "element vertex node 3"]
    storing: Matrices
    lumped: Matrices
    """(M + β) D, which bounds all that is stored from above."""
    conducting: Matrices
    is_free: Bool[Array, " vertex"]
    is_undrained: Bool[Array, " vertex"]
    """Free at time 0."""
    outcome: Array


class _Moment(NamedTuple):
    fields: Pair
    contents: Pair
    """ζ, and ζ a step before."""
    outflows: tuple[Array, Array]
    """Likewise the volume that has left through each patch."""
    fluxes: Float[Array, " patch"]


def _applied(forms: Forms, matrices: Matrices, pressure: Vectors) -> Vectors:
    local = take(pressure, forms.fluid.nodes)
    return forms.fluid.gathered((matrices[..., None, None] * local[:, None]).sum(axis=2))


def _pushed(forms: Forms, coupling: Array, pressure: Vectors) -> Vectors:
    local = take(pressure[:, 0], forms.fluid.nodes)
    return forms.solid.gathered(jnp.einsum("eabi,eac->ebic", coupling, local))


def _swollen(forms: Forms, coupling: Array, displacement: Vectors) -> Vectors:
    local = take(displacement, forms.solid.nodes)
    return forms.fluid.gathered(jnp.einsum("eabi,ebic->eac", coupling, local)[:, :, None])


class _Saddle(eqx.Module):
    """One step's symmetric system, preconditioned by the solid's and the fluid's own."""

    forms: Forms
    solid: Confined
    fluid: Confined
    coupling: Array
    matrices: Matrices

    def project(self, pair: Pair) -> Pair:
        return self.solid.subspace @ pair[0], self.fluid.subspace @ pair[1]

    def coupled(self, elastic: Vectors, pair: Pair) -> Pair:
        forms, (u, p) = self.forms, pair
        kept = _swollen(forms, self.coupling, u) + _applied(forms, self.matrices, p)
        return elastic - _pushed(forms, self.coupling, p), -kept

    def multiply(self, vector: Pair) -> Pair:
        return self.project(self.coupled(self.solid.matrix @ vector[0], vector))

    def precondition(self, vector: Pair) -> Pair:
        return self.solid.precondition(vector[0]), self.fluid.precondition(vector[1])

    def divide_by_diagonal(self, vector: Pair) -> Pair:
        return self.solid.jacobi @ vector[0], self.fluid.jacobi @ vector[1]


@jax.jit
def _prepare(
    model: Model, medium: Medium, solid: Confined, checked: Array
) -> tuple[_Prepared, _Moment]:
    forms, shapes = model.forms, model.forms.shapes(model.forms.fluid)
    moments = jnp.einsum("qa,eq,eqbj->eabj", shapes, forms.weights, forms.slopes(forms.solid))
    coupling = jnp.einsum("eabj,eij->eabi", moments, medium.coupling)
    stiffness, biot = (jax.vmap(to_voigt)(tensor) for tensor in medium[:2])
    yielding = jnp.sum(biot * jnp.linalg.solve(stiffness, biot[..., None])[..., 0], axis=1)
    consistent = jnp.einsum("eq,qab->eab", forms.weights, shapes[:, :, None] * shapes[:, None])
    capacities = (medium.storage + yielding)[:, None] * consistent.sum(axis=2)
    lumped = capacities[..., None] * jnp.eye(shapes.shape[1])

    # A piece that can neither swell nor store has no undrained pressure. Its drains set the level.
    def by_piece(values: Float[Array, " element"]) -> Float[Array, " vertex"]:
        owners = take(model.pieces, forms.fluid.nodes[:, 0])
        return take(add_at(jnp.zeros(forms.fluid.count), owners, values), model.pieces)

    push = model.supports @ _pushed(forms, coupling, jnp.ones_like(model.drains.pressure))
    give = take((push * (solid.jacobi @ push)).sum(axis=(1, 2)), forms.solid.nodes).sum(axis=1)
    room = by_piece(give + medium.storage * forms.weights.sum(axis=1))
    is_locked = room <= 1e-12 * by_piece(capacities.sum(axis=1))
    is_open, is_wet = model.drains.is_open, model.is_wet(medium)
    is_sealed = by_piece(take(is_open, forms.fluid.nodes).sum(axis=1).astype(float)) == 0
    is_lost = (is_locked & is_sealed & is_wet).any()
    prepared = _Prepared(
        medium,
        solid,
        coupling,
        lumped - yielding[:, None, None] * consistent,
        lumped,
        forms.conductances(model.fluidity * medium.permeability),
        is_wet & ~is_open,
        (forms.fluid.gathered(capacities) > 0) & ~(is_open & is_locked),
        first_failure((checked != 0, checked), (is_lost, Outcome.LOCKED)),
    )
    empty, none = jnp.zeros_like(model.drains.pressure), jnp.zeros_like(model.drains.prescribed)
    return prepared, _Moment((model.displacement, empty), (empty, empty), (none, none), none)


@jax.jit
def _advance(model: Model, given: _Prepared, last: _Moment, span: Array, memory: Array) -> _Moment:
    forms, medium, drains = model.forms, given.medium, model.drains
    is_free = jnp.where(span > 0, given.is_free, given.is_undrained)
    fluid = model.fluid_system(given.lumped + span * given.conducting, is_free)
    matrices = given.storing + span * given.conducting
    system = _Saddle(forms, given.solid, fluid, given.coupling, matrices)
    content, outflow = (now + memory * (now - old) for now, old in (last.contents, last.outflows))

    def product(pair: Pair) -> Pair:
        stress = forms.effective_stress(medium.stiffness, pair[0])
        return system.coupled(forms.tested(forms.solid, stress), pair)

    def balance(u: Vectors, p: Vectors) -> tuple[Vectors, Vectors, Array]:
        """The content, what is missing from it, and Darcy's velocity."""
        held = _swollen(forms, given.coupling, u) + _applied(forms, given.storing, p)
        velocity = model.velocity(medium, p)
        return held, content + span * model.inflow(velocity) - held, velocity

    # Solving for the change keeps the tolerance in proportion to it, however short the step.
    u, p = last.fields[0], jnp.where(is_free[:, None, None], last.fields[1], drains.pressure)
    rest = model.unbalanced(medium, u, p), -balance(u, p)[1]
    stopping = model.stopping_after(jnp.where(jnp.isfinite(dot(rest, rest)[0]), given.outcome, 1))
    du, dp = solve(minres, lax.stop_gradient(system), product, system.project, rest, stopping)
    held, missing, velocity = balance(u + du, p + dp)
    left = (
        drains.fluxes(missing, span * forms.mean(velocity)[:, 0, :, 0]) + span * drains.prescribed
    )
    fluxes = jnp.where(span > 0, left, 0) / jnp.where(span > 0, span, 1)
    contents, outflows = (held, last.contents[0]), (outflow + left, last.outflows[0])
    return _Moment((u + du, p + dp), contents, outflows, fluxes)


@jax.jit
def _record(model: Model, moment: _Moment) -> tuple[Snapshot, Array, Array]:
    snapshot = Snapshot.of(model, *moment.fields, moment.fluxes)
    return snapshot, moment.outflows[0], moment.contents[0].sum()


@partial(jax.jit, static_argnames="count")
def _march(model: Model, given: _Prepared, start: _Moment, steps: Schedule, count: int) -> tuple:
    def step(carry: tuple, one: Schedule) -> tuple[tuple, None]:
        def with_row(rows: Array, row: Array) -> Array:
            return rows.at[one.output].set(row, mode="drop")

        moment = _advance(model, given, carry[0], one.span, one.memory)
        return (moment, jax.tree.map(with_row, carry[1], _record(model, moment))), None

    shapes = jax.eval_shape(_record, model, start)
    rows = jax.tree.map(lambda row: jnp.zeros((count, *row.shape)), shapes)
    return lax.scan(step, (start, rows), steps)[0][1]


@jax.jit
def _verdict(checked: Array, compliance: Array) -> Array:
    """A solve that fails gives NaN, which every later step keeps."""
    has_failed = ~jnp.isfinite(compliance)
    return first_failure((checked != 0, checked), (has_failed, Outcome.NOT_CONVERGED))


def solve_transient(
    model: Model, medium: Medium, steps: Schedule, count: int, progress: Callable[[list], Iterable]
) -> tuple[tuple[Snapshot, Array, Array], Array]:
    """The states, outflows and contents at the `count` output times, and an `Outcome`."""
    given, moment = _prepare(model, medium, *checked_solid(model, medium))
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(given)):  # pyright: ignore
        rows = _march(model, given, moment, steps, count)
        return rows, _verdict(given.outcome, lax.stop_gradient(rows[0].compliance[-1]))
    # One compiled step then serves every schedule, and Ctrl-C is heard between steps.
    records = []
    for span, memory, output in progress(list(zip(*steps, strict=True))):
        moment = jax.block_until_ready(_advance(model, given, moment, span, memory))
        records += [_record(model, moment)] if output < count else []
    rows = jax.device_put(jax.tree.map(lambda *row: np.stack(row), *records))
    return rows, _verdict(given.outcome, records[-1][0].compliance)
