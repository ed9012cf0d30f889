"""The sweep command: its course with a stand-in for the optimizer, and then the real thing."""

import json
import logging
import os
import signal
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import jax
import numpy as np
import pytest
from cases import STIFFEST, TINY
from fake_jobs import dask_worker, scheduler, until

import diffbiot as db
from diffbiot.case import sweep_run
from diffbiot.geometry.sizes import TITLES

CASE = f"""{TINY}{STIFFEST}
[[constraint]]
quantity = "permeability"

[optimizer]
verify = false
max_evaluations = 4

[sweep]
constraint.at_least = [3e-5, 4e-5, 5e-5]
"""
RUN = "sweep case.toml --out out"


def rows(folder="out"):
    text = Path(folder, "result.json").read_text()
    return json.loads(text, parse_constant=pytest.fail)["points"]


def contents(folder="out"):
    return {str(path): path.read_bytes() for path in Path(folder).rglob("[!.]*.*")}


@pytest.fixture
def stand_in(cli, monkeypatch):
    """Its objective is the bound, unless `fates` has an outcome or an error for that."""
    Path("case.toml").write_text(CASE)
    sample = db.load_result(Path(__file__).parents[1] / "io" / "samples" / "result_version_1")
    fake = SimpleNamespace(fates={}, calls=[], homogenizers=[])

    def optimize(problem, homogenize, box, **options):
        bound = problem.constraints[0].bounds[0]
        fake.calls.append(bound)
        if isinstance(fate := fake.fates.get(bound, "converged"), Exception):
            raise fate
        return replace(sample, objective=bound, outcome=fate, feasible=fate == "converged")

    members = {"__init__": homogenizer(fake), "fields": None}
    monkeypatch.setattr(sweep_run, "optimize_cell", optimize)
    monkeypatch.setattr(db, "Homogenizer", type("Fake", (), members))
    monkeypatch.setattr("diffbiot.design.result.measurable_sizes", lambda _: dict.fromkeys(TITLES))
    monkeypatch.setattr(sweep_run, "_save_plot", lambda _, path: path.write_bytes(b""))
    return fake


def homogenizer(fake):
    def build(self, cell, solid, compressibility, order=2, **options):
        fake.homogenizers.append(self)

    return build


def test_an_interrupted_sweep_keeps_its_points_and_ends_the_same(cli, stand_in):
    whole = cli("sweep case.toml --out whole")
    assert len(stand_in.homogenizers) == 1
    stand_in.fates, stand_in.calls = {5e-5: "interrupted"}, []
    assert "--resume" in cli(RUN, code=130).err
    assert "unfinished run" in cli(RUN, code=2).err
    Path("out/point_0002/result.json").write_text('{"format_version": 1, "des')
    Path("out/point_0002/.partial-0123456789ab.vtu").touch()

    stand_in.fates, stand_in.calls = {}, []
    resumed = cli(RUN, "--resume")
    assert stand_in.calls == [4e-5, 5e-5] and not list(Path("out").rglob(".partial*"))
    assert rows() == rows("whole") and resumed.out == whole.out.replace("whole", "out")
    assert [db.load_result(Path("out", r["folder"])).objective for r in rows()] == [
        3e-5,
        4e-5,
        5e-5,
    ]

    before = contents()
    assert cli(RUN, "--resume").out == resumed.out and contents() == before
    assert len(stand_in.calls) == 2


def test_a_failed_or_infeasible_point_is_a_row(cli, stand_in):
    stand_in.fates = {3e-5: MemoryError("No room."), 4e-5: "infeasible"}
    done = cli(RUN, code=1)
    assert "1 of 3 points failed" in done.err and "No room." in rows()[0]["message"]
    assert [row["outcome"] for row in rows()] == ["failed", "infeasible", "converged"]
    stand_in.fates, stand_in.calls = {}, []
    cli(RUN, "--resume")
    assert stand_in.calls == [3e-5] and rows()[1]["outcome"] == "infeasible"
    stand_in.fates = dict.fromkeys([3e-5, 4e-5, 5e-5], "infeasible")
    assert "No point meets" in cli(RUN, "--overwrite", code=1).err


def test_python_runs_the_same_sweep_and_the_command_resumes_it(cli, stand_in, capsys):
    stand_in.fates = {3e-5: MemoryError("No room."), 5e-5: "interrupted"}
    with pytest.warns(db.DiffbiotWarning) as said:
        so_far = sweep_run.sweep("case.toml", "out", progress=False)
    assert [row.outcome for row in so_far.points] == ["failed", "converged", "interrupted"]
    assert "Point 1 failed" in str(said[-2].message) and "resume=True" in str(said[-1].message)
    assert capsys.readouterr() == ("", "")
    with pytest.raises(db.InputError, match="Add resume=True to continue it, or overwrite=True"):
        sweep_run.sweep("case.toml", "out")

    stand_in.fates, stand_in.calls = {}, []
    printed = cli(RUN, "--resume").out
    result = sweep_run.sweep(Path("case.toml"), Path("out"), resume=True)
    assert stand_in.calls == [3e-5, 5e-5] and printed.startswith(str(result))
    assert [row.objective for row in result.points] == [3e-5, 4e-5, 5e-5]
    assert result._repr_html_().count("<tr>") == 4
    for bad in ({"case": {}}, {"out": None}, {"resume": True, "overwrite": True}, {"workers": 0}):
        with pytest.raises(db.InputError, match=next(iter(bad))):
            sweep_run.sweep(**{"case": "case.toml", "out": "new"} | bad)


def test_nothing_is_replaced_unasked(cli, stand_in):
    cli(RUN)
    Path("out/point_0003/notes.txt").write_text("mine")
    before = contents()
    assert "finished result" in cli(RUN, code=2).err
    assert "must be an address" in cli(RUN, "--overwrite", "--scheduler", "8786", code=2).err
    assert "diffbiot sweep" in cli("optimize case.toml --out out", code=2).err
    Path("one.toml").write_text(TINY + STIFFEST)
    assert "a run of 'diffbiot sweep'" in cli("optimize one.toml --out out --overwrite", code=2).err
    assert "no [sweep] table" in cli("sweep one.toml --out new", code=2).err
    for old, new, part in [("4e-5", "4.1e-5", "constraints."), ("= 4", "= 5", "budget.")]:
        Path("case.toml").write_text(CASE.replace(old, new))
        assert f"in its {part}" in cli(RUN, "--resume", code=2).err
    assert contents() == before and not Path("new").exists()

    Path("case.toml").write_text(CASE.replace(", 4e-5, 5e-5", ""))
    cli(RUN, "--overwrite")
    assert not Path("out/point_0002").exists()
    assert [path.name for path in Path("out/point_0003").iterdir()] == ["notes.txt"]


@pytest.mark.long
def test_dask_gives_the_serial_result_though_a_worker_is_killed(cli, tmp_path, caplog):
    distributed = pytest.importorskip("distributed")
    Path("case.toml").write_text(CASE)
    with jax.log_compiles(), caplog.at_level(logging.WARNING, "jax"):
        serial = cli("sweep case.toml --out serial")
    assert caplog.text.count("Compiling jit(_concluded)") <= 1 <= caplog.text.count("Compiling")

    def kill_the_worker_of_the_third_job(workers, pids):
        seen = {}

        def has_begun():
            for address, worker in list(workers.items()):
                seen.update({task.key: address for task in list(worker.processing)})
            return len(seen) >= 3

        until(has_begun, seconds=900)
        os.kill(pids[list(seen.values())[2]], signal.SIGKILL)

    with (
        scheduler() as cluster,
        dask_worker(cluster, tmp_path / "first"),
        dask_worker(cluster, tmp_path / "second"),
        distributed.Client(cluster, set_as_default=False) as client,
        ThreadPoolExecutor() as threads,
    ):
        pids = client.run(os.getpid)
        killer = threads.submit(kill_the_worker_of_the_third_job, cluster.scheduler.workers, pids)
        spread = cli(RUN, "--scheduler", cluster.scheduler_address)
        killer.result()

    assert "has gone" in spread.err and spread.out == serial.out.replace("serial", "out")
    assert rows() == rows("serial")
    for row, bound in zip(rows(), (3e-5, 4e-5, 5e-5), strict=True):
        found, expected = (db.load_result(Path(top, row["folder"])) for top in ("out", "serial"))
        np.testing.assert_array_equal(found.design, expected.design)
        assert found.design.any() and found.constraints[0].at_least == bound
        assert row["permeability"] == np.diag(found.coefficients.permeability).min()
