"""The elastic cell problems of an image, on trilinear voxels with true voids.

A voxel has the stiffness s D of its solid, where s is 0 in a pore, 1 in a solid, and between them
in a grey voxel. Under a pore pressure p its stress is s D:(e + p D⁻¹:I) − p I, so the pressure
acts as the strain D⁻¹:I does. If there is only one solid, that strain is uniform: the pressure's
case is then a combination of the six others, and is not solved.

Inside, lengths are in units of the voxel's shortest edge, and moduli in units of the greatest.
"""

from collections.abc import Callable, Sequence
from math import prod
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, Bool, Float, Int

from diffbiot.geometry.voxel_parts import voxel_parts
from diffbiot.geometry.voxels import Voxels
from diffbiot.homogenize.elasticity import Elasticity
from diffbiot.homogenize.grid import trilinear
from diffbiot.homogenize.grid.green import Green
from diffbiot.homogenize.grid.minimum import Case, Minimization, State
from diffbiot.homogenize.grid.problem import Controls, Grey, Outcome
from diffbiot.homogenize.grid.trilinear import Nodal, to_nodes, wrapped
from diffbiot.homogenize.voigt import from_voigt, to_voigt

_IDENTITY = to_voigt(np.eye(3))
_SYMMETRIC_TO = 1e-5
_FAINTEST = 1e-6  # The scaling treats a fainter grey as this.


class Solids(NamedTuple):
    moduli: Float[Array, "solid 6 6"]
    weights: Float[Array, "x y z"]
    """Each voxel's s."""


class Stiffness(NamedTuple):
    """The matrix and its preconditioner under one load case."""

    terms: tuple[Array, Array, Array]
    green: Green
    parity: Bool[Array, "3"]
    scaling: Nodal | float
    devices: tuple | None

    def multiply(self, vector: Array) -> Array:
        forces = trilinear.multiply(*self.terms, vector[..., 0], self.devices is not None)
        return _spread(forces, self.devices)[..., None]

    def precondition(self, vector: Array) -> Array:
        field = self.scaling * self.green(self.scaling * vector[..., 0], self.parity)
        return _spread(field, self.devices)[..., None]


class GridElasticity(Minimization):
    """A mirrored axis has one more node than voxels. A layer of void then lets it repeat too."""

    solids: Int[Array, "x y z"]
    """The place of each voxel's solid among the materials, or −1 if it bears nothing."""
    bearing: Float[Array, "6 6"]
    """Projects a strain on the part that the solid's connections can resist."""
    shares: Float[Array, " solid"]
    """Of the volume, loose grains included."""
    shape: tuple[int, ...] = eqx.field(static=True)
    edges: tuple[float, ...] = eqx.field(static=True)
    unit: float = eqx.field(static=True)
    mirror: tuple[bool, ...] = eqx.field(static=True)
    is_grey: bool = eqx.field(static=True)
    is_single: bool = eqx.field(static=True)
    """The precision of a cold start."""
    devices: tuple | None = eqx.field(static=True)

    name = "elasticity"

    def __init__(
        self,
        image: Voxels,
        regions: Sequence[int],
        is_grey: bool,
        is_single: bool,
        devices: tuple | None,
    ) -> None:
        self.shape, self.mirror, self.unit = image.shape, image.mirror, min(image.voxel_size)
        self.edges = tuple(edge / self.unit for edge in image.voxel_size)
        self.is_grey, self.is_single, self.devices = is_grey, is_single, devices
        places = np.full(max(*regions, 2) + 1, -1, dtype=np.int16)
        places[list(regions)] = range(len(regions))
        solids = places[image.regions]
        shares = np.bincount(solids[solids >= 0], minlength=len(regions)) / solids.size

        parts = voxel_parts(solids >= 0, image.mirror, diagonal=True)
        if len(regions) == 1:  # A loose grain of several solids stores energy under pressure.
            is_held = np.array([*map(len, parts.directions), 0]) > 0
            solids[~is_held[parts.labels]] = -1
        periods = np.multiply(self.shape, self.edges) * np.add(self.mirror, 1)
        bearing = _bearing([rows * periods / periods.max() for rows in parts.directions])
        self.solids, self.bearing, self.shares = jax.device_put(
            (self._on_all_nodes(solids, -1), bearing, shares)
        )

    @property
    def case_count(self) -> int:
        return 6 + (len(self.shares) > 1)

    def zeros(self) -> State:
        shape = (self.case_count, 3, *self.solids.shape, 1)
        return State(jnp.zeros(shape, _precision(self.is_single)), jnp.zeros(self.case_count))

    def solve(
        self, problem: Elasticity, grey: Grey | None, state: Any, controls: Controls
    ) -> Outcome:
        solids, unit = self._solids(problem, grey)
        outcome = self.minimize(solids, state, controls)

        is_odd = Elasticity._is_odd[: self.case_count] & np.array(self.mirror)
        energy = outcome.energy * (is_odd[:, None] == is_odd).all(axis=2) / prod(self.shape)
        swelling = _swelling(solids.moduli)
        seventh = (
            jnp.append(jnp.zeros(6), 1) if self.case_count == 7 else self.bearing @ swelling[0]
        )
        strains = jnp.eye(6, self.case_count).at[:, :6].set(self.bearing.T)
        cases = jnp.vstack([strains, seventh])
        energy = cases @ energy @ cases.T

        # From the effective stress to the energies that `Elasticity` defines.
        shares = self.shares if grey is None else self._sums(grey.density) / prod(self.shape)
        coupling = shares.sum() * _IDENTITY - energy[6, :6]
        pressure = energy[6, 6] - shares @ swelling @ _IDENTITY
        blocks = [[energy[:6, :6] * unit, coupling[:, None]], [coupling, pressure / unit]]
        return outcome._replace(energy=jnp.block(blocks))

    def cases(self, parameters: Solids, is_single: bool) -> Callable[[Array], Case]:
        moduli, shape, dtype = parameters.moduli, self.solids.shape, _precision(is_single)
        strain = trilinear.strain_matrix(shape, self.edges)
        basis, amounts, count = _terms(moduli)
        matrices = jnp.einsum("qmai,tmn,qnbj->taibj", strain, basis, strain) / len(strain)
        weights = wrapped(parameters.weights, 1, 0)
        amounts = (amounts[:, wrapped(self.solids, 1, 0)] * weights).astype(dtype)
        terms = trilinear.rounded(matrices, dtype), amounts, count

        volumes = self._sums(parameters.weights)
        mean = jnp.tensordot(volumes + 1e-30, moduli, 1) / jnp.sum(volumes + 1e-30)
        green = Green(mean, shape, self.edges, self.mirror, dtype, self.devices is not None)
        scaling = self._scaling(weights).astype(dtype) if self.is_grey else 1.0
        strains = self._strains(moduli)
        energies = jnp.einsum("csm,smn,csn->cs", strains, moduli, strains)

        def case(index: Array) -> Case:
            # In double precision, so that a uniform stress leaves no load behind.
            stresses = basis @ (self.bearing @ (jnp.arange(6) == index))
            forces = -jnp.einsum("mai,tm->tai", strain.mean(axis=0), stresses)
            load = lax.fori_loop(
                0,
                count,
                lambda term, total: total + to_nodes(forces[term], amounts[term], shape),
                jnp.zeros((3, *shape)),
            )
            if self.case_count == 7:
                forces = -np.tensordot(_IDENTITY, strain.mean(axis=0), 1) * (index == 6)
                load += to_nodes(forces, weights, shape)
            parity = jnp.asarray(Elasticity._is_odd)[index]
            return Case(
                Stiffness(terms, green, parity, scaling, self.devices),
                _spread(load.astype(dtype), self.devices)[..., None],
                volumes @ energies[index],
                volumes.sum() * energies[index].min(),
            )

        return case

    def energy(self, parameters: Solids, fields: Array) -> Float[Array, "case case"]:
        """Summed slice by slice, since the strains of all cases would take kilobytes a voxel."""
        moduli, shape = parameters.moduli, self.solids.shape
        strain, loads = trilinear.strain_matrix(shape, self.edges), self._strains(moduli)
        strain = strain.reshape(*strain.shape[:2], -1)
        stresses = jnp.einsum("smn,csn->mcs", moduli, loads)
        matrix = jnp.einsum("qma,mn,qnb->ab", strain, moduli[0], strain) / len(strain)

        @jax.checkpoint  # pyright: ignore[reportPrivateImportUsage]
        def of_slice(y: Array) -> Array:
            ends = trilinear.corner_values(fields[..., 0], y)
            if len(moduli) == 1:
                solids, forces = np.zeros(1, int), jnp.tensordot(matrix, ends, 1)
            else:
                solids, strains = self.solids[:, y].ravel(), jnp.tensordot(strain, ends, 1)
                own = jnp.moveaxis(moduli, 0, -1)[:, :, None, solids]
                local = sum(own[:, m] * strains[:, m, None] for m in range(6))
                forces = jnp.tensordot(strain / len(strain), local, ((0, 1), (0, 1)))
            means, loaded = jnp.tensordot(2 * strain.mean(axis=0), ends, 1), stresses[..., solids]
            products = sum(ends[a, :, None] * forces[a, None] for a in range(len(ends)))
            products += sum(means[m, :, None] * loaded[m, None] for m in range(6))
            return jnp.sum(products * parameters.weights[:, y].ravel(), axis=-1)

        total = lax.map(of_slice, jnp.arange(shape[1])).sum(axis=0)
        total += jnp.einsum("s,csm,mds->cd", self._sums(parameters.weights), loads, stresses)
        return (total + total.T) / 2

    def fields(
        self, problem: Elasticity, grey: Grey | None, state: State, load: Array
    ) -> dict[str, Array]:
        """`load` is the six engineering strains, and the pore pressure."""
        (moduli, weights), unit = self._solids(problem, grey)
        shape, pressure, swelling = self.solids.shape, load[6], _swelling(moduli) / unit
        if self.case_count == 7:
            amounts = jnp.append(load[:6], pressure / unit)
        else:
            amounts = load[:6] + pressure * swelling[0]
        uniform = jnp.tensordot(amounts, self._strains(moduli), 1)
        nodes = wrapped(jnp.tensordot(amounts, state.fields[..., 0], 1), 0, 1)
        ends = [trilinear.window(nodes, corner, shape) for corner in trilinear.corners(shape)]
        centre = trilinear.strain_matrix(shape, self.edges).mean(axis=0)
        strains = uniform[self.solids] + sum(
            end[i, ..., None] * centre[:, a, i] for a, end in enumerate(ends) for i in range(3)
        )
        effective = sum(moduli[:, :, m][self.solids] * strains[..., m, None] for m in range(6))
        stress = unit * weights[..., None] * effective - pressure * _IDENTITY
        deviator = stress - stress[..., :3].mean(axis=-1, keepdims=True) * _IDENTITY

        places = jnp.moveaxis(jnp.indices(shape) + 0.5, 0, -1) * np.array(self.edges)
        overall = from_voigt((uniform[0] - pressure * swelling[0]) / (2 - _IDENTITY))
        moved = self.unit * (places @ overall + jnp.moveaxis(sum(ends), 0, -1) / len(ends))
        named = {
            "displacement": jnp.where(weights[..., None] > 0, moved, 0),
            "stress": stress,
            "von_mises": jnp.sqrt(1.5 * deviator**2 @ (2 - _IDENTITY)),
        }
        return {name: field[tuple(map(slice, self.shape))] for name, field in named.items()}

    def _solids(self, problem: Elasticity, grey: Grey | None) -> tuple[Solids, Array]:
        """Also the unit of the moduli."""
        moduli = stacked_moduli(problem)
        moduli = moduli * allowed_by(self.mirror)
        unit = lax.stop_gradient(jnp.abs(moduli).max())
        weights = (self.solids >= 0).astype(float)
        if grey is not None:
            weights *= self._on_all_nodes(grey.density**grey.penalty, 0)
        return Solids(moduli / unit, _spread(weights, self.devices)), unit

    def _strains(self, moduli: Array) -> Float[Array, "case solid 6"]:
        uniform = jnp.broadcast_to(self.bearing.T[:, None], (6, len(moduli), 6))
        return jnp.concatenate([uniform, _swelling(moduli)[None]])[: self.case_count]

    def _sums(self, values: Float[Array, "x y z"]) -> Float[Array, " solid"]:
        if len(self.shares) == 1:
            return values.sum()[None]
        solids = self.solids[tuple(map(slice, values.shape))]
        return jnp.zeros(len(self.shares)).at[solids].add(values)

    def _scaling(self, weights: Array) -> Array:
        """Half of Jacobi's scaling, in the exponent. All of it slows sharp designs fourfold."""
        shape = self.solids.shape
        ones = np.ones((len(trilinear.corners(shape)), 1))
        present = to_nodes(ones, wrapped(self.solids >= 0, 1, 0), shape)
        mean = to_nodes(ones, weights, shape) / jnp.maximum(present, 1)
        return jnp.maximum(mean, _FAINTEST * mean.max() + 1e-30) ** -0.25

    def _on_all_nodes(self, array: Any, fill: int) -> Any:
        widths = [(0, int(mirrored)) for mirrored in self.mirror]
        return array.__array_namespace__().pad(array, widths, constant_values=fill)


def _spread(array: Array, devices: tuple | None) -> Array:
    """Over the devices, along x."""
    if devices is None:
        return array
    along_x = PartitionSpec(*[None] * (array.ndim - 3), "x")
    return lax.with_sharding_constraint(array, NamedSharding(Mesh(np.array(devices), "x"), along_x))


def stacked_moduli(problem: Elasticity) -> Float[Array, "solid 6 6"]:
    moduli = jnp.stack(
        [problem.materials[region].stiffness for region in sorted(problem.materials)]
    )
    return (moduli + moduli.mT) / 2


def allowed_by(mirror: Sequence[bool]) -> Bool[np.ndarray, "6 6"]:
    """The entries that a stiffness with these mirror planes can have."""
    is_odd = Elasticity._is_odd[:6] & np.array(mirror)
    return (is_odd[:, None] == is_odd).all(axis=2)


def is_symmetric(moduli: Float[Array | np.ndarray, "solid 6 6"], mirror: Sequence[bool]) -> Any:
    forbidden = abs(moduli * ~allowed_by(mirror)).max(axis=(1, 2))
    return (forbidden <= _SYMMETRIC_TO * abs(moduli).max(axis=(1, 2))).all()


def _precision(is_single: bool) -> type:
    return np.float32 if is_single else np.float64


def _swelling(moduli: Array) -> Float[Array, "solid 6"]:
    """D⁻¹:I."""
    return jnp.linalg.inv(moduli) @ _IDENTITY


def _terms(moduli: Array) -> tuple[Float[Array, "term 6 6"], Float[Array, "term solid"], Array]:
    """A basis of the moduli, each solid's amounts of it, and how many terms are not zero.

    A product costs one pass for each term. Any number of isotropic solids have two.
    """
    sizes = jnp.abs(moduli).max(axis=(1, 2))
    rows = moduli.reshape(-1, 36) / sizes[:, None]
    amounts, values, basis = jnp.linalg.svd(rows, full_matrices=False)
    amounts = (amounts * values).T * sizes
    return basis[:21].reshape(-1, 6, 6), amounts[:21], jnp.sum(values > 1e-14 * values[0])


def _bearing(periods: Sequence[Float[np.ndarray, "rank 3"]]) -> Float[np.ndarray, "6 6"]:
    """A part feels a strain E only through a·E b, for any two of its periods a and b."""
    stresses = [np.zeros(6)]
    for rows in filter(len, periods):
        units = np.linalg.qr(rows.T)[0].T
        stresses += [to_voigt(np.outer(a, b) + np.outer(b, a)) for a in units for b in units]
    _, values, basis = np.linalg.svd(np.array(stresses), full_matrices=False)
    basis = basis[values > 1e-9]
    projector = basis.T @ basis
    return np.where(np.abs(projector - projector.round()) < 1e-12, projector.round(), projector)
