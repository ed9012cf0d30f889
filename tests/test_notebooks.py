"""The notebooks run as they stand, and a real kernel can be interrupted."""

import re
from pathlib import Path
from textwrap import dedent

import nbformat
import pytest
from jupyter_client.manager import run_kernel
from nbclient import NotebookClient

ROOT = Path(__file__).parents[1]
NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))
each_notebook = pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
IN_CI = ("first_cell",)

# What must be true at the end of each notebook that holds no assertion of its own.
CLAIMS = {
    "first_cell": """
        dry, solid = drained.bulk_modulus, 1 / (3 * (1 - 2 * 0.3))
        gassmann = dry + (1 - dry / solid) ** 2 / ((1 - biot.porosity) / solid - dry / solid**2)
        assert abs(undrained.bulk_modulus / gassmann - 1) < 1e-6
        assert abs(biot.permeability[0, 0] / 5.10e-5 - 1) < 0.01  # NGSolve at order 4
    """,
    "gradient_check": """
        assert check and right and not wrong
        assert "FAILED" in str(wrong)
    """,
    "paper": """
        assert result.converged and gain > 0.073
        assert permeabilities(result.verified).min() > 0.995 * 2e-5
    """,
    "own_objective": """
        assert result.feasible and signal(result.verified) > 1.5 * signal(result.initial_verified)
        assert all(own.verified > 0.995 * own.at_least for own in result.constraints)
    """,
    "part": """
        assert abs(result.flux / state.flux["outlet"] - 1) < 0.005
        assert result.compliance < result.uniform_compliance < state.compliance
        assert result.solid_pieces == 1 and result.fluid_connected
        assert "under three cells" in result.warnings[-1]
    """,
    "scan": """
        phi, solid, shear = image.porosity, 95e9 / (3 * 0.86), 95e9 / 2.14
        assert abs(phi - (1 - grains.mean())) < 0.01
        assert 0.5 < bulk / (4 * shear * solid * (1 - phi) / (4 * shear + 3 * solid * phi)) < 1
        assert 1 / 3 < permeability / (phi**3 / (5 * sizes.specific_surface**2)) < 3  # Kozeny
    """,
    "scaffold": """
        bulk, shear, porosity = 400e6 / 1.2, 400e6 / 2.6, 0.7
        hashin_shtrikman = 4 * shear * bulk * (1 - porosity) / (4 * shear + 3 * bulk * porosity)
        assert 0.3 < biot.engineering_constants().bulk_modulus / hashin_shtrikman < 1
        assert abs(biot.porosity - porosity) < 0.003
    """,
}

ENDLESS = """
import jax, optax
jax.config.update("jax_enable_x64", True)
import diffbiot as db

cell = db.cells.cross(resolution=1)
homogenize = db.Homogenizer(cell, db.isotropic(1.0, 0.3))
problem = db.Problem(maximize=lambda biot: biot.stiffness[0, 0, 0, 0])
result = db.optimize_cell(problem, homogenize, db.SplineBox(cell), inner=optax.adam(1e-4))
"""
KEPT = """
assert result.outcome == "interrupted" and result.evaluations >= 3
assert result.objective == max(own.objective for own in result.history) > result.initial_objective
db.plot.convergence(result).show()
"""


@pytest.fixture(autouse=True)
def shared_compiled_code(monkeypatch):
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", str(ROOT / ".jax_cache"))
    monkeypatch.setenv("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.5")


def code_cells(notebook):
    return [cell for cell in notebook.cells if cell.cell_type == "code"]


def pictures(notebook):
    outputs = [output for cell in code_cells(notebook) for output in cell.outputs]
    return sum("image/png" in output.get("data", {}) for output in outputs)


@each_notebook
def test_a_notebook_is_stored_with_small_clean_outputs(path):
    notebook = nbformat.read(path, as_version=4)
    nbformat.validate(notebook)
    counts = [cell.execution_count for cell in code_cells(notebook)]
    assert counts == list(range(1, len(counts) + 1)), "Run `make notebooks`."
    assert pictures(notebook) and path.stat().st_size < 250_000
    assert not re.search(r"\w\.py:\d|site-packages|Traceback", path.read_text("utf-8"))


@pytest.mark.parametrize(
    "path",
    [
        pytest.param(
            path, id=path.stem, marks=pytest.mark.slow if path.stem in IN_CI else pytest.mark.long
        )
        for path in NOTEBOOKS
    ],
)
def test_a_notebook_runs_and_its_answer_holds(path):
    notebook = nbformat.read(path, as_version=4)
    stored = pictures(notebook)
    if path.stem in CLAIMS:
        notebook.cells.append(nbformat.v4.new_code_cell(dedent(CLAIMS[path.stem])))
    assert any(re.search(r"^assert ", cell.source, re.MULTILINE) for cell in code_cells(notebook))
    NotebookClient(notebook, timeout=1200, resources={"metadata": {"path": path.parent}}).execute()
    assert pictures(notebook) == stored


@pytest.mark.slow
def test_interrupting_the_kernel_keeps_the_best_design():
    texts, kinds = [], []

    def watch(message):
        data = message["content"].get("data", {})
        kinds.extend(data)
        texts.append(data.get("text/plain") or message["content"].get("text", ""))
        count = re.match(r"optimizing: (\d+)", texts[-1])
        if count and int(count[1]) >= 3 and "stop" not in kinds:
            kinds.append("stop")
            client.parent.interrupt_kernel()

    with run_kernel(startup_timeout=300) as client:
        for code in (ENDLESS, KEPT):
            reply = client.execute_interactive(code, output_hook=watch, timeout=1200)["content"]
            assert reply["status"] == "ok", reply.get("traceback")
    assert any(text.startswith("interrupted: ") for text in texts)
    assert any("best design so far" in text for text in texts)
    assert kinds.count("image/png") == 1 and "\r" not in "".join(texts)
