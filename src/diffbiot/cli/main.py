"""The entry point: it finds the command, runs it, and turns failures into messages.

A command is a module of this folder. Its docstring is its help, `add_arguments(parser)` declares
its options, and `run(arguments)` returns its exit code. It imports JAX and NumPy inside `run`
only, so that help and refusals come at once.
"""

import argparse
import os
import re
import sys
from collections.abc import Collection, Sequence
from importlib import import_module
from typing import Any, NoReturn

from diffbiot.checks import suggestion
from diffbiot.cli.source import with_full_lattice
from diffbiot.errors import InputError, SolverError
from diffbiot.run import console

_COMMANDS = (
    "homogenize",
    "gradcheck",
    "optimize",
    "simulate",
    "sweep",
    "twoscale",
    "inspect",
    "mesh",
    "example",
    "bench",
)


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        super().__init__(allow_abbrev=False, **options)
        # Before Python 3.13, argparse takes -1e-6 for an option.
        self._negative_number_matcher = re.compile(r"-\.?\d")

    def error(self, message: str) -> NoReturn:
        self.exit(console.BAD_INPUT, f"error: {message}\nSee '{self.prog} --help'.\n")


class _Version(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: Any, **__: Any) -> NoReturn:
        print("diffbiot", import_module("importlib.metadata").version("diffbiot"))
        parser.exit()


def main(argv: Sequence[str] | None = None) -> int:
    """Run `diffbiot` with these arguments, or else the process's, and return the exit code."""
    try:
        arguments = _parse(sys.argv[1:] if argv is None else argv)
    except SystemExit as stop:
        return int(stop.code or 0)
    try:
        with console.session():
            code = arguments.run(arguments)
            sys.stdout.flush()
            return code
    except KeyboardInterrupt:
        console.say("Interrupted.")
        return console.INTERRUPTED
    except BrokenPipeError:
        # The reader has left, as `head` does. Python would complain again on exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return console.BROKEN_PIPE
    except (InputError, OSError) as error:
        console.say(f"error: {error}")
        return console.BAD_INPUT
    except SolverError as error:
        console.say(f"error: {error}")
        return console.NOT_SOLVED
    except (MemoryError, RuntimeError) as error:
        if isinstance(error, RuntimeError) and "RESOURCE_EXHAUSTED" not in str(error):
            raise
        console.say("error: Out of memory. Use a coarser mesh, or order 1.")
        return console.NOT_SOLVED


def _hint(option: str, known: Collection[str]) -> str:
    if option in ("--resolution", "--porosity", "--kind") and "--set" in known:
        return f"A generator's arguments follow --set, as in --set {option[2:]}=VALUE."
    return suggestion(option, known)


def _parse(argv: Sequence[str]) -> argparse.Namespace:
    parser = _Parser(
        prog="diffbiot",
        description="Compute and optimize the Biot coefficients of a periodic porous cell.",
        epilog="Each command has its own --help.",
    )
    parser.add_argument("--version", action=_Version, nargs=0, help="show the version and exit")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    for name in _COMMANDS:
        module = import_module(f"diffbiot.cli.{name}")
        about = module.__doc__ or ""
        command = commands.add_parser(name, help=about.partition("\n")[0], description=about)
        module.add_arguments(command)
        command.set_defaults(run=module.run)

    words = [re.sub(r"^--[\w-]+", lambda m: m[0].lower().replace("_", "-"), w) for w in argv]
    if words and not words[0].startswith("-"):
        words[0] = words[0].lower()
        if words[0] not in _COMMANDS:
            parser.error(f"There is no command {words[0]!r}. {suggestion(words[0], _COMMANDS)}")
        command = commands.choices[words[0]]
        known = command._option_string_actions
        for option in (word.partition("=")[0] for word in words if re.match(r"--\w", word)):
            if option not in known:
                command.error(f"There is no option {option}. {_hint(option, known)}")
    return parser.parse_args(with_full_lattice(words), argparse.Namespace(words=words))
