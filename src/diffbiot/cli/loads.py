"""The options that give a load on a cell, for the local fields that `homogenize` writes."""

import argparse
from typing import TYPE_CHECKING, Any

from diffbiot.case.values import number, positive
from diffbiot.cli.source import option
from diffbiot.errors import InputError

if TYPE_CHECKING:
    from diffbiot.geometry.cell import Cell
    from diffbiot.homogenize.local_fields import Fields

Load = dict[str, Any]
"""Arguments of `Fields.write`."""

_SOLID = ("stress", "strain", "pressure")
_FLUID = ("flux", "pressure_gradient", "viscosity")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("a load, whose stress and flow --fields then writes")
    six = {"nargs": 6, "type": option(number), "metavar": ("XX", "YY", "ZZ", "YZ", "XZ", "XY")}
    three = {"nargs": 3, "type": option(number), "metavar": ("X", "Y", "Z")}
    add = group.add_mutually_exclusive_group().add_argument
    add("--stress", **six, help="the macroscopic total stress, positive in tension")
    add("--strain", **six, help="the macroscopic strain, with engineering shears")
    group.add_argument("--pressure", type=option(number), metavar="P", help="in the pores (0)")
    add = group.add_mutually_exclusive_group().add_argument
    add("--flux", **three, help="the Darcy flux: the flow through a unit of total area")
    add("--pressure-gradient", **three, help="the fluid flows against it")
    group.add_argument("--viscosity", type=option(positive), metavar="ETA", help="for either")


def given(arguments: argparse.Namespace) -> Load:
    """The options as they were typed, if they go together."""
    load = {name: getattr(arguments, name) for name in _SOLID + _FLUID}
    load = {name: value for name, value in load.items() if value is not None}
    if load and arguments.fields is None:
        first = next(iter(load)).replace("_", "-")
        raise InputError(f"--{first} is for the local fields. Add --fields FILE.vtu or FILE.vti.")
    flows = "flux" in load or "pressure_gradient" in load
    if flows and "viscosity" not in load:
        raise InputError("A flow needs --viscosity: that of water is 1e-3 in SI units.")
    if "viscosity" in load and not flows:
        raise InputError("--viscosity needs a flow. Add --flux or --pressure-gradient.")
    return load


def check(load: Load, cell: "Cell") -> None:
    """Refuse a flow without fluid before any solve."""
    from diffbiot.geometry.cell import topology_of
    from diffbiot.geometry.connectivity import has_voids

    if "viscosity" in load and (not cell.fluid or has_voids(topology_of(cell))):
        raise InputError(
            "A flow needs a cell whose pores are filled with fluid elements. Mesh the pores, and "
            "name their regions with --fluid."
        )


def peaks(fields: "Fields", load: Load) -> str:
    """Reading them also warns of a sharp edge, at which the file's values depend on the mesh."""
    found = []
    for title, field, names in (
        ("von Mises stress", fields.von_mises, _SOLID),
        ("wall shear", fields.wall_shear, _FLUID),
    ):
        if own := {name: load[name] for name in names if name in load}:
            found.append(f"The {title} peaks at {float(field(**own).max()):.4g}.")
    return " ".join(found)
