"""Optimize a cell's shape for the design problem of a case file.

The exit code is 0 if the design meets every bound, even when the evaluations ran out first, and
1 if it does not. After an interruption of any kind, --resume continues.
"""

import argparse
import inspect
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import diffbiot
from diffbiot.cli import console
from diffbiot.cli.source import add_cell_arguments, add_material_arguments, load_case, option
from diffbiot.errors import InputError
from diffbiot.io.case.values import count

if TYPE_CHECKING:
    from diffbiot.io.case.case import Case
    from diffbiot.optimize.result import Result


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_cell_arguments(parser, case_only=True)
    add_material_arguments(parser)
    add = parser.add_argument
    add("-o", "--out", required=True, metavar="DIR", help="the folder for the results")
    add("--max-evaluations", type=option(count), metavar="N", help="the most solves, in all")
    add = parser.add_mutually_exclusive_group().add_argument
    add("--resume", action="store_true", help="continue the run in that folder")
    add("--overwrite", action="store_true", help="discard the run in that folder")


def run(arguments: argparse.Namespace) -> int:
    if Path(arguments.source).suffix.lower() != ".toml":
        raise InputError(
            f"optimize needs a .toml case file, not {arguments.source}. 'diffbiot example' lists "
            "some, and --mesh puts your cell in one."
        )
    folder, case = Path(arguments.out).expanduser(), load_case(arguments)

    from diffbiot.cli import deliver, run_folder
    from diffbiot.optimize.options import check_box

    asked = {"resume": arguments.resume, "overwrite": arguments.overwrite}
    check_box(case.box)
    if not folder.exists():
        _ = case.problem, case.homogenizer  # A refused case leaves no folder behind.
    with run_folder.locked(folder):
        run_folder.check_free(folder, case._files, **asked)
        try:
            result = _optimize(case, folder, arguments)
        except (InputError, OSError) as error:
            cause = error if isinstance(error, OSError) else error.__cause__
            if not isinstance(cause, OSError):
                raise
            message = f"Cannot go on in {folder}: {cause.strerror or cause}."
            if (folder / run_folder.CHECKPOINT).exists():
                message += " The last checkpoint is intact: put that right, then add --resume."
            raise InputError(message) from error

    if result.outcome == "interrupted":
        console.say(
            f"Interrupted. The best design so far is {folder / run_folder.BEST_SO_FAR}. "
            "Add --resume to continue."
        )
        return console.INTERRUPTED
    print(f"{deliver.summary_text(case, result)}\n")
    if not result.feasible:
        console.say(f"error: {result.message}\nThe design that came closest is in {folder}.")
        return console.FAILED
    print(f"{result.message}\nThe results are in {folder}; open report.html.")
    return 0


def _optimize(case: "Case", folder: Path, arguments: argparse.Namespace) -> "Result":
    from diffbiot.cli import deliver, run_folder
    from diffbiot.io.case.case import SETTINGS
    from diffbiot.io.case.meaning import fingerprints
    from diffbiot.io.results import RECORD

    options, checkpoint = dict(case.options), folder / run_folder.CHECKPOINT
    if arguments.max_evaluations is not None:
        options["max_evaluations"] = arguments.max_evaluations
    defaults = {
        "solver": _defaults(diffbiot.Homogenizer.__init__, SETTINGS["solver"]),
        "optimizer": _defaults(diffbiot.optimize_cell, SETTINGS["optimizer"]),
    }
    budget = (defaults["optimizer"] | options)["max_evaluations"]
    box, problem, meaning = case.box, case.problem, fingerprints(case, defaults)
    homogenizer = case.homogenizer

    resume = arguments.resume and (checkpoint.exists() or (folder / RECORD).exists())
    if resume:
        run_folder.check_same_case(folder, meaning)
        if finished := _finished(folder, budget):
            return finished
    else:
        if arguments.resume:
            console.say(f"There is no checkpoint in {folder} yet, so the run starts afresh.")
        run_folder.begin(folder, meaning, case.text, arguments.words)

    result = diffbiot.optimize_cell(
        problem, homogenizer, box, checkpoint=checkpoint, resume=resume, **options
    )
    if result.outcome == "interrupted":
        diffbiot.write_cell(result.cell, folder / run_folder.BEST_SO_FAR)
    else:
        run_folder.begin_delivery(folder, budget)
        deliver.write_all(case, result, folder)
    return result


def _finished(folder: Path, budget: int) -> "Result | None":
    """The stored result, if there is one and resuming has nothing to add to it."""
    from diffbiot.cli.run_folder import CHECKPOINT, delivered_budget
    from diffbiot.io.results import RECORD, load_result

    if not (folder / RECORD).exists():
        return None
    result = load_result(folder)
    if result.outcome != "max_evaluations":
        console.say("This run has already ended, and its files stay as they are.")
    elif budget <= (before := delivered_budget(folder)):
        console.say(f"This run has ended. To go on, give --max-evaluations above {before}.")
    elif (folder / CHECKPOINT).exists():
        return None
    else:
        raise InputError(f"Cannot resume: {folder} has a result, but its {CHECKPOINT} is gone.")
    return result


def _defaults(function: Callable, keys: Any) -> dict[str, Any]:
    parameters = inspect.signature(function).parameters
    return {key: parameters[key].default for key in keys}
