"""The options that say which cell is meant and what it is made of, shared by the commands.

Call `add_cell_arguments` and `add_material_arguments` on a command's parser. In its `run`,
`load_case(arguments)` then gives the `Case`, whether the user named a case file or a mesh.
"""

import argparse
import gc
import os
import re
import sys
from collections.abc import Callable
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any

from diffbiot.case import values
from diffbiot.case.text import parse_value, read_document
from diffbiot.checks import spelling
from diffbiot.errors import InputError
from diffbiot.files import existing
from diffbiot.run import cache, console

if TYPE_CHECKING:
    from diffbiot.case.case import Case

_MESH_OPTIONS = ("fluid", "lattice", "region_array", "snap", "voxels")
_IMAGE_OPTIONS = ("shape", "threshold", "voxel_size", "axes", "mirror")
_UNUSED = "\0"  # No argument can hold this.
_SOLVER_OPTIONS = ("young", "poisson", "compressibility", "order", "method", "tolerance")


def option(reader: Callable[[Any], Any]) -> Callable[[str], Any]:
    """A reader of a case file's values, as an argparse type."""

    def convert(text: str) -> Any:
        try:
            return reader(text)
        except InputError as error:
            raise argparse.ArgumentTypeError(str(error)) from None

    return convert


def add_cell_arguments(parser: argparse.ArgumentParser, *, case_only: bool = False) -> None:
    parser.add_argument(
        "source",
        metavar="CASE.toml" if case_only else "MESH|CASE.toml",
        help="a case file" if case_only else "a mesh, a case file, an image or a generator's name",
    )
    group = parser.add_argument_group("the cell")
    add, number = group.add_argument, option(values.number)
    add("--mesh", help="a mesh or an image that replaces the case's cell")
    add(
        "--fluid",
        nargs="+",
        action="extend",
        metavar="ID",
        help="the regions that are pores, by number or name; in an image, their values",
    )
    add(
        "--lattice",
        nargs=9,
        type=lambda word: None if word == _UNUSED else number(word),
        metavar="X",
        help="the periods, one after another: 9 numbers, or 4 in two dimensions",
    )
    add("--region-array", metavar="NAME", help="the file's array that holds the regions")
    add_snap_argument(group)
    add(
        "--voxels",
        type=option(values.count),
        metavar="N",
        help="sample a mesh or a closed STL on a grid, with N voxels along its longest edge",
    )
    add(
        "--shape",
        nargs=3,
        type=option(values.count),
        metavar=("NX", "NY", "NZ"),
        help="a raw image's voxels along x, y and z",
    )
    add("--threshold", type=number, metavar="T", help="in a grey scan, values under T are pores")
    add(
        "--voxel-size",
        nargs="+",
        type=number,
        metavar="X",
        help="one edge of a voxel, or one for each axis (default: the file's, or else 1)",
    )
    add("--axes", help="what an image's stored indices run along, as zyx for a stack of pictures")
    add("--mirror", nargs="?", const=True, metavar="AXES", help="make a scan periodic")
    add(
        "--set",
        nargs="+",
        action="extend",
        default=[],
        type=option(_assignment),
        metavar="KEY=VALUE",
        help="keys of the case's [cell] table, such as a generator's resolution=4",
    )


def with_full_lattice(words: list[str]) -> list[str]:
    """Pad a lattice of four numbers. An option of open length would swallow a file's name."""
    for start in reversed([at + 1 for at, word in enumerate(words) if word == "--lattice"]):
        are_numbers = [bool(re.fullmatch(r"[-+]?[\d.][\d.,eE+-]*", w)) for w in words[start:]]
        if [*are_numbers, False].index(False) == 4:
            words = [*words[: start + 4], *[_UNUSED] * 5, *words[start + 4 :]]
    return words


def add_snap_argument(parser: argparse._ActionsContainer) -> None:
    parser.add_argument(
        "--snap",
        type=option(values.not_negative),
        metavar="FRACTION",
        help="pair nodes of a cell's opposite faces that are this fraction of a period off",
    )


def add_method_argument(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--method",
        type=option(values.one_of(("mesh", "grid"))),
        metavar="mesh|grid",
        help="how to take an image (default: as a grid above 32³ voxels, unless an order is given)",
    )


def add_material_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("the materials, if not those of the case").add_argument
    add("--young", type=option(values.positive), metavar="E", help="Young's modulus (default 1)")
    add("--poisson", type=option(values.poisson), metavar="NU", help="Poisson's ratio (0.3)")
    add("--compressibility", type=option(values.not_negative), metavar="X", help="the fluid's (0)")
    add("--order", type=option(values.order), metavar="N", help="of the displacement, 1 or 2 (2)")


def load_case(arguments: argparse.Namespace) -> "Case":
    """Start JAX and build the case, with the options in place of the file's values."""
    source, text, document, replacement = arguments.source, None, {}, arguments.mesh
    if Path(source).suffix.lower() == ".toml":
        text, document = read_document(source)
    elif replacement is not None:
        raise InputError(f"--mesh replaces the cell of a .toml case file, and {source} is none.")
    else:
        replacement = source
    is_name = replacement and re.fullmatch(r"[\w-]+", replacement)
    is_generator = bool(is_name) and not Path(str(replacement)).exists()
    if replacement is not None and not is_generator:
        replacement = existing(replacement)

    start_jax()

    import jax

    from diffbiot.case.case import Overrides, build_case, source_of

    cell = _given(arguments, _MESH_OPTIONS + _IMAGE_OPTIONS) | dict(arguments.set)
    if arguments.lattice and None in arguments.lattice:
        cell["lattice"] = arguments.lattice[:4]
    if arguments.fluid:
        cell["fluid"] = [key for word in arguments.fluid for key in _regions(word)]
    overrides = Overrides(
        source=None if replacement is None else source_of(replacement, cell),
        cell=cell,
        **_given(arguments, _SOLVER_OPTIONS),
    )
    case = build_case(document, overrides, path=None if text is None else Path(source), text=text)
    if hasattr(arguments, "young"):  # The other commands solve nothing.
        device = jax.devices()[0]
        kind = "" if device.device_kind == device.platform else f" ({device.device_kind})"
        console.say(f"Device: {device.platform}{kind}")
    return case


def start_jax() -> None:
    if "numpy" not in sys.modules:  # Otherwise another program has called main().
        # NumPy's matrices are small here, and on a busy machine its threads wait for seconds.
        os.environ.setdefault("OPENBLAS_NUM_THREADS", os.environ.get("OMP_NUM_THREADS", "1"))
        # Modules live for ever, so searching them for garbage is wasted time.
        gc.disable()
        import_module("diffbiot.case.case")
        gc.freeze()
        gc.set_threshold(50_000)  # Tracing makes many objects that stay.
        gc.enable()
    import_module("jax").config.update("jax_enable_x64", True)
    cache.enable()


def _given(arguments: argparse.Namespace, names: tuple[str, ...]) -> dict[str, Any]:
    return {name: value for name in names if (value := getattr(arguments, name, None)) is not None}


def _regions(word: str) -> list[str]:
    return word.strip(",").split(",") if re.fullmatch(r"[\d,]+", word) else [word]


def _assignment(text: str) -> tuple[str, Any]:
    key, sign, value = text.partition("=")
    if not sign:
        raise InputError(f"must look like resolution=4, not {text!r}.")
    return spelling(key), parse_value(value)
