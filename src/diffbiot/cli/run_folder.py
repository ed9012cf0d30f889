"""The folder of an optimization: who may write there, and what may be replaced."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from diffbiot.errors import InputError
from diffbiot.io import results
from diffbiot.io.coefficients import json_text

CHECKPOINT = "checkpoint.npz"
BEST_SO_FAR = "best_so_far.vtu"
EXTRAS = ("convergence.png", "pores.png", "report.html", "fields.vtu", "solid.stl")
_RUN = "run.json"
_RUN_VERSION = 1
# In the order of removal: no step leaves a result that looks whole, or a checkpoint of no case.
_FILES = (*results.FILES, CHECKPOINT, BEST_SO_FAR, *EXTRAS, _RUN)


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """The system releases the lock when the process ends, however it does."""
    lock = FileLock(folder / ".lock")
    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock.acquire(blocking=False)
    except Timeout:
        raise InputError(
            f"Another run is working in {folder}. Wait for it, stop it, or choose another folder."
        ) from None
    except OSError as error:
        raise InputError(f"Cannot write in {folder}: {error.strerror}.") from error
    try:
        for leftover in folder.glob(f".partial-{'[0-9a-f]' * 12}*"):  # of a run that was killed
            leftover.unlink(missing_ok=True)
        yield
    finally:
        lock.release()


def check_free(folder: Path, inputs: Sequence[Path], *, resume: bool, overwrite: bool) -> None:
    """Refuse to replace anything of value unasked."""
    present = [name for name in _FILES if (folder / name).exists()]
    for name in present:
        if any((folder / name).samefile(file) for file in inputs):
            raise InputError(
                f"The run would replace its own input, {folder / name}. Choose another folder."
            )
    is_ours = _RUN in present
    if overwrite or (resume and is_ours):
        return
    otherwise = "Choose another folder, or add --overwrite to replace it."
    if results.RECORD in present:
        raise InputError(f"{folder} holds a finished result. {otherwise}")
    if is_ours and CHECKPOINT in present:
        raise InputError(
            f"{folder} holds an unfinished run. Add --resume to continue it, or --overwrite to "
            "discard it."
        )
    if present and present != [_RUN]:
        raise InputError(f"{folder} already holds {present[0]}. {otherwise}")
    if is_ours:
        _read_run(folder)  # The name may be another program's.


def check_same_case(folder: Path, fingerprints: dict[str, str]) -> None:
    stored = _read_run(folder).get("fingerprints", {})
    if changed := [name for name in fingerprints if fingerprints[name] != stored.get(name)]:
        raise InputError(
            f"Cannot resume: the case has changed since the run in {folder} began, in its "
            f"{' and '.join(changed)}. Restore it ({_RUN} has its text and command), choose "
            "another folder, or use --overwrite to start again."
        )


def begin(folder: Path, fingerprints: dict[str, str], text: str | None, words: list[str]) -> None:
    """Clear away an earlier run, and record what this one solves."""
    for name in _FILES:
        (folder / name).unlink(missing_ok=True)
    _write_run(folder, {"command": words, "case": text, "fingerprints": fingerprints})


def begin_delivery(folder: Path, budget: int) -> None:
    """Withdraw the result of a smaller budget, and record the budget of the one to come."""
    for name in (results.RECORD, *EXTRAS):
        (folder / name).unlink(missing_ok=True)
    _write_run(folder, _read_run(folder) | {"max_evaluations": budget})


def delivered_budget(folder: Path) -> int:
    return _read_run(folder).get("max_evaluations", 0)


def _read_run(folder: Path) -> dict[str, Any]:
    return results.read_json(folder / _RUN, _RUN_VERSION)


def _write_run(folder: Path, run: dict[str, Any]) -> None:
    results.write_text(folder / _RUN, json_text({"format_version": _RUN_VERSION} | run) + "\n")
