"""The README's program runs as it stands."""

import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::diffbiot.DiffbiotWarning")
def test_the_readmes_program(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (program,) = re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text("utf-8"), re.S)
    exec(program, names := {})
    assert names["result"].converged
    assert (tmp_path / "pores.png").stat().st_size
