"""The mirror planes that a mesh shares with its shape, and the sector between them."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int
from scipy.spatial import KDTree

from diffbiot.fem.space import Numbering, in_lanes
from diffbiot.geometry.cell import Cell, topology_of
from diffbiot.geometry.symmetry import SpaceGroup

# In periods.
_SAME_PLACE = 2e-6  # a space group's centre has six decimals
_SAME_SHAPE = 1e-7
_ALIGNED = 1e-9


class Mirror(NamedTuple):
    """Two planes across an axis, half a period apart. Either one reflects the cell into itself."""

    axis: int
    place: float
    """The first plane's coordinate, in periods."""


@dataclass(frozen=True, eq=False)
class Sector:
    """The part of a cell from which its mirrors make the rest: with three of them, an octant.

    A mirror turns each load case, and so its solution, into itself (it is even) or into its
    negative (it is odd). On the mirror, that holds some components of the solution at zero.
    """

    mirrors: tuple[Mirror, ...]
    is_beyond: Bool[np.ndarray, "element mirror"]
    """Whether an element of the whole cell lies on the far side of a mirror."""

    @staticmethod
    def of(cell: Cell, mirrors: tuple[Mirror, ...]) -> "Sector":
        centres = _fractions(cell)[cell.elements].mean(axis=1)
        axes, places = [m.axis for m in mirrors], np.array([m.place for m in mirrors])
        return Sector(mirrors, (centres[:, axes] - places) % 1 > 0.5)

    @property
    def elements(self) -> Bool[np.ndarray, " element"]:
        return self.is_beyond.sum(axis=1) == 0

    def cut(
        self,
        whole: Numbering,
        chosen: Bool[np.ndarray, " element"],
        is_odd: Bool[np.ndarray, "case 3"],
        components: int,
    ) -> Numbering:
        """The sector's part of a numbering of the chosen elements, with a mask for each case.

        An unknown is on a mirror if elements on both sides share it. Touching is not enough.
        """
        if not self.mirrors:
            return whole
        labels = whole.nodes[self.elements[chosen]]
        numbering = Numbering.of(whole.element, labels, held=labels == whole.count)
        on_mirror = np.zeros((numbering.count + 1, len(self.mirrors)), dtype=bool)
        for mirror, is_beyond in enumerate(self.is_beyond[chosen].T):
            is_shared = np.zeros(whole.count + 1, dtype=bool)
            is_shared[whole.nodes[is_beyond]] = True
            on_mirror[numbering.nodes, mirror] = is_shared[labels]
        is_normal = np.eye(3, dtype=bool) if components == 3 else np.zeros((1, 3), dtype=bool)
        changes_sign = (is_normal[:, None] ^ is_odd)[..., [m.axis for m in self.mirrors]]
        is_held = np.asarray((on_mirror[:-1, None, None] & changes_sign).any(axis=-1))
        return replace(numbering, mask=in_lanes(~is_held))


def energy_weights(
    mirrors: tuple[Mirror, ...], is_odd: Bool[np.ndarray, "case 3"]
) -> Int[np.ndarray, "case case"]:
    """What turns a sector's energies into the cell's. Those of an odd and an even case cancel."""
    is_alike = (is_odd[:, None] == is_odd)[..., [mirror.axis for mirror in mirrors]].all(axis=-1)
    return 2 ** len(mirrors) * is_alike


def mesh_mirrors(cell: Cell, group: SpaceGroup) -> tuple[Mirror, ...]:
    """Those of a space group's mirrors, one for each of x, y and z, that the mesh has too."""
    lattice, fractions = np.asarray(cell.lattice), _fractions(cell)
    if np.abs(lattice - np.diag(lattice.diagonal())).max() > _ALIGNED * np.abs(lattice).max():
        return ()
    centre, mirrors = fractions.min(axis=0) + group.centre, []
    for axis, normal in enumerate(np.eye(3, dtype=int)):
        reflects = (group.turns == np.diag(1 - 2 * normal)).all(axis=(1, 2))
        glides = (group.shifts * (1 - normal)).any(axis=1)
        places = centre[axis] + group.shifts[reflects & ~glides, axis] / (2 * group.steps)
        found = (Mirror(axis, place) for place in places.tolist())
        mirrors.append(next((mirror for mirror in found if _reflects(cell, mirror)), None))
    return tuple(mirror for mirror in mirrors if mirror)


def _fractions(cell: Cell) -> np.ndarray:
    return np.asarray(cell.points) @ np.linalg.inv(np.asarray(cell.lattice))


def _reflects(cell: Cell, mirror: Mirror) -> bool:
    """Whether each element has another for its image, with the same region and the same nodes."""
    topology, fractions = topology_of(cell), _fractions(cell)
    centres = fractions[cell.elements].mean(axis=1)
    elements = _images(centres, mirror)
    if elements is None or (elements == np.arange(len(elements))).any():
        return False
    phases = np.where(topology.is_fluid, topology.regions.min() - 1, topology.regions)
    offsets = fractions[cell.elements] - centres[:, None]
    reflected = offsets[elements] * (1 - 2 * np.eye(3)[mirror.axis])
    # The nodes of an image come in another order, which sorting along any slant line removes.
    slants = np.array([[1, 2**0.5, 3**0.5], [5**0.5, -1, 0.3]]).T / 4
    gaps = np.sort(offsets @ slants, axis=1) - np.sort(reflected @ slants, axis=1)
    return bool((phases[elements] == phases).all() and np.abs(gaps).max() < _SAME_SHAPE)


def _images(places: np.ndarray, mirror: Mirror) -> Int[np.ndarray, " place"] | None:
    """Which of the places is each one's image, if all have one."""
    images = places.copy()
    images[:, mirror.axis] = 2 * mirror.place - places[:, mirror.axis]
    # Twice, since the remainder of a tiny negative number rounds to 1.
    tree = KDTree(places % 1 % 1, boxsize=1)
    distances, found = tree.query(images % 1, distance_upper_bound=_SAME_PLACE)
    return np.asarray(found) if np.isfinite(distances).all() else None
