"""Compute the Biot coefficients of a cell or an image."""

import argparse
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from diffbiot.case.values import positive
from diffbiot.cli import loads
from diffbiot.cli.options import new_file
from diffbiot.cli.source import (
    add_cell_arguments,
    add_material_arguments,
    add_method_argument,
    load_case,
    option,
)
from diffbiot.errors import InputError, warn
from diffbiot.files import save_figure
from diffbiot.run import console

if TYPE_CHECKING:
    from diffbiot.case.case import Case
    from diffbiot.geometry.voxels import Voxels
    from diffbiot.homogenize.biot import Biot
    from diffbiot.homogenize.materials import Solid
    from diffbiot.homogenize.mesh_check import MeshCheck

_TOLERANCE = 1e-6  # On a mesh no gradient is taken, and the values are good to its square.
_STAIRCASE = "the voxels' staircase, whose permeability is under that of the shape that they sample"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_cell_arguments(parser)
    add_material_arguments(parser)
    add_method_argument(parser)
    add = parser.add_argument
    add(
        "--tolerance",
        type=option(positive),
        metavar="X",
        help="a grid's relative error in the coefficients (1e-3); a mesh's residual (1e-6)",
    )
    add("--json", action="store_true", help="print one JSON object in place of the table")
    add("--verify", action="store_true", help="estimate the error from the resolution")
    add("--measures", action="store_true", help="add diffusivity, and sizes of pores and walls")
    add("--unit", help="of the lengths, such as um or m: adds the permeability in millidarcy")
    add("--fields", metavar="FILE", help="write the fields for ParaView: .vtu, or a grid's .vti")
    add("--subvolumes", metavar="FILE.png", help="solve and plot growing parts of an image")
    add("--overwrite", action="store_true", help="replace those files if they exist")
    loads.add_arguments(parser)


def run(arguments: argparse.Namespace) -> int:
    load = loads.given(arguments)
    fields, picture = (
        None if name is None else new_file(name, suffixes, overwrite=arguments.overwrite)
        for name, suffixes in (
            (arguments.fields, (".vtu", ".vti")),
            (arguments.subvolumes, (".png", ".svg", ".pdf")),
        )
    )
    suffix = fields and fields.suffix.lower()
    if picture or suffix == ".vti":
        if arguments.method == "mesh" or (arguments.order and not arguments.method):
            asked = "--subvolumes" if picture else "A .vti file"
            raise InputError(f"{asked} is for the grid. Leave out --order and --method mesh.")
        arguments.method = "grid"
    case = load_case(arguments)
    if case._grid is not None and suffix == ".vtu":
        case = _meshed_for_vtu(case)
    report = _Report(arguments, case)
    if case._grid is None:
        _on_mesh(report, case, fields, load)
    else:
        _on_grid(report, case, case._grid, fields, load, picture)
    report.finish()
    return 0


def _meshed_for_vtu(case: "Case") -> "Case":
    """Only an image that its size alone sends to the grid is meshed instead."""
    from diffbiot.case.schema import ImageCell

    if case._settings.solver.method or not isinstance(case._settings.cell, ImageCell):
        raise InputError("The grid's fields go into a .vti file. A .vtu needs --method mesh.")
    warn(
        "A .vtu file needs a mesh, which takes far more memory than the grid and gives the "
        "permeability of the voxels' staircase. For the grid, write the fields to a .vti file."
    )
    return replace(case, _mesh=case.cell)


class _Report:
    """Prints each table as soon as it is known, or else one JSON object at the end."""

    def __init__(self, arguments: argparse.Namespace, case: "Case") -> None:
        from diffbiot.case.image import length_unit

        self.measures, self.verify, self._json = (
            arguments.measures,
            arguments.verify,
            arguments.json,
        )
        self._case, self._unit = case, length_unit(arguments.unit, case._unit, case.image)
        self._sizes: dict[str, Any] = {}
        self._record: dict[str, Any] = {}

    def add_coefficients(self, biot: "Biot", **about: Any) -> None:
        from diffbiot.geometry.sizes import measurable_sizes
        from diffbiot.homogenize.coefficients import table_text

        if self.measures:
            self._sizes = measurable_sizes(self._case._grid or self._case.cell)
        self._record = self._record_of(biot) | about
        notes = [f"Wall model: {about['wall_model']}."] if "wall_model" in about else []
        if error := about.get("solver_error"):
            notes.append(
                f"The solvers leave a relative error of about {error:.0e}; see --tolerance."
            )
        if self._unit:
            self._record["unit"] = self._unit
            notes.append(f"Millidarcies take the lengths in {self._unit}; see --unit.")
        elif self._case.image is not None:
            notes.append("For millidarcies, give --unit, and an image's --voxel-size.")
        self.add("\n".join([table_text(self._record), *notes]))

    def add_check(self, check: "MeshCheck", **about: Any) -> None:
        # The sizes are those of the wall itself, which the check does not change.
        verified = self._record_of(check.verified)
        self.add(f"\n{check}", verified=verified, differences=check.differences, **about)

    def add(self, text: str, **keys: Any) -> None:
        self._record |= keys
        if not self._json:
            print(text, flush=True)

    def finish(self) -> None:
        from diffbiot.homogenize.coefficients import VERSION, json_text

        if self._json:
            print(json_text({"format_version": VERSION} | self._record))

    def _record_of(self, biot: "Biot") -> dict[str, Any]:
        from diffbiot.homogenize.coefficients import NO_DIFFUSION, in_millidarcy, to_record

        record = to_record(biot)
        record |= {name: None for name in NO_DIFFUSION if self.measures and name not in record}
        return record | self._sizes | (in_millidarcy(biot, self._unit) if self._unit else {})


def _on_mesh(report: _Report, case: "Case", fields: Path | None, load: loads.Load) -> None:
    from diffbiot.homogenize.diffusion import Diffusion, can_diffuse
    from diffbiot.homogenize.fields import solved, write_fields
    from diffbiot.homogenize.homogenizer import check_refined_fits, on_finer_mesh
    from diffbiot.homogenize.needs import solve_with_fields
    from diffbiot.homogenize.status import FAILURES
    from diffbiot.solvers.guard import one_or_raise

    loads.check(load, case.cell)
    diffuses = report.measures and can_diffuse(case.cell)
    homogenize = case._homogenizer_with([Diffusion()] if diffuses else [])
    if report.verify:
        check_refined_fits(homogenize)
    tolerance = case._solver.get("tolerance", _TOLERANCE)
    if load:
        solution, local = solve_with_fields(homogenize, case.cell, tolerance=tolerance)
        one_or_raise(solution.status, FAILURES)
    else:
        solution, local = solved(homogenize, case.cell, tolerance), None
    wall = {} if case.image is None else {"wall_model": _STAIRCASE}
    report.add_coefficients(
        solution.biot, lattice=case.cell.lattice, order=case.order, method="mesh", **wall
    )
    if fields is not None and local is not None:
        local.write(fields, **load)
        console.say(f"Wrote {fields}. {loads.peaks(local, load)}")
    elif fields is not None:
        write_fields(homogenize, case.cell, solution, fields)
        console.say(f"Wrote {fields}")
    if report.verify:
        console.say("Solving on a finer mesh")
        report.add_check(on_finer_mesh(homogenize, case.cell, solution.biot))


def _unfolded_for(solid: "Solid", image: "Voxels") -> "Voxels":
    """With the mirror images built, as on a mesh, if symmetry conditions cannot stand for them."""
    import numpy as np

    from diffbiot.geometry.voxels import with_mirror_images
    from diffbiot.homogenize.grid.elasticity import is_symmetric
    from diffbiot.homogenize.materials import Material

    materials = [solid] if isinstance(solid, Material) else solid.values()
    if is_symmetric(np.array([material.stiffness for material in materials]), image.mirror):
        return image
    warn(
        "An anisotropic solid differs from its mirror image, so the mirror images are built, at "
        f"{2 ** sum(image.mirror)} times the cost. The solid keeps its orientation in all of them."
    )
    return with_mirror_images(image)


def _on_grid(
    report: _Report,
    case: "Case",
    image: "Voxels",
    fields: Path | None,
    load: loads.Load,
    picture: Path | None,
) -> None:
    from diffbiot.geometry.summary import image_lattice
    from diffbiot.homogenize.coefficients import to_record
    from diffbiot.homogenize.diffusion import Diffusion
    from diffbiot.homogenize.grid import export, resolution, subvolumes
    from diffbiot.homogenize.grid.friction import WALL_MODEL
    from diffbiot.homogenize.grid.homogenizer import GridHomogenizer
    from diffbiot.homogenize.status import error_of
    from diffbiot.io.write_image import write_image

    image = _unfolded_for(case.solid, image)
    homogenize = GridHomogenizer(
        image,
        case.solid,
        case.fluid_compressibility,
        problems=[Diffusion()] * report.measures,
        progress=True,
        **case._solver,
    )
    # What --verify and --subvolumes refuse, they refuse before the long solve.
    others = resolution.resampled(image) if report.verify else []
    parts = homogenize._crops() if picture else []
    solution = homogenize.solve()
    if not solution.ok:
        raise error_of(int(solution.status))
    biot, lattice = solution.biot, image_lattice(image)
    about = {"wall_model": WALL_MODEL, "solver_error": float(solution.error.max())}
    report.add_coefficients(biot, lattice=lattice, order=1, method="grid", **about)
    if fields is not None:
        if load:
            named = export.loaded_fields(homogenize, solution, **load)
        else:
            named = export.unit_fields(homogenize, solution, image)
        write_image(image, fields, named)
        console.say(f"Wrote {fields}")

    solve = homogenize._for_other_images()
    del homogenize, solution  # The next solves need their memory.
    if others:
        console.say("Solving two samples at half the resolution")
        report.add_check(resolution.estimate(others, solve, biot), verified_by=resolution.HOW)
    if picture is not None:
        from diffbiot.plot import subvolumes as plotted

        console.say(f"Solving {len(parts)} sub-volumes")
        study = subvolumes.study(parts, solve, image, biot)
        volumes = zip(study.shapes, study.coefficients, strict=True)
        report.add(f"\n{study}", subvolumes=[{"shape": n} | to_record(own) for n, own in volumes])
        save_figure(plotted(study), picture)
        console.say(f"Wrote {picture}")
