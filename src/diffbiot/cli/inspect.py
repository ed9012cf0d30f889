"""Show a cell's regions, lattice, periodicity, element quality and connections."""

import argparse

from diffbiot.cli.source import add_cell_arguments, add_method_argument, load_case


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_cell_arguments(parser)
    add_method_argument(parser)
    parser.add_argument("--measures", action="store_true", help="add the sizes of pores and walls")
    parser.add_argument("--json", action="store_true", help="print one JSON object")


def run(arguments: argparse.Namespace) -> int:
    case = load_case(arguments)

    from diffbiot.display import Table
    from diffbiot.geometry.cell import summarize
    from diffbiot.geometry.sizes import measurable_sizes, table_rows
    from diffbiot.geometry.summary import image_summary, summary_text
    from diffbiot.homogenize.coefficients import json_text

    image = case._grid
    summary = summarize(case.cell) if image is None else image_summary(image)
    if not arguments.json:
        print(summary_text(summary), flush=True)
    sizes = measurable_sizes(image or case.cell) if arguments.measures else {}
    if arguments.json:
        print(json_text(summary | sizes | {"method": "mesh" if image is None else "grid"}))
    elif sizes:
        print(f"\n{Table(table_rows(sizes), notes=1).text()}")
    return 0
