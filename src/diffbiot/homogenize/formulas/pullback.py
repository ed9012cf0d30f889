"""From gradients in a mesh's points to gradients in a spline box's design.

The box gives the points (x + (Σ B_n α_n + t β) L) R and the lattice (I + β) L R, where B_n are
the splines, α_n the control points' shifts, t the fractional coordinates and R the rotation.
"""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from diffbiot.geometry.cell import Cell
from diffbiot.geometry.spline_box import Design, SplineBox


def pull_back(
    box: SplineBox,
    design: Design,
    cell: Cell,
    in_points: Float[Array, "point 3 value"],
    in_lattice: Float[Array, "3 3 value"],
) -> Float[Array, "variable value"]:
    """The chain rule through `cell = box(design)`."""
    (first, second, third), fractions = lax.optimization_barrier((box._bases, box._fractions))
    plane = (second[:, :, None] * third[:, None]).reshape(len(second), -1)
    # A layer of control points at a time, so that no array has a column for each of them.
    in_shifts = lax.map(lambda b: jnp.tensordot(b[:, None] * plane, in_points, (0, 0)), first.T)
    in_stretch = jnp.tensordot(fractions, in_points, (0, 0)) + in_lattice
    periods = box._turned(box.cell.lattice, design)
    parts = [periods @ in_shifts, periods @ in_stretch]
    if box.rotation:
        torque = sum(
            jnp.cross(vectors[..., None], slopes, axis=1).sum(axis=0)
            for vectors, slopes in ((cell.points, in_points), (cell.lattice, in_lattice))
        )
        parts.append(_rotation_axes(box, design) @ torque)
    return jnp.concatenate([part.reshape(-1, in_points.shape[-1]) for part in parts])


def _rotation_axes(box: SplineBox, design: Design) -> Float[Array, "angle 3"]:
    """Each angle turns the cell about its own axis, as the later rotations have carried it."""
    variable = np.arange(box.size) - (box.size - 3)
    return jnp.stack([box._turned(jnp.eye(3)[k], design * (variable > k)) for k in range(3)])
