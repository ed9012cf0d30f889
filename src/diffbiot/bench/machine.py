"""One machine's times and answers on the built-in cross."""

import os
from importlib.metadata import version
from itertools import islice
from statistics import median
from time import perf_counter
from typing import Any

import jax
import numpy as np

from diffbiot.bench import answers, workloads
from diffbiot.cells import cross
from diffbiot.display import Table
from diffbiot.geometry.spline_box import SplineBox
from diffbiot.homogenize.homogenizer import elastic_discretization
from diffbiot.run.progress import Progress

_REPEATS, _STEPS = 5, 20
_TIMES = {
    "first": "First evaluation, with set-up, compilation and the Jacobian",
    "values": "All coefficients, from a cold start",
    "jacobian": "The same, with their design Jacobian",
    "step": "A step of the optimization S/P",
}


def measure(resolution: int) -> dict[str, Any]:
    """The record that `diffbiot bench --json` prints. Repeated times are medians."""
    cell = cross(resolution=resolution)
    with Progress(2 * _REPEATS + _STEPS, "compiling") as bar:
        started = perf_counter()
        homogenize, box = workloads.homogenizer(cell), SplineBox(cell)
        with_jacobian = workloads.jacobian(homogenize, box)
        biot, jacobian = with_jacobian()
        times: dict[str, list[float]] = {name: [] for name in _TIMES}
        times["first"].append(perf_counter() - started)

        def record(name: str, since: float) -> None:
            times[name].append(perf_counter() - since)
            bar.update(sum(map(len, times.values())) - 1, stage="timing")

        values = workloads.values(homogenize, cell)
        plain = values()  # It compiles a little more.
        for name, work in [("values", values), ("jacobian", with_jacobian)] * _REPEATS:
            started = perf_counter()
            work()
            record(name, started)
        states = workloads.steps(workloads.stiffest(biot.permeability), homogenize, box)
        next(states)
        started = perf_counter()
        for _ in islice(states, _STEPS):
            record("step", started)
            started = perf_counter()
        states.close()

        bar.update(stage="checking")
        expected = answers.cross_by_ngsolve(resolution)
        found = [answers.differences(answers.in_voigt_form(b), expected) for b in (biot, plain)]
        differences = {name: float(np.max([own[name] for own in found])) for name in expected}
        differences["jacobian"] = answers.jacobian_difference(homogenize, box, jacobian)

    device = jax.devices()[0]
    return {
        "format_version": 1,
        "diffbiot_version": version("diffbiot"),
        "jax_version": jax.__version__,
        "platform": device.platform,
        "device": device.device_kind,
        "cores": len(os.sched_getaffinity(0))
        if hasattr(os, "sched_getaffinity")
        else os.cpu_count(),
        "resolution": resolution,
        "elements": len(cell.elements),
        "elastic_unknowns": 3 * elastic_discretization(homogenize).spaces[0].count,
        "design_variables": box.size,
        "seconds": {name: median(own) for name, own in times.items()},
        "differences": differences,
        "correct": not answers.wrong(differences),
    }


def table_text(record: dict[str, Any]) -> str:
    about = (
        "diffbiot {diffbiot_version} and JAX {jax_version} on {device}, with {cores} CPU cores\n"
        "The cross at resolution {resolution}: {elements:,} elements, {elastic_unknowns:,} elastic "
        "unknowns, {design_variables} design variables"
    )
    times = [[title, f"{record['seconds'][name]:.3g}"] for name, title in _TIMES.items()]
    wrong = answers.wrong(record["differences"])
    checks = [
        [
            name.title(),
            "central differences" if name == "jacobian" else "NGSolve",
            f"{difference:.1e}",
            f"{answers.ALLOWED[name]:.0e}",
            "WRONG" if name in wrong else "ok",
        ]
        for name, difference in record["differences"].items()
    ]
    tables = [
        Table(times, ["Work", "Seconds"]),
        Table(checks, ["Answer", "Against", "Differs by", "Allowed", ""], words=2, notes=1),
    ]
    return "\n\n".join([about.format(**record), *(table.text() for table in tables)])
