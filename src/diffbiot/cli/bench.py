"""Time this machine on the built-in cross, and check its answers.

The coefficients are compared with those that NGSolve gave on the same mesh, and their Jacobian
with central differences. The exit code is 1 if an answer is wrong. Run it on an idle machine.
"""

import argparse

from diffbiot.cli.source import start_jax
from diffbiot.run import console

RESOLUTIONS = {"small": 3, "large": 5}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    sizes = "of the mesh: 28,000 elastic unknowns, which is the default, or 117,000"
    add("--size", type=str.lower, choices=RESOLUTIONS, default="small", help=sizes)
    add("--json", action="store_true", help="print one JSON object in place of the tables")


def run(arguments: argparse.Namespace) -> int:
    start_jax()

    from diffbiot.bench import answers, machine
    from diffbiot.homogenize.coefficients import json_text
    from diffbiot.run import cache

    with cache.disabled():  # The first evaluation is timed with its compilation.
        record = machine.measure(RESOLUTIONS[arguments.size])
    print(json_text(record) if arguments.json else machine.table_text(record))
    if wrong := answers.wrong(record["differences"]):
        console.say(f"error: This machine's answers are wrong in: {', '.join(wrong)}.")
        return console.FAILED
    return 0
