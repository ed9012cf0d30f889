"""Every table and key of a case file, declared once.

To add a key, add a field with its type, its default and a docstring. It is then read, checked and
counted in a run's fingerprint, and `python tests/case/test_schema.py` puts it in the manual. Most
tables are handed on as keyword arguments, so name the key after its argument.
"""

import inspect
from collections.abc import Callable
from contextlib import suppress
from functools import cache, partial
from typing import Annotated, Any, ClassVar

import numpy as np
from pydantic import BeforeValidator, ConfigDict, Field, ValidationInfo, create_model

import diffbiot
from diffbiot.case import values
from diffbiot.case.tables import ReadBy, Table
from diffbiot.case.text import command_of, refuse_other_command
from diffbiot.checks import spelling, suggestion
from diffbiot.errors import InputError, warn
from diffbiot.homogenize.quantities import NAMES
from diffbiot.homogenize.voigt import from_voigt

FORMAT_VERSION = 1
OBJECTIVES = ("maximize", "minimize", "match")


def _choice(*options: str) -> ReadBy:
    return ReadBy(values.one_of(options), " or ".join(f'`"{option}"`' for option in options))


def _three(reader: values.Reader, words: str) -> ReadBy:
    return ReadBy(partial(values.row, length=3, reader=reader), f"three {words}")


def _as_written(words: str) -> ReadBy:
    """For a value whose form depends on the table's quantity. `goal.py` has it read."""
    return ReadBy(lambda value: value, words)


def _numbers(value: Any) -> list[float]:
    return [values.number(entry) for entry in values.as_list(value)]


def _by_name(value: Any, info: ValidationInfo) -> Any:
    if not isinstance(value, dict):
        raise InputError(f"needs single brackets and a name, as in [{info.field_name}.top].")
    return value


Number = Annotated[float, ReadBy(values.number, "number")]
Positive = Annotated[float, ReadBy(values.positive, "number > 0")]
NotNegative = Annotated[float, ReadBy(values.not_negative, "number ≥ 0")]
Poisson = Annotated[float, ReadBy(values.poisson, "number above −1, below 0.5")]
Count = Annotated[int, ReadBy(values.count, "whole number ≥ 1")]
Whole = Annotated[int, ReadBy(values.whole, "whole number ≥ 0")]
Flag = Annotated[bool, ReadBy(values.flag, "true or false")]
Text = Annotated[str, ReadBy(values.text, "text")]
FileName = Annotated[str, ReadBy(values.text, "path")]
Vector = Annotated[list[float], _three(values.number, "numbers")]
Counts = Annotated[list[int], _three(values.count, "whole numbers")]
REPEATED = BeforeValidator(values.as_list)
"""A table in double brackets. If there is only one, single brackets do too."""
NAMED = BeforeValidator(_by_name)
"""Entries under the user's own names, which stay as they were typed."""


# The cell


def _lattice(value: Any) -> list[list[float]]:
    return values.matrix(value, 2 if len(values.as_list(value)) in (2, 4) else 3)


def _argument(value: Any, annotation: str) -> Any:
    """An argument of a function of `diffbiot.cells`, which checks the range itself."""
    if "bool" in annotation:
        with suppress(InputError):
            return values.flag(value)
    if "float" in annotation or "int" in annotation:
        if isinstance(value, list):
            return [_argument(entry, annotation) for entry in value]
        if isinstance(value, str) and "str" not in annotation:
            return values.number(value)
    return value.strip() if isinstance(value, str) else value


def _like(annotation: Any, words: str = "") -> ReadBy:
    return ReadBy(partial(_argument, annotation=str(annotation)), words)


Mirror = Annotated[Any, _like(bool | str, 'true, false or axes, as `"xy"`')]


class GeneratedCell(Table):
    """A function of `diffbiot.cells`. Its signature declares the other keys of [cell]."""

    generator: Text
    arguments: dict[str, Any]
    voxels: Count | None = None


class MeshCell(Table):
    subject = "A mesh"

    mesh: FileName
    """A [mesh file](mesh-files.md) or, with `voxels`, a closed STL"""
    fluid: Annotated[list, ReadBy(values.as_list, "names or numbers")] | None = None
    """The regions that are pores. By default those that diffbiot stored in the file, if any."""
    lattice: Annotated[list, ReadBy(_lattice, "3×3 or 2×2 numbers")] | None = None
    """One period in each row. By default the stored one, or else the bounding box."""
    region_array: Text | None = None
    """The array that holds the regions, if several could"""
    snap: NotNegative | None = None
    """Pair nodes of opposite faces that are up to this fraction of a period apart"""
    voxels: Count | None = None
    """[Sample it on a grid](images.md#meshes-and-stl-files) with this many voxels along its longest
    edge. Its opposite faces then need not match. A generator takes this key too."""
    mirror: Mirror = False
    """With `voxels`: append the mirror images, which makes any shape periodic"""

    def check(self) -> None:
        if self.voxels is None and self.mirror:
            raise InputError("can be mirrored only on a grid. Add voxels, as in --voxels 64.")
        if self.voxels is not None and self.snap is not None:
            raise InputError("needs no snap on a grid of voxels, where no nodes are paired.")


class ImageCell(Table):
    subject = "An image"

    image: FileName
    """An [image file](images.md), or a folder of slices"""
    fluid: Annotated[Any, _like(float, "numbers")] = None
    """The pores' values. An image needs this key or a `threshold`."""
    threshold: Number | None = None
    """Segments a grey scan: values under it are pores"""
    voxel_size: Annotated[Any, _like(float, "one, two or three numbers")] = None
    """The edges of a voxel. By default those that the file states, or else 1."""
    axes: Annotated[Any, _like(str, "text")] = None
    """What the stored indices run along, as `"zyx"` for a stack of pictures. The default depends
    on the format."""
    shape: Counts | None = None
    """A raw file's voxels along x, y and z. By default those in its name."""
    dtype: Text | None = None
    """The type of a raw file's values, as `"uint16"`, if its size does not tell"""
    region_array: Text | None = None
    """The array to read, if the file has several"""
    mirror: Mirror = False
    """Append the mirror images, which makes a scan periodic"""


def read_cell_table(value: Any) -> GeneratedCell | MeshCell | ImageCell:
    """[cell] is one of three tables, told apart by the key that names the cell's source."""
    entries, kinds = values.table(value), ("generator", "mesh", "image")
    sources = [key for key in kinds if key in entries]
    if len(sources) != 1:
        hints = (suggestion(key, kinds) for key in entries if not sources)
        hint = next((f" {hint}" for hint in hints if hint.endswith("?")), "")
        raise InputError(f"needs exactly one of the keys {', '.join(kinds)}.{hint}")
    if sources == ["generator"]:
        name = _generator_name(entries.pop("generator"))
        grid = {"voxels": entries.pop("voxels")} if "voxels" in entries else {}
        with values.within(f"The generator {name}"):
            arguments = _arguments_of(_generators()[name]).read(entries).given()
        return GeneratedCell.read({"generator": name, "arguments": arguments} | grid)
    if sources == ["image"] and "voxels" in entries:
        raise InputError("An image has its own voxels. The key voxels samples a mesh or an STL.")
    with values.within(sources[0]):
        values.text(entries[sources[0]])
    return (MeshCell if sources == ["mesh"] else ImageCell).read(entries)


def _generators() -> dict[str, Callable]:
    """Those that need no array or function, which a case file could not hold."""
    functions = {name: getattr(diffbiot.cells, name) for name in diffbiot.cells.__all__}
    return {
        name: function
        for name, function in functions.items()
        if all(p.default is not p.empty for p in inspect.signature(function).parameters.values())
    }


def _generator_name(value: Any) -> str:
    name, generators = spelling(value), _generators()
    if name in generators:
        return name
    hint = suggestion(name, generators)
    for family, function in generators.items():
        if f"`{name}`" in (function.__doc__ or "").partition("kind:")[2].partition("\n")[0]:
            hint = f"Did you mean {family!r} with kind={name}?"
    raise InputError(f"There is no file or generator called {value!r}. {hint}")


@cache
def _arguments_of(generator: Callable) -> type[Table]:
    """A generator's signature declares its keys."""
    fields: dict[str, Any] = {
        name: (Annotated[Any, _like(parameter.annotation)], parameter.default)
        for name, parameter in inspect.signature(generator).parameters.items()
    }
    return create_model(generator.__name__, __base__=Table, **fields)


CellTable = Annotated[GeneratedCell | MeshCell | ImageCell, ReadBy(read_cell_table, "table")]


# Materials and settings


class Elastic(Table):
    young: Positive | None = None
    """Young's modulus"""
    poisson: Poisson | None = None
    """Poisson's ratio"""
    stiffness: Annotated[list, ReadBy(partial(values.matrix, size=6), "6×6 numbers")] | None = None
    """In place of those two. It acts on engineering shear strains, and must be symmetric and
    positive definite."""
    shear_order: Annotated[str, _choice("voigt", "abaqus", "sfepy")] = "voigt"
    """Of the stiffness: Voigt's is 23, 13, 12, and the others' is 12, 13, 23"""

    def check(self) -> None:
        given = self.model_fields_set
        is_anisotropic = "stiffness" in given and not given & {"young", "poisson"}
        if given & {"stiffness", "shear_order"} and not is_anisotropic:
            raise InputError("takes either young and poisson, or a stiffness and its shear_order.")

    @property
    def is_complete(self) -> bool:
        return self.stiffness is not None or None not in (self.young, self.poisson)


class RegionSolid(Elastic):
    def check(self) -> None:
        if not self.is_complete:
            raise InputError("needs both young and poisson, or else a stiffness.")
        super().check()


class Solid(Elastic):
    """The material of the solid regions that have no table of their own within this one."""

    model_config = ConfigDict(extra="allow")
    __pydantic_extra__: dict[str, RegionSolid] = Field(init=False)  # pyright: ignore

    young: Positive | None = 1.0
    """Young's modulus"""
    poisson: Poisson | None = 0.3
    """Poisson's ratio"""

    @classmethod
    def entries(cls, value: Any) -> dict[str, Any]:
        keys = value if isinstance(value, dict) else values.table(value)
        own = {key: entry for key, entry in keys.items() if not isinstance(entry, dict)}
        regions = {f"region {name}": entry for name, entry in keys.items() if name not in own}
        return super().entries(own) | regions

    @property
    def regions(self) -> dict[str, RegionSolid]:
        return {key.removeprefix("region "): own for key, own in (self.model_extra or {}).items()}


class Fluid(Table):
    compressibility: NotNegative = 0.0
    """In 1/stress. It acts in a `[cell]`."""


class Solver(Table):
    order: Annotated[int, ReadBy(values.order, "1 or 2")] = 2
    """Of the displacement"""
    tolerance: Positive = 1e-8
    """The cell problems' relative residual. `homogenize` takes no gradient, and uses 1e-6. On a
    grid it is the coefficients' relative error, by default 1e-3."""
    max_iterations: Count = 20_000
    """Of each solve. Reaching it is an error. On a grid it is 5000 by default."""
    method: Annotated[str, _choice("mesh", "grid")] | None = None
    """[Which solver](images.md#grid-or-mesh) takes an image in `homogenize`. By default the grid,
    above 32³ voxels and if no `order` is given."""


class Box(Table):
    segments: Count = 3
    """Of the spline that deforms the cell, along each axis"""
    degree: Count = 3
    """Of that spline"""
    margin: Positive | None = None
    """Of the injectivity cones. By default 0.06 / segments; with a symmetry, a tenth of the
    control points' spacing."""
    rotation: Flag = False
    """Let the cell turn"""
    keep_volume: Flag = True
    """Hold the cell's volume"""
    symmetry: Annotated[str, _choice("none", "orthotropic", "cubic")] = "none"
    """Keep the shape's symmetries of this kind. A cell that lacks them is refused."""
    lattice: Annotated[str, _choice("free", "fixed", "scale", "stretch")] = "free"
    """How the periods may change: freely, not at all, evenly, or each along itself. Any but
    `"free"` keeps the faces flat."""


class Search(Table):
    """The keys of [optimizer] that cells and parts share."""

    verify: Flag = True
    """Solve again on a finer mesh, and correct the bounds and the targets by it"""
    seed: Whole = 0
    """Of the small random step that breaks the initial symmetry"""


class Optimizer(Search):
    max_evaluations: Count = 500
    """The most solves of the cell problems"""
    tolerance: Positive = 1e-3
    """On the KKT measure and the last steps' gain, relative to the objective's first gradient"""
    gradients: Annotated[str, _choice("automatic", "formulas")] = "automatic"
    """By automatic differentiation, or by the hand-derived formulas"""


def _unit(value: Any) -> str:
    from diffbiot.io.stl import as_unit

    try:
        return as_unit(value)
    except InputError as error:
        raise InputError(str(error).removeprefix("unit ")) from None


Unit = Annotated[str, ReadBy(_unit, '`"m"`, `"cm"`, `"mm"`, `"um"`, `"nm"`, `"in"` or `"ft"`')]


class Stl(Table):
    tiles: Counts = Field(default=[1, 1, 1])
    """Copies of the cell in `solid.stl` and `solid.3mf`"""
    size: Positive | None = None
    """The edge of one cell there. By default the cell's own."""
    unit: Unit | None = None
    """That of the cell's lengths, and of `size`. The files are written in millimetres, and by
    default the lengths are taken as those."""


# The design problem

Modes = Annotated[Any, _as_written("[modes](#modes)")]
Load = Annotated[Any, _as_written("6 or 3×3 numbers")]
Levels = Annotated[Any, _as_written("[bound](#constraints)")]


class Measured(Table):
    quantity: Annotated[str, ReadBy(values.one_of(NAMES), "[name](#quantities)")]
    """What is measured"""
    strains: Modes = None
    """For a stiffness"""
    stresses: Modes = None
    """For a compliance"""
    directions: Modes = None
    """For any tensor, and for Young's modulus"""
    components: Modes = None
    """For any tensor"""
    planes: Modes = None
    """For a shear modulus or a Poisson's ratio"""
    weights: Annotated[Any, _as_written('numbers or `"mean"`')] = None
    """Turn the modes' values into one number, their weighted sum"""
    stress: Load = None
    """For `von_mises` and `tensile_stress`: the macroscopic total stress, positive in tension"""
    strain: Load = None
    """In its place. Six numbers have engineering shears."""
    pressure: Number = 0.0
    """The pore pressure that goes with either. Alone, it acts with no total stress."""
    flux: Vector | None = None
    """For `wall_shear`: the Darcy flux, which is the flow through a unit of total area"""
    pressure_gradient: Vector | None = None
    """In its place"""
    viscosity: Positive | None = None
    """The dynamic viscosity. A flux needs it."""
    statistic: Annotated[str, _choice("max", "mean", "norm", "fraction")] = "max"
    """Which number sums up a [local field](#sizes-and-local-fields)"""
    p: Number | None = None
    """The exponent of the norm, at least 1"""
    between: Annotated[list[float], ReadBy(partial(values.row, length=2), "two numbers")] | None = (
        None
    )
    """The lower and the upper limit of the fraction"""


class Constraint(Measured):
    at_least: Levels = None
    """A lower bound"""
    at_most: Levels = None
    """An upper bound"""
    equal_to: Levels = None
    """In place of those two"""
    name: Text | None = None
    """What results and sweeps call it"""


class Match(Measured):
    target: Annotated[Any, _as_written("[bound](#constraints) or matrix")]
    """The wanted value"""
    scale: Positive | None = None
    """Divides the misfit. By default the size of each target."""
    importance: Positive = 1.0
    """This table's factor in the sum"""


class Range(Table):
    """Equal steps for a key of [sweep]."""

    start: Number = Field(alias="from")
    """The first value"""
    to: Number
    """The last value"""
    count: Count
    """How many values, from 2 to 1,000"""
    spacing: Annotated[str, _choice("linear", "log")] = "linear"
    """Equal differences, or equal ratios"""


# Parts


def _span(value: Any) -> list[float]:
    entries = values.as_list(value)
    return values.row(entries, min(max(len(entries), 1), 2))


def _groups(value: Any) -> list[str]:
    keys = values.as_list(value)
    if not keys or not all(type(key) in (int, str) for key in keys):
        raise InputError(f"must be a name in quotes, a number or a list of them, not {value!r}.")
    return [str(key) for key in keys]


class _Components(Table):
    x: Number | None = None
    y: Number | None = None
    z: Number | None = None


def _displacement(value: Any) -> Any:
    if isinstance(value, dict):
        return _Components.read(value).given()
    return values.row(value, 3) if isinstance(value, list) or values.number(value) else 0.0


def _tensor(value: Any) -> np.ndarray:
    """A symmetric tensor from one number, its diagonal, Voigt's six or all its rows."""
    entries = values.as_list(value)
    if len(entries) in (1, 3, 6) and not isinstance(entries[0], list):
        numbers = values.row(entries, len(entries)) * (3 if len(entries) == 1 else 1)
        return from_voigt(np.array([*numbers, 0, 0, 0][:6]))
    if len(entries) not in (3, 9):
        raise InputError(f"must be 1, 3 or 6 numbers, or 3 rows of 3, not {value!r}.")
    matrix = np.array(values.matrix(entries, 3))
    if np.abs(matrix - matrix.T).max() > 1e-5 * np.abs(matrix).max():
        raise InputError(f"must be symmetric, not {value!r}.")
    return matrix


def _coupling(value: Any) -> np.ndarray:
    if np.abs(tensor := _tensor(value)).max() > 2:
        warn(f"The coupling is {value}, but Biot's coefficient lies between 0 and about 1.")
    return tensor


def _permeability(value: Any) -> np.ndarray:
    least, _, greatest = np.linalg.eigvalsh(tensor := _tensor(value))
    if least < -1e-9 * greatest:
        raise InputError(f"must not be negative in any direction, but is {least:g} in one.")
    return tensor


Span = Annotated[list[float], ReadBy(_span, "one or two numbers")]
Groups = Annotated[list[str], ReadBy(_groups, "names or numbers")]


class Body(Table):
    """The [part] table."""

    size: Annotated[list[float], _three(values.positive, "numbers > 0")] | None = None
    """The edges of a box of hexahedra, with the surface groups `xmin`, `xmax`, … `zmax`"""
    divisions: Counts | None = None
    """Its elements along each edge"""
    origin: Vector = Field(default=[0, 0, 0])
    """Its lowest corner"""
    mesh: FileName | None = None
    """A [mesh file](mesh-files.md), in place of a box"""
    region_array: Text | None = None
    """The mesh's array that holds the regions, if several could"""
    scale: Positive = 1.0
    """A factor on the mesh's coordinates"""
    body_force: Vector = Field(default=[0, 0, 0])
    """f. For gravity, the mixture's density times its acceleration."""
    fluid_force: Vector = Field(default=[0, 0, 0])
    """g. For gravity, the fluid's density times its acceleration."""
    cell_size: Positive | None = None
    """A cell's physical size, as the cube root of its volume. By default it is as meshed: 1 for
    a built-in cell."""
    tolerance: Positive = 1e-10
    """The relative error of each of the part's solves"""
    max_iterations: Count = 5000
    """Of each of them"""

    def check(self) -> None:
        given = self.model_fields_set
        is_box = {"size", "divisions"} <= given and not given & {"mesh", "region_array", "scale"}
        is_mesh = "mesh" in given and not given & {"size", "divisions", "origin"}
        if not (is_box or is_mesh):
            raise InputError("needs either a size and divisions, or else a mesh.")


class PartFluid(Fluid):
    viscosity: Positive
    """The fluid's dynamic viscosity"""


class Coefficients(Elastic):
    """Biot's coefficients, in place of a cell. The elastic keys give the drained stiffness."""

    coupling: Annotated[Any, ReadBy(_coupling, "1, 3, 6 or 3×3 numbers")] = None
    """Biot's tensor B"""
    storage: NotNegative | None = None
    """M, which a steady case may leave out"""
    biot_modulus: Positive | None = None
    """1/M, in place of the storage"""
    permeability: Annotated[Any, ReadBy(_permeability, "1, 3, 6 or 3×3 numbers")] = None
    """The physical K"""
    file: FileName | None = None
    """In place of all the numbers: the output of `homogenize --json`, or the `result.json` of
    `optimize` (its finer mesh's, if any). `cell_size` scales it."""

    def check(self) -> None:
        if self.file is not None:
            if len(self.model_fields_set) > 1:
                raise InputError("takes either a file or numbers, not both.")
            return
        for key in ("coupling", "permeability"):
            if key not in self.model_fields_set:
                raise InputError(f"needs the key {key!r}.")
        if not self.is_complete:
            raise InputError("needs the drained young and poisson, or else a stiffness.")
        super().check()


class Region(Table):
    group: Groups | None = None
    """The mesh's volume groups. With no key of place, it is the group NAME."""
    x: Span | None = None
    """A range that holds the elements' centres"""
    y: Span | None = None
    """The same along y"""
    z: Span | None = None
    """The same along z"""
    body_force: Vector | None = None
    """In place of the part's"""
    fluid_force: Vector | None = None
    """In place of the part's"""
    coefficients: Coefficients | None = None
    """In place of the part's material"""
    cell: CellTable | None = None
    """In place of the part's"""
    solid: Solid | None = None
    """In place of the part's"""


class Patch(Table):
    group: Groups | None = None
    """Gmsh's physical surfaces; Abaqus's surfaces, node sets and sets of faces; the numbers on
    the faces of a Medit or VTK file. With no key of place, it is the group NAME."""
    x: Span | None = None
    """The plane that a face lies in, or a range that holds its centre"""
    y: Span | None = None
    """The same along y"""
    z: Span | None = None
    """The same along z"""
    displacement: Annotated[Any, ReadBy(_displacement, "three numbers, 0 or a table")] = None
    """0 clamps. A table holds some components alone, as in `{ z = 0 }`."""
    roller: Flag = False
    """No motion along the normal. Faces that meet at more than about 30° form an edge, which
    both hold."""
    traction: Vector | None = None
    """The total stress's force on unit area"""
    force: Vector | None = None
    """A total force, spread evenly"""
    normal_traction: Number | None = None
    """A traction along the outward normal"""
    platen: Number | None = None
    """The total force, along the outward normal, on a rigid, smooth plate that cannot tilt"""
    pressure: Number | None = None
    """The pore pressure. It adds no load: under a reservoir, give `normal_traction` too."""
    flux: Number | None = None
    """The outflow through unit area"""


class Time(Table):
    times: Annotated[list[float], ReadBy(_numbers, "numbers")] | None = None
    """When to report"""
    end: Positive | None = None
    """The last time, in place of that list"""
    outputs: Count = 20
    """Reports at equal intervals up to `end`"""
    steps: Count | None = None
    """Equal steps from each output to the next, a million at most in all. By default each step
    is 6 % of the time so far (2 % for `"euler"`)."""
    scheme: Annotated[str, _choice("bdf2", "euler")] = "bdf2"
    """Of second order, or of first"""

    def check(self) -> None:
        given = self.model_fields_set
        if ("times" in given) == ("end" in given) or {"times", "outputs"} <= given:
            raise InputError(
                "needs either a list of times, or else an end and a number of outputs."
            )


def _subdomains(value: Any) -> Any:
    if isinstance(value, str):
        return values.one_of(("regions", "elements"))(value)
    return values.row(value, 3, values.count)


class TwoScale(Table):
    outlet: Text
    """The patch, with a pressure, through which the flux is counted"""
    subdomains: Annotated[Any, ReadBy(_subdomains, "three whole numbers")]
    """Equal blocks of the bounding box along x, y and z, at most 1,000. A block with no element's
    centre is dropped. Without `join`, also `"regions"` or `"elements"`."""
    flux: Number | None = None
    """The target, outward"""
    flux_ratio: Positive = 1.0
    """In place of that: the target as a multiple of the initial flux"""
    join: Flag = True
    """Make one graded structure. If false, each cell may change its lattice at constant volume,
    and rotates if `[box] rotation` is on; the cells do not fit together."""
    export: Flag = True
    """Write the structure's mesh, which may have 3,000,000 elements"""

    def check(self) -> None:
        if {"flux", "flux_ratio"} <= self.model_fields_set:
            raise InputError("has both flux and flux_ratio. Keep one.")


class StructureStl(Table):
    unit: Unit | None = None
    """That of the part's lengths. `structure.stl` and `structure.3mf` are written in millimetres,
    and by default the lengths are taken as those."""


class TwoScaleOptimizer(Search):
    max_evaluations: Count = 100
    """The most in each stage"""
    tolerance: Positive = 2e-4
    """When a stage has [converged](two-scales.md)"""


# Whole files


def check_version(document: dict[str, Any]) -> None:
    """Call it before looking at any other key: a later version may have keys that this lacks."""
    with values.within("has a format_version that"):
        version = values.count(document.get("format_version", FORMAT_VERSION))
    if version > FORMAT_VERSION:
        raise InputError(
            f"has format version {version}, and this diffbiot reads version "
            f"{FORMAT_VERSION}. Upgrade diffbiot."
        )


class File(Table):
    subject: ClassVar[str | None] = "The case"

    format_version: Count = FORMAT_VERSION
    """A later version than this diffbiot knows is refused"""
    title: Text | None = None
    """By default the file's name"""
    cell: CellTable | None = None
    solid: Solid = Solid.model_construct()
    solver: Solver = Solver.model_construct()

    @classmethod
    def entries(cls, value: Any) -> dict[str, Any]:
        document = values.table(value)
        check_version(document)
        refuse_other_command(document, cls.model_fields)
        cls.explain(document)
        return super().entries(document)

    @classmethod
    def explain(cls, document: dict[str, Any]) -> None:
        """Refuse a usual mistake with better words than "has no key"."""


class CellFile(File):
    """A case for `homogenize`, `optimize` and the other commands on one cell; a sweep's point."""

    fluid: Fluid = Fluid.model_construct()
    box: Box = Box.model_construct()
    optimizer: Optimizer = Optimizer.model_construct()
    stl: Stl = Stl.model_construct()
    maximize: Measured | None = None
    minimize: Measured | None = None
    match: Annotated[list[Match], REPEATED] = Field(default=[])
    constraint: Annotated[list[Constraint], REPEATED] = Field(default=[])

    @classmethod
    def explain(cls, document: dict[str, Any]) -> None:
        homes = {
            key: name
            for name, field in cls.model_fields.items()
            if isinstance(field.default, Table)
            for key in type(field.default).model_fields
        }
        for key in document:
            if key in homes:
                raise InputError(f"has {key!r} outside any table. Put it under [{homes[key]}].")


class PartFile(File):
    """A case for `simulate`."""

    part: Body
    fluid: PartFluid
    coefficients: Coefficients | None = None
    region: Annotated[dict[str, Region], NAMED] = Field(default={})
    patch: Annotated[dict[str, Patch], NAMED] = Field(default={})
    probes: Annotated[dict[str, Vector], NAMED] = Field(default={})
    time: Time | None = None

    @classmethod
    def entries(cls, value: Any) -> dict[str, Any]:
        # An empty [fluid] is refused by the name of the key that it lacks.
        return super().entries({"fluid": {}} | values.table(value))

    @classmethod
    def explain(cls, document: dict[str, Any]) -> None:
        if "part" not in document and document.keys() <= cls.model_fields.keys():
            other = f" A cell alone is for 'diffbiot {command_of(document)}'."
            other = other if "cell" in document else ""
            raise InputError(f"has no [part] table; 'diffbiot example part' writes one.{other}")


class TwoScaleFile(PartFile):
    """A case for `twoscale`."""

    twoscale: TwoScale | None = None
    box: Box = Box.model_construct()
    optimizer: TwoScaleOptimizer = TwoScaleOptimizer.model_construct()
    stl: StructureStl = StructureStl.model_construct()

    @classmethod
    def entries(cls, value: Any) -> dict[str, Any]:
        document = values.table(value)
        if "twoscale" in document and (own := document.keys() & {*OBJECTIVES, "constraint"}):
            raise InputError(
                f"has a [{min(own)}] table, but a two-scale design has one problem: the least "
                "compliance at a given flux. It cannot bound sizes, local fields or coefficients. "
                "For those, design one cell with 'diffbiot optimize'."
            )
        return super().entries(document)
