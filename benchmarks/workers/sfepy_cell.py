"""A, B, M and K from SfePy's homogenization engine, under SfePy's own conventions.

This is a problem description file for `sfepy-run`. It reads `cell.vtk` and `materials.json` from
the current folder, and SfePy writes `coefs.h5` there. The cell is a box; group 2 is its fluid.
"""

import json
from pathlib import Path
from typing import Any

import numpy as np
from sfepy.discrete.fem import Mesh, periodic
from sfepy.homogenization import coefs_base as kinds
from sfepy.homogenization.utils import define_box_regions

SIDES = {"x": ("Left", "Right"), "y": ("Near", "Far"), "z": ("Bottom", "Top")}
ENERGY = "dw_lin_elastic.i.Solid(solid.D, {}, {})"


def corrector(kind: type, unknowns: str, *equations: str, **more: Any) -> dict[str, Any]:
    return more | {
        "class": kind,
        "ebcs": [f"hold_{name}" for name in unknowns],
        "epbcs": [name + axis for name in unknowns for axis in SIDES],
        "equations": {str(number): equation for number, equation in enumerate(equations)},
        "is_linear": True,
    }


def mean(kind: type, expression: str, field: str, *sources: str) -> dict[str, Any]:
    """The sum of the `sources` stands for each of the expression's parameters."""
    names = [name for name in (f"{field}1", f"{field}2") if name in expression]
    return {
        "class": kind,
        "requires": list(sources),
        "expression": expression,
        "set_variables": [(name, sources, field) for name in names],
    }


def formula(expression: str, *requires: str) -> dict[str, Any]:
    return {"class": kinds.CoefEval, "requires": list(requires), "expression": expression}


def define() -> dict[str, Any]:
    path, given = str(Path("cell.vtk").resolve()), json.loads(Path("materials.json").read_text())
    mesh = Mesh.from_file(path)
    wet = mesh.get_conn("3_4")[mesh.cmesh.cell_groups == 2].ravel()
    central = wet[np.abs(mesh.coors[wet] - mesh.coors.mean(axis=0)).sum(axis=1).argmin()]
    regions = define_box_regions(3, *mesh.get_bounding_box()) | {
        "Y": "all",
        "Solid": "cells of group 1",
        "Fluid": "cells of group 2",
        "SolidWall": ("r.Solid *s r.Fluid", "facet", "Solid"),
        "FluidWall": ("r.Solid *s r.Fluid", "facet", "Fluid"),
        "Gauge": (f"vertex {central}", "vertex"),
    }
    epbcs = {}
    for name, phase in {"u": "Solid", "w": "Fluid", "p": "Fluid"}.items():
        for axis, sides in SIDES.items():
            regions |= {phase + side: (f"r.{phase} *s r.{side}", "facet") for side in sides}
            pair = [phase + side for side in sides]
            epbcs[name + axis] = (pair, {f"{name}.all": f"{name}.all"}, f"match_{axis}")

    variables = {}
    for name, test, field in [("u", "v", "shift"), ("w", "z", "velocity"), ("p", "q", "pressure")]:
        variables |= {name: ("unknown field", field), test: ("test field", field, name)}
        variables |= {f"{name}{i}": ("parameter field", field, "(set-to-None)") for i in (1, 2)}
    balance = ENERGY.format("v", "u")
    return {
        "filename_mesh": path,
        "regions": regions,
        "fields": {
            "shift": ("real", "vector", "Solid", 2),
            "velocity": ("real", "vector", "Fluid", 2),
            "pressure": ("real", "scalar", "Fluid", 1),
        },
        "variables": variables,
        "materials": {"solid": ({"D": np.array(given["D"])},)},
        # SfePy would reuse one field's pairs for another that has as many nodes on a face.
        "functions": {
            f"match_{axis}": (lambda a, b, i=i: periodic.match_grid_plane(a, b, i, False),)
            for i, axis in enumerate(SIDES)
        },
        "ebcs": {
            "hold_u": ("Corners", {"u.all": 0.0}),
            "hold_w": ("FluidWall", {"w.all": 0.0}),
            "hold_p": ("Gauge", {"p.all": 0.0}),
        },
        "epbcs": epbcs,
        "integrals": {"i": 2},
        "solvers": {
            "ls": ("ls.scipy_direct", {"use_presolve": True}),
            "newton": ("nls.newton", {"i_max": 1}),
        },
        "options": {
            "coefs": "coefs",
            "requirements": "requirements",
            "volume": {"expression": "ev_volume.i.Solid(u) + ev_volume.i.Fluid(p)"},
            "output_dir": ".",
            "multiprocessing": False,
        },
        "requirements": {
            "linear": {"class": kinds.ShapeDimDim, "variables": ["u"]},
            "forces": {"class": kinds.OnesDim, "variables": ["w"]},
            "strained": corrector(
                kinds.CorrDimDim,
                "u",
                f"{balance} = - {ENERGY.format('v', 'u1')}",
                requires=["linear"],
                set_variables=[("u1", "linear", "u")],
            ),
            "pressed": corrector(
                kinds.CorrOne, "u", f"{balance} = - dw_surface_ltr.i.SolidWall(v)"
            ),
            "flowing": corrector(
                kinds.CorrDim,
                "wp",
                "dw_div_grad.i.Fluid(z, w) - dw_stokes.i.Fluid(z, p) = dw_dot.i.Fluid(z, w1)",
                "dw_stokes.i.Fluid(w, q) = 0",
                requires=["forces"],
                set_variables=[("w1", "forces", "w")],
            ),
        },
        "coefs": {
            "A": mean(kinds.CoefSymSym, ENERGY.format("u1", "u2"), "u", "linear", "strained"),
            "C": mean(kinds.CoefSym, "- ev_div.i.Solid(u1)", "u", "strained"),
            "N": mean(kinds.CoefOne, ENERGY.format("u1", "u2"), "u", "pressed"),
            "K": mean(kinds.CoefDimDim, "dw_div_grad.i.Fluid(w1, w2)", "w", "flowing"),
            "vol": {
                "class": kinds.VolumeFractions,
                "regions": ["Fluid"],
                "expression": "ev_volume.i.%s(p)",
            },
            "phi": formula("c.vol['fraction_Fluid']", "c.vol"),
            "B": formula("c.C + c.phi * nm.array([1, 1, 1, 0, 0, 0])", "c.C", "c.phi"),
            "M": formula(f"c.N + c.phi * {given['gamma']!r}", "c.N", "c.phi"),
        },
    }
