"""Optimize a cell's shape for the design problem of a case file.

The exit code is 0 if the design meets every bound, even when the evaluations ran out first, and
1 if it does not. After an interruption of any kind, --resume continues.
"""

import argparse
import warnings
from collections import Counter
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, Any

import diffbiot
from diffbiot.case.values import count
from diffbiot.cli.design_run import CHECKPOINT, Writers, finished_result, write_result
from diffbiot.cli.options import add_folder_arguments
from diffbiot.cli.source import add_cell_arguments, add_material_arguments, load_case, option
from diffbiot.errors import DiffbiotWarning, InputError
from diffbiot.files import write_text
from diffbiot.run import console
from diffbiot.run.ahead import meanwhile
from diffbiot.run.folder import RunFolder

if TYPE_CHECKING:
    from diffbiot.case.case import Case
    from diffbiot.design.result import Result

_BEST_SO_FAR = "best_so_far.vtu"
_SOLIDS = ("solid.stl", "solid.3mf")
_EXTRAS = ("convergence.png", "pores.png", "report.html", "fields.vtu", *_SOLIDS)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_cell_arguments(parser, case_only=True)
    add_material_arguments(parser)
    add_folder_arguments(parser)
    add = parser.add_argument
    add("--max-evaluations", type=option(count), metavar="N", help="the most solves, in all")


def run(arguments: argparse.Namespace) -> int:
    if Path(arguments.source).suffix.lower() != ".toml":
        raise InputError(
            f"optimize needs a .toml case file, not {arguments.source}. 'diffbiot example' lists "
            "some, and --mesh puts your cell in one."
        )
    folder, case = Path(arguments.out).expanduser(), load_case(arguments)

    from diffbiot.design.space import as_space

    as_space(case.box)
    if not folder.exists():
        _ = case.problem, case.homogenizer  # A refused case leaves no folder behind.
    out = folder_at(folder)
    with out.claimed(case._files, resume=arguments.resume, overwrite=arguments.overwrite):
        result = _optimize(case, out, arguments)

    if result.outcome == "interrupted":
        console.say(
            f"Interrupted. The best design so far is {folder / _BEST_SO_FAR}. "
            "Add --resume to continue."
        )
        return console.INTERRUPTED
    print(f"{summary_text(result)}\n")
    if not result.feasible:
        console.say(f"error: {result.message}\nThe design that came closest is in {folder}.")
        return console.FAILED
    print(f"{result.message}\nThe results are in {folder}; open report.html.")
    return 0


def folder_at(path: Path) -> RunFolder:
    from diffbiot.design.storage import FILES

    return RunFolder(path, "optimize", (*FILES, _BEST_SO_FAR, *_EXTRAS), CHECKPOINT)


def _optimize(case: "Case", out: RunFolder, arguments: argparse.Namespace) -> "Result":
    from diffbiot.case.fingerprint import fingerprints

    budget = arguments.max_evaluations or case._settings.optimizer.max_evaluations
    problem, homogenizer = case.problem, case.homogenizer
    resume = out.start(fingerprints(case), case.text, arguments.words, resume=arguments.resume)
    if resume and (finished := finished_result(out, budget)):
        return finished

    options = case.options | {"max_evaluations": budget, "resume": resume}
    result = diffbiot.optimize_cell(
        problem, homogenizer, case.box, checkpoint=out.path / CHECKPOINT, **options
    )
    if result.outcome == "interrupted":
        diffbiot.write_cell(result.cell, out.path / _BEST_SO_FAR)
    else:
        write_result(out, result, budget, _extras(case, result))
        (out.path / _BEST_SO_FAR).unlink(missing_ok=True)
    return result


def _extras(case: "Case", result: "Result") -> Writers:
    @cache
    def correctors() -> dict[str, Any]:
        return diffbiot.cell_fields(case.homogenizer, result.cell)

    def fields(path: Path) -> None:
        arrays = correctors()
        counts: Counter[str] = Counter()
        for field in result.fields:
            counts[field.name] += 1
            arrays[field.name + f"_{counts[field.name]}" * (counts[field.name] > 1)] = field.values
        diffbiot.write_cell(result.cell, path, point_data=arrays)

    def solid(path: Path) -> None:
        with warnings.catch_warnings():
            if path.name != _SOLIDS[0]:  # It would repeat what the first said.
                warnings.simplefilter("ignore", DiffbiotWarning)
            diffbiot.write_cell(result.cell, path, **case._stl)

    with meanwhile([correctors]):
        from diffbiot.plot.report import Report
    report = Report(result)
    report.prepare()
    return {
        "convergence.png": lambda path: report.convergence.save(path),
        "pores.png": lambda path: report.pores.save(path),
        "report.html": lambda path: write_text(path, report.html(case.title, case.text)),
        "fields.vtu": fields,
        **dict.fromkeys(_SOLIDS, solid),
    }


def summary_text(result: "Result") -> str:
    """The objective, the targets and the constraints; then the sizes and the fields' peaks."""
    from diffbiot.design.result import bound_state, off_by
    from diffbiot.design.space import lattice_note
    from diffbiot.display import Table, number

    objectives = (result.initial_objective, result.objective, result.verified_objective)
    rows = [(result.name, objectives, _change(result))]
    for own in result.targets:
        note = f"target {own.target:.6g}, off by {off_by(own)}"
        rows.append((own.name, (own.initial, own.value, own.verified), note))
    for own in result.constraints:
        bounds = {"at least": own.at_least, "at most": own.at_most}
        is_equality = own.at_least is not None and own.at_least == own.at_most
        bounds = {"equal to": own.at_least} if is_equality else bounds
        words = [f"{word} {bound:.6g}" for word, bound in bounds.items() if bound is not None]
        state = bound_state(own, result.feasible)
        note = ", ".join(words if state == "inactive" else [*words, state])
        rows.append((own.name, (own.initial, own.value, own.verified), note))
    rows = [[name, *(number(x, 6) for x in numbers), note] for name, numbers, note in rows]
    table = Table(rows, ["", "initial", "final", "finer mesh", ""], notes=1).text()
    note = lattice_note(result.initial_cell, result.cell)
    return "\n\n".join(filter(None, [table, _local_text(result), note]))


def _local_text(result: "Result") -> str:
    from diffbiot.design.result import peak_table, size_table

    tables = [size_table(result)] if any(result.sizes.values()) else []
    tables += [peak_table(result)] if result.fields else []
    return "\n\n".join(table.text() for table in tables)


def _change(result: "Result") -> str:
    from diffbiot.design.result import is_misfit
    from diffbiot.display import change

    before, after = result.initial_verified_objective, result.verified_objective
    where = " on the finer mesh"
    if before is None or after is None:
        before, after, where = result.initial_objective, result.objective, ""
    return change(before, after) + where if before and not is_misfit(result) else ""
