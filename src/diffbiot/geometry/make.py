"""Building a `Cell` from arrays. Every mesh is checked here, whatever its source."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Int
from numpy.typing import ArrayLike
from scipy.spatial import KDTree

from diffbiot import checks
from diffbiot.errors import InputError, MeshError, warn
from diffbiot.fem.elements import Element
from diffbiot.fem.precision import require_double_precision
from diffbiot.geometry.arguments import (
    RegionKeys,
    as_keys,
    as_lattice,
    as_mesh,
    as_planar_lattice,
    as_regions,
    as_section,
    region_label,
    region_number,
)
from diffbiot.geometry.cell import Cell, topology_of
from diffbiot.geometry.connectivity import face_pairs, lattice_basis
from diffbiot.geometry.elements import Points, element_volumes, locate
from diffbiot.geometry.periodicity import (
    Faces,
    Lattice,
    box_sides,
    close_pairs,
    face_nodes,
    images_within,
    longest_period,
    node_reach,
    nodes_of,
    pair_nodes,
    pairing_tolerance,
)
from diffbiot.geometry.planar import column_size, extruded, is_one_layer, prism_lattice
from diffbiot.geometry.topology import Topology, number_entities, number_rows
from diffbiot.geometry.validation import (
    check_elements,
    check_three_dimensional,
    mirrored,
    place,
    unshared_faces,
)

_SUGGESTED_SNAPS = (0.001, 0.01, 0.02, 0.05)
_PROBE_DEPTH = 0.01
"""How far behind a face to look, relative to its element. A thinner void is taken for a crack."""
_AXES = np.eye(3, dtype=np.int64)


def make_cell(
    points: ArrayLike,
    elements: ArrayLike,
    regions: ArrayLike | None = None,
    *,
    fluid: RegionKeys = (),
    lattice: ArrayLike | None = None,
    names: Mapping[str, int] | None = None,
    snap: float | None = None,
) -> Cell:
    """Build a cell from mesh arrays, or raise a `MeshError` that says what is wrong and where.

    Unused points are dropped, elements are oriented positively, and periodic copies move onto
    their exact places. Points and elements keep their order.

    A two-dimensional mesh, whose z is absent or constant, stands for the prism that it sweeps along
    z. It becomes one layer, as high as the mean of its two periods.

    Args:
        points: Coordinates, in any unit and with the origin anywhere.
        elements: Rows of 4, 10, 8, 20 or 27 point numbers, from 0 and in VTK's order. In two
            dimensions, rows of 3, 6, 4, 8 or 9; triangles and quadrilaterals may be mixed.
        regions: A whole number for each element; by default 1.
        fluid: The regions that are pores, by number or name. All others are solid.
        lattice: One period in each row, 3×3 or in two dimensions 2×2; by default the edges of the
            bounding box.
        names: Region numbers by name.
        snap: For a nearly periodic mesh, how far a node may be from its partner's periodic image,
            as a fraction of the longest period. A warning says how far nodes were moved.

    Returns:
        The checked cell.
    """
    return cell_of_arrays(points, elements, regions, lattice, fluid=fluid, names=names, snap=snap)


def cell_of_arrays(
    points: ArrayLike,
    elements: ArrayLike,
    regions: ArrayLike | None,
    lattice: ArrayLike | None,
    **options: Any,
) -> Cell:
    """`make_cell`, with the options of `checked_cell`."""
    section = as_section(points, elements)
    if section is None:
        return checked_cell(*as_mesh(points, elements), regions, lattice=lattice, **options)
    points, polygons, rows = section
    used, polygons = np.unique(polygons, return_inverse=True)
    points, polygons = points[used], polygons.reshape(len(rows), -1)
    lattice = None if lattice is None else as_planar_lattice(lattice)
    extents = np.ptp(points, axis=0)
    if extents.min() <= 1e-12 * extents.max():
        raise MeshError("The mesh's points lie on one line, so its elements have no area.")
    layer = extruded(points, polygons, extents.mean() if lattice is None else lattice[2, 2])
    regions = np.repeat(as_regions(regions, rows[-1] + 1)[rows], column_size(layer[0]))
    return checked_cell(*layer, regions, lattice=lattice, is_planar=True, **options)


def checked_cell(
    element: Element,
    points: Points,
    elements: Int[np.ndarray, "element node"],
    regions: ArrayLike | None,
    *,
    fluid: RegionKeys,
    lattice: ArrayLike | None,
    names: Mapping[str, int] | None,
    snap: float | None,
    is_planar: bool = False,
    is_paired: bool = True,
) -> Cell:
    """`make_cell` for the results of `as_mesh`, or of `extruded` if `is_planar`.

    Unless `is_paired`, opposite faces need not match, and the result is only good for sampling.
    """
    require_double_precision()
    snap = as_snap(snap)
    regions = as_regions(regions, len(elements))
    present = np.unique(regions).tolist()
    names = {str(name): int(number) for name, number in (names or {}).items() if number in present}
    pores = tuple(sorted({region_number(key, present, names) for key in as_keys(fluid)}))
    if is_paired and len(pores) == len(present):
        raise InputError(
            f"Every region of the mesh ({', '.join(map(str, pores))}) is given as fluid, which "
            "leaves no solid. Name only the pores as fluid, and mesh the solid too."
        )

    is_used = np.bincount(elements.ravel(), minlength=len(points)) > 0
    points, elements = points[is_used], (np.cumsum(is_used) - 1)[elements]
    check_three_dimensional(points)
    lattice = None if lattice is None else as_lattice(lattice)

    volumes = element_volumes(element, points, elements)
    elements[volumes < 0] = mirrored(element, elements[volumes < 0])
    if is_planar:  # A faulty polygon is reported by its own number.
        bases = elements[:: column_size(element)]
        check_elements(element, points, bases, np.arange(len(bases)))
    if not is_planar or element.is_simplex:
        check_elements(element, points, elements, np.arange(len(elements)))

    no_shifts = np.zeros(points.shape, dtype=np.int64)
    originals = np.arange(len(points))
    topology = Topology(element, elements, regions, pores, originals, no_shifts, names, is_planar)
    if not is_paired:
        box = np.diag(np.ptp(points, axis=0)) if lattice is None else lattice
        return Cell(jax.device_put(points), jax.device_put(box), topology)
    outer = unshared_faces(points, topology, np.ones((len(elements), len(element.faces)), bool))
    if is_planar and lattice is None and snap:
        low, high = box_sides(points, topology, outer, snap)  # Stray nodes add no height.
        points = points * [1, 1, prism_lattice(np.diag(high - low)[:2, :2])[2, 2] / high[2]]
    mesh = _Unpaired(points, lattice, topology, outer, np.abs(volumes).sum())
    try:
        cell = _periodic(mesh, snap)
    except MeshError as error:
        raise MeshError(f"{error}{_snap_advice(mesh, snap)}") from None
    if is_planar and not is_one_layer(topology_of(cell)):
        raise MeshError("The mesh is marked as two-dimensional, but is not one extruded layer.")
    if snap:
        _report_moves(points, cell)
    return cell


def as_snap(snap: float | None) -> float:
    why = "It is a fraction of a period, so 1 % is 0.01."
    return 0.0 if snap is None else checks.between("snap", snap, 0, 0.5, why)


class _Unpaired(NamedTuple):
    """A mesh of valid elements whose opposite faces are not paired yet."""

    points: Points
    lattice: Lattice | None
    topology: Topology
    outer: Faces
    """The faces with no neighbour inside the mesh."""
    volume: float


def _periodic(mesh: _Unpaired, snap: float) -> Cell:
    """Pair opposite faces, check the boundary, and move each copy onto its exact place."""
    points, outer = mesh.points, mesh.outer
    low, high = box_sides(points, mesh.topology, outer, snap)
    lattice = np.diag(high - low) if mesh.lattice is None else mesh.lattice
    fill = mesh.volume / abs(np.linalg.det(lattice))
    # Rounded coordinates change the volume a little; smaller overlaps show at the faces.
    if fill > 1.02 + 3 * snap:
        raise MeshError(
            f"The elements take up {fill:.4g} times the volume of the lattice {lattice.tolist()}. "
            "Either that lattice is too small, or regions overlap and do not share their wall "
            "nodes (in Gmsh: use BooleanFragments)."
        )
    originals, shifts = pair_nodes(points, lattice, mesh.topology, outer, snap)
    topology = replace(mesh.topology, originals=originals, shifts=shifts)
    _Boundary(points, lattice, topology, outer, unshared_faces(points, topology, outer)).check()

    anchors = points.copy()
    if snap and mesh.lattice is None:
        # The node that strays may be the original. The sides of a box stay flat.
        copy, axis = np.nonzero(shifts)
        sides = np.where(shifts[copy, axis] > 0, low[axis], high[axis])
        is_on_side = np.abs(points[originals[copy], axis] - sides) <= snap * longest_period(lattice)
        anchors[originals[copy][is_on_side], axis[is_on_side]] = sides[is_on_side]
    moved = anchors[originals] + shifts @ lattice
    changed = np.flatnonzero((moved != points).any(axis=1)[topology.elements].any(axis=1))
    try:
        check_elements(topology.element, moved, topology.elements, changed)
    except MeshError as error:
        raise MeshError(f"Once paired nodes are moved onto their exact places, {error}") from None
    return Cell(jax.device_put(moved), jax.device_put(lattice), topology)


def _snap_advice(mesh: _Unpaired, snap: float) -> str:
    """A sentence with a larger `snap` that was tried and works, if there is one."""
    for larger in _SUGGESTED_SNAPS:
        with suppress(MeshError):
            if larger > snap:
                _periodic(mesh, larger)
                return (
                    f"\nThe mesh is nearly periodic: --snap {larger:g} (in Python, "
                    f"snap={larger:g}) moves the nodes of opposite faces onto each other."
                )
    return ""


def _report_moves(points: Points, cell: Cell) -> None:
    lattice = np.asarray(cell.lattice)
    moves = np.linalg.norm(np.asarray(cell.points) - points, axis=1)
    if count := (moves > pairing_tolerance(points, lattice)).sum():
        warn(
            f"Snapping moved {count} node(s) to make the mesh periodic. The largest move is "
            f"{moves.max():.3g}, or {100 * moves.max() / longest_period(lattice):.2g} % of a "
            f"period, at {place(points[moves.argmax()])}."
        )


class _Contacts(NamedTuple):
    """Faces that touch an element, perhaps across the periodic boundary."""

    element: Int[np.ndarray, " contact"]
    face: Int[np.ndarray, " contact"]
    other: Int[np.ndarray, " contact"]
    """The element that the face touches."""
    shifts: Int[np.ndarray, "contact 3"]
    """The periods that lead from the face to that element."""

    def where(self, mask: np.ndarray | np.bool_) -> "_Contacts":
        return _Contacts(*(column[mask] for column in self))

    def joined(self, more: "_Contacts") -> "_Contacts":
        return _Contacts(*map(np.concatenate, zip(self, more, strict=True)))


@dataclass(frozen=True)
class _Boundary:
    """The outer faces of a paired mesh. Each must have a partner or be the wall of a void."""

    points: Points
    lattice: Lattice
    topology: Topology
    outer: Faces
    """The faces with no neighbour inside the mesh."""
    free: Faces
    """The outer faces with no neighbour across the periodic boundary either."""

    def check(self) -> None:
        """Refuse cracks, faces that do not match, and fluid beside a void."""
        self._check_for_doubled_nodes()
        if not self.free.any():
            return
        by_corners = self._corner_partners()
        is_loose = self.free[by_corners.element, by_corners.face]
        misfits = self._look_behind().joined(by_corners.where(is_loose))
        inside = misfits.where(~misfits.shifts.any(axis=1))
        if len(inside.face):
            element, face, other = inside.element[0], inside.face[0], inside.other[0]
            nodes = self.topology.elements[element, self.topology.element.face_nodes[face]]
            what = f"{len(inside.face)} face(s) lie against an element that does not share them"
            raise self._crack(what, nodes, np.array([element, other]))

        # Every period must join some faces, or a lattice that is too large would pass for a void.
        basis = lattice_basis(np.unique(by_corners.shifts, axis=0).tolist())
        unjoined = [a for a in _AXES if not np.array_equal(lattice_basis([*basis, a]), basis)]
        misfits = misfits.joined(self._near_misses())
        faults = _main_directions(np.vstack([misfits.shifts, *unjoined]))
        if len(faults):
            raise self._mismatch(faults, by_corners.joined(misfits))

        wet = self.free & self.topology.is_fluid[:, None]
        if wet.any():
            raise MeshError(
                f"{wet.sum()} face(s) of the fluid have nothing behind them, one near "
                f"{place(self.points[nodes_of(self.topology, wet)[0]])}. Solid and fluid must "
                "share their wall nodes and fill the cell. Mesh both, or the solid alone."
            )

    def _check_for_doubled_nodes(self) -> None:
        topology = self.topology
        numbers = number_rows(np.column_stack([topology.originals, topology.shifts]))
        counts = np.bincount(numbers)
        if counts.max() > 1:
            twins = np.flatnonzero(numbers == counts.argmax())
            owners = np.array([(topology.elements == twin).any(axis=1).argmax() for twin in twins])
            raise self._crack(f"{(counts > 1).sum()} node(s) are there twice", twins, owners)

    def _look_behind(self) -> _Contacts:
        """The free faces that have an element just behind them."""
        element, face = np.nonzero(self.free)
        shape, elements = self.topology.element, self.topology.elements
        centres = shape.corners[np.array(shape.faces)].mean(axis=1)
        behind = centres + 2 * _PROBE_DEPTH * (centres - shape.corners.mean(axis=0))
        probes = (shape.values(behind)[face, None] @ self.points[elements[element]])[:, 0]
        probe, shifts = images_within(probes, self.lattice, self.points)
        squash = np.ones(3)
        if self.topology.is_planar:  # The search about a tall element would cover the whole mesh.
            extents = np.ptp(self.points[elements], axis=1)
            squash[2] = extents.min() / extents[:, 2].max()
        targets = probes[probe] + shifts @ self.lattice
        holders = locate(shape, self.points * squash, elements, targets * squash)
        hit = (holders >= 0) & ((holders != element[probe]) | shifts.any(axis=1))
        return _Contacts(element[probe], face[probe], holders, shifts).where(hit)

    def _corner_partners(self) -> _Contacts:
        """The outer faces whose corners pair with those of another."""
        topology, (element, face) = self.topology, np.nonzero(self.outer)
        corners = topology.elements[element[:, None], np.array(topology.element.faces)[face]]
        pairs = face_pairs(number_entities(topology, corners))
        own, other = pairs.ravel(), pairs[::-1].ravel()
        sums = topology.shifts[corners].sum(axis=1)
        shifts = (sums[other] - sums[own]) // corners.shape[1]
        return _Contacts(element[own], face[own], element[other], shifts)

    def _near_misses(self) -> _Contacts:
        """The free faces with a node that is close to another's periodic image, but unpaired."""
        topology, (element, face) = self.topology, np.nonzero(self.free)
        rows = face_nodes(topology, self.free)
        nodes, slots = np.unique(rows, return_index=True)
        element, face = (each[slots // rows.shape[1]] for each in (element, face))
        reach = node_reach(self.points, topology, self.free)[nodes]
        first, second, shifts = close_pairs(self.points[nodes], self.lattice, reach)
        ends = np.sort(topology.originals[nodes[np.column_stack([first, second])]], axis=1)
        numbers = number_rows(ends)
        missed = (ends[:, 0] != ends[:, 1]) & ~np.isin(numbers, numbers[~shifts.any(axis=1)])
        own, other = np.r_[first[missed], second[missed]], np.r_[second[missed], first[missed]]
        shifts = np.r_[shifts[missed], -shifts[missed]]
        return _Contacts(element[own], face[own], element[other], shifts)

    def _crack(self, what: str, nodes: np.ndarray, elements: np.ndarray) -> MeshError:
        topology = self.topology
        labels = [region_label(n, topology.names) for n in np.unique(topology.regions[elements])]
        listed = " and ".join(labels)
        who = f"Regions {listed}" if len(labels) > 1 else f"Parts of region {listed}"
        if len(set(topology.is_fluid[elements])) == 2:
            who = f"Solid and fluid (regions {listed})"
        return MeshError(
            f"{who} do not share their wall nodes, so the mesh is not conforming: {what}, one near "
            f"{place(self.points[nodes])}. Merge coincident nodes, or mesh the volumes together "
            "(in Gmsh: BooleanFragments or Coherence)."
        )

    def _mismatch(self, faults: np.ndarray, contacts: _Contacts) -> MeshError:
        lines, is_planar = [], self.topology.is_planar
        lattice = self.lattice[:2, :2] if is_planar else self.lattice
        rounded = [[float(f"{value:.7g}") for value in row] for row in lattice]
        for fault in faults:
            sides = []
            for sign in (1, -1):
                faces = np.zeros_like(self.outer)
                side = contacts.where((contacts.shifts == sign * fault).all(axis=1))
                faces[side.element, side.face] = True
                nodes = nodes_of(self.topology, faces) if faces.any() else self._end(sign * fault)
                places = self.points[nodes]
                sides.append(places[places[:, 2] == places[:, 2].min()] if is_planar else places)
            lines.append(f"  along {self._name(fault)}: {self._compare(sides[0], sides[1], fault)}")
        return MeshError(
            "The mesh is not periodic. Opposite faces do not match\n" + "\n".join(lines) + "\n"
            f"Mesh them alike (in Gmsh: Periodic {'Curve' if is_planar else 'Surface'}), or "
            f"correct the lattice, which was taken as {rounded}. To use the mesh as it is, sample "
            "it on a grid with --voxels 64 (in Python, voxelize)."
        )

    def _end(self, shift: np.ndarray) -> Int[np.ndarray, " node"]:
        """The nodes that lie lowest in the direction of `shift`."""
        levels = self.points @ np.linalg.inv(self.lattice) @ shift
        return np.flatnonzero(levels <= levels.min() + 1e-4 * np.ptp(levels))

    def _compare(self, low: Points, high: Points, shift: np.ndarray) -> str:
        period = shift @ self.lattice
        gaps = np.r_[KDTree(high).query(low + period)[0], KDTree(low).query(high - period)[0]]
        lone = gaps > pairing_tolerance(self.points, self.lattice)
        counts = f"{len(low)} nodes against {len(high)}"
        if not lone.any():
            return f"{counts}, which pair up but are joined into different element faces"
        return (
            f"{counts}; {lone.sum()} have no partner, and the worst, at "
            f"{place(np.vstack([low, high])[gaps.argmax()])}, is {gaps.max():.3g} off"
        )

    def _name(self, shift: np.ndarray) -> str:
        period = shift @ self.lattice
        if np.count_nonzero(period) == 1:
            return "xyz"[np.flatnonzero(period)[0]]
        return f"the period {place(period)}"


def _main_directions(shifts: Int[np.ndarray, "row 3"]) -> Int[np.ndarray, "direction 3"]:
    """The distinct shifts up to sign, without those across edges if any are across faces."""
    leading = shifts[np.arange(len(shifts)), (shifts != 0).argmax(axis=1)]
    shifts = np.unique(shifts * np.sign(leading)[:, None], axis=0)[::-1]
    plain = np.abs(shifts).sum(axis=1) == 1
    return shifts[plain] if plain.any() else shifts
