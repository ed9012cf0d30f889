"""From arrays to a checked `Cell`."""

from collections.abc import Iterable, Mapping

import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from diffbiot.fem.precision import require_double_precision
from diffbiot.geometry.cell import Cell
from diffbiot.geometry.topology import Topology


def make_cell(
    points: ArrayLike,
    elements: ArrayLike,
    regions: ArrayLike | None = None,
    *,
    fluid: Iterable[int | str] = (),
    lattice: ArrayLike | None = None,
    names: Mapping[str, int] | None = None,
) -> Cell:
    """Build a cell from mesh arrays."""
    require_double_precision()
    points, elements = np.asarray(points, float), np.asarray(elements)
    regions = np.ones(len(elements), int) if regions is None else np.asarray(regions, int)
    lattice = np.diag(np.ptp(points, axis=0)) if lattice is None else np.asarray(lattice, float)
    fractions = points @ np.linalg.inv(lattice)
    wrapped = np.mod(np.mod(fractions, 1) + 1, 1)
    pairs = KDTree(wrapped, boxsize=1).query_pairs(1e-5, output_type="ndarray")
    graph = coo_array((np.ones(len(pairs)), pairs.T), shape=(len(points),) * 2)
    labels = connected_components(graph, directed=False)[1]
    originals = np.unique(labels, return_index=True)[1][labels]
    shifts = np.rint(fractions - fractions[originals]).astype(int)
    pores = tuple(sorted(map(int, fluid)))
    topology = Topology(elements, regions, pores, originals, shifts, dict(names or {}))
    return Cell(jnp.asarray(points[originals] + shifts @ lattice), jnp.asarray(lattice), topology)
