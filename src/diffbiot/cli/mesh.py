"""Write a cell as a mesh, its solid as STL or 3MF for printing, or its voxels as a .vti.

For example: diffbiot mesh tpms --set kind=gyroid porosity=0.7 --out gyroid.vtu
"""

import argparse

from diffbiot.case.values import count, positive
from diffbiot.cli.options import new_file
from diffbiot.cli.source import add_cell_arguments, load_case, option
from diffbiot.errors import InputError
from diffbiot.run import console


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_cell_arguments(parser)
    add = parser.add_argument
    add("-o", "--out", required=True, metavar="FILE", help=".vtu, .msh, .inp, .stl, .3mf or .vti")
    add("--tiles", nargs=3, type=option(count), metavar="N", help="a solid's copies of the cell")
    add("--size", type=option(positive), metavar="X", help="the edge of one cell in a solid")
    add("--unit", help="the unit of a solid's lengths, such as m or um (default mm)")
    add("--overwrite", action="store_true", help="replace the file if it exists")


def run(arguments: argparse.Namespace) -> int:
    solids = (".stl", ".3mf")
    path = new_file(
        arguments.out, (".vtu", ".msh", ".inp", ".vti", *solids), overwrite=arguments.overwrite
    )
    is_stl = path.suffix.lower() in solids
    given = {key: getattr(arguments, key) for key in ("tiles", "size", "unit")}
    block = {key: value for key, value in given.items() if value is not None}
    if block and not is_stl:
        raise InputError(
            "--unit, --tiles and --size are for .stl and .3mf files. A generator takes its size "
            "as --set size=X."
        )
    case = load_case(arguments)

    from diffbiot.geometry.voxels import with_mirror_images
    from diffbiot.io.write_image import write_image
    from diffbiot.io.write_mesh import write_cell

    if path.suffix.lower() != ".vti":
        write_cell(case.cell, path, **(case._stl | block if is_stl else {}))
    elif case.image is None:
        raise InputError("A .vti file holds voxels. Sample the mesh, as with --voxels 64.")
    else:
        write_image(with_mirror_images(case.image), path)
    console.say(f"Wrote {path}")
    return 0
