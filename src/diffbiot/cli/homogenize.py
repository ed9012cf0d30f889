"""Compute the Biot coefficients of a cell."""

import argparse

from diffbiot.cli import loads
from diffbiot.cli.options import new_file
from diffbiot.cli.source import add_cell_arguments, add_material_arguments, load_case
from diffbiot.run import console

_TOLERANCE = 1e-6  # no gradient is taken, and the values are good to its square


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_cell_arguments(parser)
    add_material_arguments(parser)
    add = parser.add_argument
    add("--json", action="store_true", help="print one JSON object in place of the table")
    add("--verify", action="store_true", help="solve on a finer mesh too, and show the differences")
    add("--measures", action="store_true", help="add diffusivity, and sizes of pores and walls")
    add("--fields", metavar="FILE.vtu", help="also write the correctors and the flow for ParaView")
    add("--overwrite", action="store_true", help="replace that file if it exists")
    loads.add_arguments(parser)


def run(arguments: argparse.Namespace) -> int:
    fields, load = arguments.fields, loads.given(arguments)
    if fields is not None:
        fields = new_file(fields, (".vtu",), overwrite=arguments.overwrite)
    case = load_case(arguments)
    loads.check(load, case.cell)

    from diffbiot.geometry.sizes import measurable_sizes
    from diffbiot.homogenize import coefficients
    from diffbiot.homogenize.diffusion import Diffusion, can_diffuse
    from diffbiot.homogenize.fields import solved, write_fields
    from diffbiot.homogenize.homogenizer import check_refined_fits, on_finer_mesh
    from diffbiot.homogenize.needs import solve_with_fields
    from diffbiot.homogenize.status import FAILURES
    from diffbiot.solvers.guard import one_or_raise

    has_measures = arguments.measures and can_diffuse(case.cell)
    homogenize = case._homogenizer_with([Diffusion()] if has_measures else [])
    if arguments.verify:
        check_refined_fits(homogenize)
    tolerance = case._solver.get("tolerance", _TOLERANCE)
    if load:
        solution, local = solve_with_fields(homogenize, case.cell, tolerance=tolerance)
        one_or_raise(solution.status, FAILURES)
    else:
        solution, local = solved(homogenize, case.cell, tolerance), None
    absent = coefficients.NO_DIFFUSION if arguments.measures else {}
    record = coefficients.to_record(solution.biot)
    record |= {name: None for name in absent if name not in record}
    sizes = measurable_sizes(case.cell) if arguments.measures else {}
    record |= sizes
    if not arguments.json:
        print(coefficients.table_text(record), flush=True)
    if fields is not None and local is not None:
        local.write(fields, **load)
        console.say(f"Wrote {fields}. {loads.peaks(local, load)}")
    elif fields is not None:
        write_fields(homogenize, case.cell, solution, fields)
        console.say(f"Wrote {fields}")

    about = {"lattice": case.cell.lattice, "order": case.order}
    if arguments.verify:
        console.say("Solving on a finer mesh")
        check = on_finer_mesh(homogenize, case.cell, solution.biot)
        # The finer mesh has the same wall, and the sizes are those of the wall itself.
        about["verified"] = absent | coefficients.to_record(check.verified) | sizes
        about["differences"] = check.differences
        if not arguments.json:
            print(f"\n{check}")
    if arguments.json:
        print(coefficients.json_text({"format_version": coefficients.VERSION} | record | about))
    return 0
