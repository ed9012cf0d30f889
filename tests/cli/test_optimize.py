import csv
import errno
import json
import os
import shutil
import signal
import subprocess
import sys
import time
from dataclasses import replace
from pathlib import Path

import jax
import meshio
import numpy as np
import pytest
from cases import STIFFEST, TINY
from threadpoolctl import threadpool_info

import diffbiot as db
from diffbiot.cli import design_run
from diffbiot.cli.main import main
from diffbiot.cli.optimize import summary_text
from diffbiot.run.folder import locked

CASE = f"""{TINY}{STIFFEST}
[[constraint]]
quantity = "permeability"
at_least = 2e-5

[optimizer]
verify = false
max_evaluations = 12
tolerance = 1e-6

[stl]
tiles = [2, 1, 1]
"""
RUN = "optimize case.toml --out out"


def contents(folder="out"):
    return {path.name: path.read_bytes() for path in Path(folder).glob("[!.]*")}


def record(folder="out"):
    return json.loads(Path(folder, "result.json").read_text(), parse_constant=pytest.fail)


@pytest.fixture(scope="module")
def first_run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("run")
    (folder / "case.toml").write_text(CASE)
    assert main(["optimize", str(folder / "case.toml"), "--out", str(folder / "out")]) == 0
    return folder


@pytest.fixture
def finished(first_run, tmp_path):
    shutil.copytree(first_run, tmp_path, dirs_exist_ok=True)


def test_what_a_run_leaves(first_run, tiny_homogenizer):
    out = first_run / "out"
    stored, cell = record(out), db.read_cell(out / "cell.vtu")
    assert stored["format_version"] == 1 and stored["evaluations"] <= 12
    assert stored["converged"] is False and stored["verified"] is None
    assert np.shape(stored["control_points"]) == (6, 6, 6, 3)
    assert stored["seconds_per_evaluation"] > 0
    np.testing.assert_allclose(cell.lattice, stored["lattice"])

    # The numbers are those of the cell in the file.
    stiffness = np.einsum("iiii->", tiny_homogenizer(cell).stiffness) / 3
    assert stored["objective"] == pytest.approx(stiffness, rel=1e-5)
    assert stored["objective"] > stored["initial_objective"]
    assert np.diag(stored["coefficients"]["permeability"]).min() >= 0.999 * 2e-5

    rows = list(csv.DictReader((out / "history.csv").read_text().splitlines()))
    assert [float(r["objective"]) for r in rows] == [e["objective"] for e in stored["history"]]
    np.testing.assert_allclose(meshio.read(out / "fields.vtu").points, cell.points, atol=1e-14)
    assert meshio.stl.read(out / "solid.stl").points[:, 0].max() > 1.8
    assert "at_least = 2e-5" in (out / "report.html").read_text(encoding="utf-8")
    for picture in ("convergence.png", "pores.png"):
        assert (out / picture).read_bytes().startswith(b"\x89PNG")


def test_the_summary_shows_what_was_matched(first_run):
    targets = (db.TargetResult("porosity", 0.2, 0.2, 0.1, 0.21, 0.199),)
    result = replace(db.load_result(first_run / "out"), targets=targets)
    objective, target = summary_text(result).splitlines()[1:3]
    assert " ".join(target.split()) == "porosity 0.1 0.21 0.199 target 0.2, off by -0.50 %"
    assert "%" not in objective


def test_a_finished_result_is_kept(cli, finished):
    before = contents()
    assert "--overwrite" in cli(RUN, code=2).err
    assert "--max-evaluations above 12" in cli(f"{RUN} --resume").err
    assert "in its solid" in cli(f"{RUN} --resume --young 2", code=2).err
    assert "its own input" in cli(f"{RUN} --overwrite --mesh out/cell.vtu", code=2).err
    # Other weights give the same initial value on a cubic cell.
    Path("case.toml").write_text(CASE.replace(STIFFEST, f"{STIFFEST}weights = [1, 0, 0]"))
    assert "in its objective" in cli(f"{RUN} --resume --max-evaluations 20", code=2).err
    Path("case.toml").write_text(CASE + "[box]\nsegments = 20")
    assert "variables" in cli(f"{RUN} --overwrite", code=2).err
    assert contents() == before


def test_an_unfinished_run_and_other_files_are_kept(cli, finished):
    Path("out/result.json").unlink()
    assert "--resume" in cli(RUN, code=2).err
    Path("out/run.json").unlink()
    assert "already holds" in cli(f"{RUN} --resume", code=2).err


def test_two_runs_do_not_share_a_folder(cli, finished):
    with locked(Path("out")):
        assert "Another run" in cli(f"{RUN} --overwrite", code=2).err
    assert "Cannot write" in cli("optimize case.toml --out case.toml", code=2).err


def test_a_refused_case_leaves_nothing(cli):
    Path("case.toml").write_text(TINY)
    assert "no design problem" in cli(RUN, code=2).err
    assert not Path("out").exists()


def test_an_infeasible_end_exits_1(cli, finished):
    Path("case.toml").write_text(CASE.replace("2e-5", "1.0").replace("[2, 1, 1]", "[900, 900, 9]"))
    Path("out/notes.txt").write_text("mine")
    done = cli(f"{RUN} --overwrite --max-evaluations 1", code=1)
    assert "permeability" in done.err.partition("error: ")[2] and not record()["feasible"]
    assert "There is no solid.stl" in done.err and "solid.stl" not in contents()
    assert contents()["notes.txt"] == b"mine"


def after_checkpoints(monkeypatch, count, action):
    """Act at the moment when a checkpoint is about to replace the last."""
    replace, seen = os.replace, []

    def replace_or_act(source, target):
        if Path(target).name == design_run.CHECKPOINT:
            seen.append(target)
            if len(seen) == count + 1:
                action()
        replace(source, target)

    monkeypatch.setattr(os, "replace", replace_or_act)
    monkeypatch.setattr("diffbiot.design.driver._SECONDS_BETWEEN_SAVES", 0)


def assert_same_run(first, second):
    for key in ("objective", "design", "evaluations"):
        np.testing.assert_allclose(record(first)[key], record(second)[key], rtol=1e-9, atol=1e-12)


@pytest.mark.slow
def test_resume_after_sigterm_and_a_full_disk_and_with_more_evaluations(
    cli, first_run, monkeypatch
):
    def fill_the_disk():
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    Path("case.toml").write_text(CASE)
    after_checkpoints(monkeypatch, 1, lambda: signal.raise_signal(signal.SIGTERM))
    done = cli(f"{RUN} --resume", code=130)
    assert "starts afresh" in done.err and "result.json" not in contents()
    assert db.read_cell("out/best_so_far.vtu").fluid == (2,)

    after_checkpoints(monkeypatch, 1, fill_the_disk)
    assert "then add --resume" in cli(f"{RUN} --resume", code=2).err

    Path("case.toml").write_text(
        CASE.replace("2e-5", "0.00002").replace("false", "false\nseed = 0")
    )
    cli(f"{RUN} --resume")
    assert_same_run("out", first_run / "out")
    assert "best_so_far.vtu" not in contents()

    cli(f"{RUN} --resume --max-evaluations 20")
    assert record(first_run / "out")["evaluations"] < record()["evaluations"] <= 20


@pytest.mark.long
def test_resume_after_a_kill(cli, first_run):
    Path("case.toml").write_text(CASE)
    alike = {
        "JAX_COMPILATION_CACHE_DIR": jax.config.jax_compilation_cache_dir,
        # The set-up's rounding depends on the number of threads.
        "OPENBLAS_NUM_THREADS": str(threadpool_info()[0]["num_threads"]),
    }
    command = [sys.executable, "-m", "diffbiot", *RUN.split()]
    with subprocess.Popen(command, env=os.environ | alike, stderr=subprocess.DEVNULL) as process:
        while process.poll() is None and not Path("out", design_run.CHECKPOINT).exists():
            time.sleep(0.01)
        process.kill()
    assert process.returncode != 0 and "result.json" not in contents()
    assert "afresh" not in cli(f"{RUN} --resume").err
    assert_same_run("out", first_run / "out")
