"""The inverse of a uniform solid's matrix, which is diagonal in waves but for 3×3 blocks.

Along an axis that repeats, the waves are Fourier's. Along a mirrored one, each component of a
load case is even or odd about both faces, and the waves are cosines or sines. Sines vanish on the
faces, so every vector that this inverse returns meets the symmetry conditions.

Cosine and sine transforms are products with dense matrices. Up to 500 voxels that is faster than
an FFT of twice the length, and one compiled loop serves all parities.
"""

from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from diffbiot.homogenize.grid.trilinear import Nodal
from diffbiot.homogenize.voigt import from_voigt


class Green(eqx.Module):
    """`shape` counts nodes, of which a mirrored axis has one more than voxels."""

    blocks: Float[Array, "3 3 x y z"]
    shape: tuple[int, ...] = eqx.field(static=True)
    mirror: tuple[bool, ...] = eqx.field(static=True)
    by_fft: tuple[int, ...] = eqx.field(static=True)
    """The axes of a field that the FFT transforms."""

    def __init__(
        self,
        stiffness: Float[Array, "6 6"],
        shape: Sequence[int],
        edges: Sequence[float],
        mirror: Sequence[bool],
        dtype: type,
        is_sharded: bool,
    ) -> None:
        self.shape, self.mirror = tuple(shape), tuple(mirror)
        repeating = [axis + 1 for axis in range(3) if not mirror[axis] and shape[axis] > 1]
        self.by_fft = () if is_sharded else tuple(repeating)  # XLA does not shard an FFT.
        angles = [
            np.linspace(0, np.pi, n) if mirrored else 2 * np.pi * np.arange(n) / n
            for n, mirrored in zip(shape, mirror, strict=True)
        ]
        if self.by_fft:
            last = self.by_fft[-1] - 1
            angles[last] = angles[last][: shape[last] // 2 + 1]
        blocks = _inverse(_symbol(from_voigt(stiffness), angles, edges))
        for angle, mirrored in zip(np.ix_(*angles), mirror, strict=True):
            if mirrored:  # The first and the last cosine have twice the others' squared norm.
                blocks *= np.where(angle % np.pi, 1, 0.5)
        self.blocks = blocks.astype(dtype)

    def __call__(self, forces: Nodal, parity: Bool[Array, "3"]) -> Nodal:
        """`parity` says about which mirrors the load is odd."""
        dense = {
            axis: self._waves(axis, parity[axis], forces.dtype)
            for axis in range(3)
            if self.shape[axis] > 1 and axis + 1 not in self.by_fft
        }
        field = forces
        for axis, waves in dense.items():
            field = _along(axis, waves, field)
        if self.by_fft:
            field = jnp.fft.rfftn(field, axes=self.by_fft)
        # A sine's coefficient is a quarter turn from Fourier's.
        turn = 1j if jnp.iscomplexobj(field) else 1
        phases = jnp.where(np.array(self.mirror), 1 - 2 * parity, turn).astype(field.dtype)
        mixed = sum(_times(self.blocks[:, j], phases[j] * field[j]) for j in range(3))
        field = phases.conj()[:, None, None, None] * mixed
        if self.by_fft:
            field = jnp.fft.irfftn(field, [forces.shape[a] for a in self.by_fft], self.by_fft)
        for axis, waves in dense.items():
            field = _along(axis, waves.conj(), field)
        return field.real

    def _waves(self, axis: int, is_odd: Array, dtype: np.dtype) -> Array:
        """A symmetric matrix for each component."""
        count = self.shape[axis]
        products = np.outer(np.arange(count), np.arange(count))
        if not self.mirror[axis]:
            waves = np.exp(-2j * np.pi * products / count) / np.sqrt(count)
            return jnp.broadcast_to(waves.astype(np.result_type(dtype, 1j)), (3, count, count))
        angles, steps = np.pi * products / (count - 1), count - 1
        cosines = np.cos(angles) * np.sqrt(2 / steps)
        sines = np.where(products % steps, np.sin(angles), 0) * np.sqrt(2 / steps)
        is_sine = (np.arange(3) == axis) ^ is_odd
        return jnp.where(is_sine[:, None, None], sines.astype(dtype), cosines.astype(dtype))


def _times(real: Array, other: Array) -> Array:
    """With no complex copy of the real factor."""
    if jnp.iscomplexobj(other):
        return lax.complex(real * other.real, real * other.imag)
    return real * other


def _along(axis: int, waves: Array, field: Array) -> Array:
    exact = lax.Precision.HIGHEST  # A GPU would otherwise keep ten bits.
    if axis == 2:
        return jnp.einsum("cxya,cak->cxyk", field, waves, precision=exact)
    if axis == 0:
        return jnp.einsum("cka,cayz->ckyz", waves, field, precision=exact)
    for_each_x = jnp.broadcast_to(waves[:, None], (*field.shape[:2], *waves.shape[1:]))
    return jnp.matmul(for_each_x, field, precision=exact)  # An einsum would transpose twice.


def _symbol(tensor: Array, angles: Sequence[np.ndarray], edges: Sequence[float]) -> Array:
    """The matrix's block for each wave, from the three one-dimensional matrices of an element."""
    grids = [jnp.asarray(angle) for angle in np.ix_(*angles)]
    masses = [(2 + jnp.cos(angle)) / 3 for angle in grids]
    firsts = [jnp.sin(a) / h / m for a, h, m in zip(grids, edges, masses, strict=True)]
    seconds = [
        (2 * jnp.sin(a / 2) / h) ** 2 / m for a, h, m in zip(grids, edges, masses, strict=True)
    ]
    total = sum(
        tensor[:, k, :, m, None, None, None] * (seconds[k] if k == m else firsts[k] * firsts[m])
        for k, m in np.ndindex(3, 3)
    )
    return total * masses[0] * masses[1] * masses[2]


def _inverse(blocks: Array) -> Array:
    """By cofactors. The uniform wave, whose block is zero, gets zero."""
    rows = jnp.stack([jnp.cross(blocks[i - 2], blocks[i - 1], axis=0) for i in range(3)])
    determinant = (rows[0] * blocks[0]).sum(axis=0)
    return rows / jnp.where(determinant > 0, determinant, np.inf)
