"""Check the shape gradients: hand-derived, automatic, central differences and jax-fem.

It exits with 1 if they disagree.
"""

import argparse
import json

from diffbiot.cli.options import new_file
from diffbiot.cli.source import add_cell_arguments, add_material_arguments, load_case
from diffbiot.errors import InputError
from diffbiot.files import writing
from diffbiot.run import console


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_cell_arguments(parser)
    add_material_arguments(parser)
    add = parser.add_argument
    add("--seed", type=int, default=0, metavar="N", help="of the random motions (default 0)")
    add("--hessian", action="store_true", help="also test second derivatives")
    add("--measures", action="store_true", help="also test the sizes, the stress and the flow")
    add(
        "--jax-fem",
        action=argparse.BooleanOptionalAction,
        help="insist on jax-fem, or leave it out (default: if installed, on small meshes)",
    )
    add("--json", action="store_true", help="print one JSON object in place of the table")
    add("--plot", metavar="FILE.png", help="draw the remainders and step sizes (.png, .svg, .pdf)")
    add("--overwrite", action="store_true", help="replace that file if it exists")


def run(arguments: argparse.Namespace) -> int:
    picture = arguments.plot
    if picture is not None:
        picture = new_file(picture, (".png", ".svg", ".pdf"), overwrite=arguments.overwrite)
    case = load_case(arguments)

    from diffbiot.homogenize.diffusion import Diffusion, can_diffuse
    from diffbiot.verify.gradients import check_gradients
    from diffbiot.verify.jaxfem import JaxFemUnavailable

    has_diffusion = case.cell.fluid and can_diffuse(case.cell)
    try:
        check = check_gradients(
            case._homogenizer_with([Diffusion()] if has_diffusion else []),
            case.cell,
            seed=arguments.seed,
            hessian=arguments.hessian,
            measures=arguments.measures,
            jax_fem=arguments.jax_fem,
            progress=console.say,
        )
    except JaxFemUnavailable as error:
        raise InputError(str(error)) from error
    print(json.dumps(check.as_dict(), allow_nan=False) if arguments.json else check)
    if picture is not None:
        from diffbiot.plot.gradcheck import gradient_check

        with writing(picture) as temporary:
            gradient_check(check).savefig(temporary)
        console.say(f"Wrote {picture}")
    return 0 if check.passed else console.FAILED
