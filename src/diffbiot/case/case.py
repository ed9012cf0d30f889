"""The case of one cell: its validated tables, turned into a cell, materials and a problem."""

import warnings
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import diffbiot
from diffbiot.case import schema, values
from diffbiot.case.goal import Goal, goal_of
from diffbiot.case.image import image_of, regions_of, renumbered, takes_grid
from diffbiot.case.problem import build_problem
from diffbiot.cells.image import voxel_mesh
from diffbiot.errors import InputError
from diffbiot.geometry.arguments import region_number
from diffbiot.geometry.cell import Cell
from diffbiot.geometry.topology import Topology
from diffbiot.geometry.voxels import Voxels
from diffbiot.homogenize.materials import (
    Material,
    Solid,
    anisotropic,
    by_region,
    isotropic,
    solid_regions,
)
from diffbiot.homogenize.problem import CellProblem
from diffbiot.homogenize.quantities import problems_for
from diffbiot.io.images import is_image
from diffbiot.io.read_mesh import cell_of_file, warn_of_no_fluid
from diffbiot.io.voxelize import is_surface, sampled_cell, voxelize

if TYPE_CHECKING:
    from diffbiot.design.problem import Problem
    from diffbiot.geometry.spline_box import SplineBox
    from diffbiot.homogenize.homogenizer import Homogenizer

Materials = dict[str | None, Material]
"""By region. That of None is for all the regions that have none of their own."""


@dataclass(frozen=True, kw_only=True)
class Overrides:
    """What the command line puts in place of the file's values."""

    source: dict[str, str] | None = None
    """Replaces the whole [cell] table."""
    cell: dict[str, Any] = field(default_factory=dict)
    """Keys of [cell]."""
    young: float | None = None
    poisson: float | None = None
    compressibility: float | None = None
    order: int | None = None
    method: str | None = None
    tolerance: float | None = None


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Case:
    """What `read_case` returns. The homogenizer, the box and the problem are built on first use."""

    title: str
    """By default the file's name."""
    text: str | None
    """The file as it was written."""
    image: Voxels | None
    """The voxels, for `GridHomogenizer`, if [cell] names an image or has the key `voxels`."""
    solid: Solid
    """One material, or a dict of them by region."""
    fluid_compressibility: float
    order: int
    """Of the displacement."""
    options: dict[str, Any]
    """The keys of [optimizer], which are keyword arguments of `optimize_cell`."""
    _settings: schema.CellFile
    _mesh: Cell | None
    """None if `homogenize` takes the image on its grid."""
    _unit: str | None
    """Of the lengths, if a file states it."""
    _goal: Goal | None
    _files: tuple[Path, ...]
    """Those that the case reads, which a run must not replace."""

    @cached_property
    def cell(self) -> Cell:
        """The mesh. That of a large image is built on first use."""
        if self._mesh is not None:
            return self._mesh
        assert self.image is not None
        return voxel_mesh(self.image)

    @cached_property
    def homogenizer(self) -> "Homogenizer":
        """With the [solid], [fluid] and [solver] tables, and the cell problems that the design
        problem's quantities need."""
        return self._homogenizer_with([])

    @cached_property
    def box(self) -> "SplineBox":
        """Around the cell, with the [box] table."""
        with values.within("[box]"):
            return diffbiot.SplineBox(self.cell, **self._settings.box.given(but=["keep_volume"]))

    @cached_property
    def problem(self) -> "Problem":
        """A bound or a target that refers to an initial coefficient costs one solve."""
        if self._goal is None:
            raise InputError(
                "The case has no design problem. Add [maximize], [minimize] or [[match]] to a "
                "case file; 'diffbiot example' lists some."
            )
        return build_problem(
            self._goal,
            self.cell,
            lambda: self.homogenizer(self.cell),
            self._keep_volume,
            lambda cell: self.homogenizer.fields(cell),
        )

    def _homogenizer_with(self, problems: Sequence[CellProblem]) -> "Homogenizer":
        """A new homogenizer, with these cell problems as well as the case's own."""
        if self._mesh is None and self._settings.solver.method == "grid":
            raise InputError(
                'Shapes are changed on a mesh, and the case has method = "grid". Leave that key '
                "out, or for the coefficients alone use homogenize or GridHomogenizer."
            )
        needed = problems_for(m.name for m in self._goal.measures) if self._goal else []
        distinct = {type(problem): problem for problem in (*needed, *problems)}
        return diffbiot.Homogenizer(
            self.cell,
            self.solid,
            self.fluid_compressibility,
            self.order,
            problems=list(distinct.values()),
            **self._solver,
        )

    @property
    def _grid(self) -> Voxels | None:
        """The image, if `homogenize` takes it with no mesh."""
        return self.image if self._mesh is None else None

    @property
    def _solver(self) -> dict[str, Any]:
        return self._settings.solver.given(but=["order", "method"])

    @property
    def _stl(self) -> dict[str, Any]:
        return self._settings.stl.given()

    @property
    def _keep_volume(self) -> bool:
        return self._settings.box.keep_volume

    def __repr__(self) -> str:
        return f"Case({self.title!r})"


def build_case(
    document: dict[str, Any], overrides: Overrides, *, path: Path | None, text: str | None
) -> Case:
    """Validate a case's tables, as TOML gives them, and build its cell."""
    path = path and path.expanduser()
    with values.within(path and f"{path}:"):
        with values.within("The case"):
            document = values.table(document)
        written = document.pop("cell", {})
        settings = schema.CellFile.read(document)
    with values.within(_cell_place(path, overrides)):
        cell = schema.read_cell_table(values.table(overrides.source or written) | overrides.cell)
    return case_of(settings.model_copy(update={"cell": cell}), overrides, path=path, text=text)


def case_of(
    settings: schema.CellFile, overrides: Overrides, *, path: Path | None, text: str | None
) -> Case:
    """The cell is built last, because that may take long and any other key may be refused."""
    with values.within(path and f"{path}:"):
        with values.within("[solid]"):
            materials = _materials(settings.solid, overrides)
        goal = goal_of(settings)
    options = {"method": overrides.method, "tolerance": overrides.tolerance}
    if options := {key: value for key, value in options.items() if value is not None}:
        settings = settings.model_copy(
            update={"solver": settings.solver.model_copy(update=options)}
        )
    place = _cell_place(path, overrides)
    folder = path.parent if path and place else Path()
    with values.within(place):
        cell, image, unit = build_cell(settings, folder)
    with values.within(path and f"{path}: [solid]"):
        solid = _solid(materials, regions_of(cell, image))
    if cell is not None and image is not None:
        solid = renumbered(solid, cell, image)
    if takes_grid(settings, overrides.order, overrides.method, image):
        cell = None
    elif image is not None:
        with values.within(place):
            cell = voxel_mesh(image)
    compressibility = overrides.compressibility
    if compressibility is None:
        compressibility = settings.fluid.compressibility
    title = path.stem if path else "cell"
    return Case(
        title=title if settings.title is None else settings.title,
        text=text,
        image=image,
        solid=solid,
        fluid_compressibility=compressibility,
        order=overrides.order or settings.solver.order,
        options=settings.optimizer.given(),
        _settings=settings,
        _mesh=cell,
        _unit=unit or settings.stl.unit,
        _goal=goal,
        _files=tuple(filter(None, (path, cell_file(settings, folder)))),
    )


def _cell_place(path: Path | None, overrides: Overrides) -> str | None:
    """Where a mistake in the cell is, unless the command line names the cell."""
    return None if path is None or overrides.source else f"{path}: [cell]"


def source_of(source: Path | str, keys: Collection[str]) -> dict[str, str]:
    """The [cell] table for a generator's name, or for a file that comes with these other keys."""
    if isinstance(source, str):
        return {"generator": source}
    # A legacy VTK image is also a mesh, and read as one it keeps its own region numbers.
    suits_mesh = set(keys) <= schema.MeshCell.model_fields.keys() - {"mirror"}
    is_mesh = not is_image(source) or (source.suffix.lower() == ".vtk" and suits_mesh)
    return {"mesh" if is_mesh else "image": str(source)}


def cell_file(settings: schema.CellFile, folder: Path) -> Path | None:
    """The mesh or the image that a case names."""
    table = settings.cell or schema.read_cell_table({})
    for key in ("mesh", "image"):
        if hasattr(table, key):
            with values.within(key):
                return resolved(getattr(table, key), folder)
    return None


class Built(NamedTuple):
    cell: Cell | None
    """Beside an image it is the mesh that was sampled, which need not be periodic."""
    image: Voxels | None = None
    unit: str | None = None


def build_cell(settings: schema.CellFile, folder: Path) -> Built:
    table, file = settings.cell, cell_file(settings, folder)
    if isinstance(table, schema.GeneratedCell):
        cell = getattr(diffbiot.cells, table.generator)(**table.arguments)
        return Built(cell, sampled_cell(cell, table.voxels, False) if table.voxels else None)
    assert table is not None and file is not None
    if isinstance(table, schema.ImageCell):
        return Built(None, *image_of(table, file))
    if table.voxels and is_surface(file):
        return Built(None, voxelize(file, **table.given(but=["mesh"])))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "No region is marked as fluid")
        options = table.given(but=["mesh", "voxels", "mirror"])
        cell = cell_of_file(file, is_paired=not table.voxels, **options)
    # Only the case can tell: one that gives regions a material means them to be solid.
    if table.fluid is None and not settings.solid.regions:
        warn_of_no_fluid(cell)
    return Built(cell, sampled_cell(cell, table.voxels, table.mirror) if table.voxels else None)


def resolved(name: str, folder: Path) -> Path:
    """Relative to the case file, with either kind of slash."""
    if "\0" in name or not name.strip():
        raise InputError(f"must be a file's name, not {name!r}.")
    path = folder / Path(name).expanduser()
    return path if path.exists() else folder / Path(name.strip().replace("\\", "/")).expanduser()


def material_of(table: schema.Elastic) -> Material:
    if table.stiffness is not None:
        return anisotropic(table.stiffness, shear_order=table.shear_order)
    assert table.young is not None and table.poisson is not None
    return isotropic(table.young, table.poisson)


def _materials(table: schema.Solid, overrides: Overrides) -> Materials:
    has_own = table.model_fields_set & schema.Elastic.model_fields.keys()
    materials: Materials = {None: material_of(table)} if has_own or not table.regions else {}
    for region, own in table.regions.items():
        with values.within(f"region {region}"):
            materials[region] = material_of(own)
    options = {"young": overrides.young, "poisson": overrides.poisson}
    options = {key: value for key, value in options.items() if value is not None}
    if not options:
        return materials
    if len(options) == 1 and (table.regions or table.stiffness):
        raise InputError(
            "is not one isotropic material, so give both --young and --poisson to replace it."
        )
    return {None: material_of(table.model_copy(update=options | {"stiffness": None}))}


def _solid(materials: Materials, topology: Topology) -> Solid:
    """The materials as `Homogenizer` takes them, checked against the cell's regions."""
    if list(materials) == [None]:
        return materials[None]
    present = [*solid_regions(topology), *topology.fluid]
    solid: dict[Any, Material] = {key: m for key, m in materials.items() if key is not None}
    named = {region_number(key, present, topology.names) for key in solid}
    if None in materials:
        solid |= {n: materials[None] for n in solid_regions(topology) if n not in named}
    by_region(solid, topology)
    return solid
