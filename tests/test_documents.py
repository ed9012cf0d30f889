"""What the README, the manual and the docstrings show works as it stands."""

import ast
import doctest
import inspect
import re
import shlex
import tomllib
from importlib import import_module
from pathlib import Path

import numpy as np
import pytest
from gradient_cases import require_jax_fem
from test_public_names import exported, function_of, is_ours, members, records

import diffbiot as db
from diffbiot.case.part import read_part_case
from diffbiot.case.sweep import build_sweep
from diffbiot.case.text import command_of, read_document
from diffbiot.case.twoscale import read_twoscale_case
from diffbiot.cli.example import examples
from diffbiot.cli.main import _COMMANDS, _parse

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]
FENCE = re.compile(r"^ *```(\w*)\n(.*?)^ *```$", re.S | re.M)
NOT_RUN = "# Not run by the tests: "
READERS = {
    "simulate": read_part_case,
    "twoscale": read_twoscale_case,
    "sweep": lambda path: build_sweep(read_document(path)[1], path),
}

pytestmark = pytest.mark.filterwarnings("ignore::diffbiot.DiffbiotWarning")


def snippets(page, language):
    """Each starts with as many empty lines as make a traceback's line numbers the page's."""
    text = page.read_text("utf-8")
    found = (match for match in FENCE.finditer(text) if match[1] == language)
    return ["\n" * text.count("\n", 0, match.start(2)) + match[2] for match in found]


def prose(page):
    return FENCE.sub("", page.read_text("utf-8"))


def inline_code(page):
    return [" ".join(code.split()) for code in re.findall(r"`([^`]+)`", prose(page))]


def shell_lines(page):
    script = "".join(snippets(page, "sh")).replace("\\\n", " ")
    return [line for line in script.splitlines() if line.strip()]


def each_page(language=None):
    pages = [page for page in PAGES if not language or snippets(page, language)]
    return pytest.mark.parametrize("page", pages, ids=lambda page: page.stem)


@pytest.fixture(scope="module")
def short_run(tiny_homogenizer, tiny_box):
    problem = db.Problem(maximize=lambda biot: biot.stiffness[0, 0, 0, 0])
    options = {"max_evaluations": 2, "verify": False, "progress": False}
    return db.optimize_cell(problem, tiny_homogenizer, tiny_box, **options)


@pytest.fixture
def folder(tmp_path, monkeypatch, tiny_cross):
    """The files that the manual takes a reader to have: the examples, and a mesh."""
    monkeypatch.chdir(tmp_path)
    for path in examples().values():
        (tmp_path / path.name).write_bytes(path.read_bytes())
    points, elements, regions = tiny_cross.points, tiny_cross.elements, tiny_cross.regions.copy()
    regions[np.flatnonzero(regions == 1)[:10]] = 3
    names = {"matrix": 1, "pores": 2, "fibre": 3}
    db.write_cell(db.make_cell(points, elements, regions, fluid=[2], names=names), "cell.msh")
    return tmp_path


@pytest.mark.slow
@each_page("python")
def test_python_snippets_run(page, folder, request):
    if 'load_result("out/sp")' in page.read_text("utf-8"):
        db.save_result(request.getfixturevalue("short_run"), "out/sp")
    names = {}
    for snippet in snippets(page, "python"):
        code = compile(snippet, page, "exec")
        if "JaxFemWitness" in snippet:
            require_jax_fem()
        if not snippet.lstrip().startswith(NOT_RUN):
            exec(code, names)
    if page.stem == "README":
        assert names["result"].converged
        assert (folder / "pores.png").stat().st_size


def test_few_snippets_are_left_out_and_the_first_program_is_short():
    assert sum(NOT_RUN in snippet for page in PAGES for snippet in snippets(page, "python")) <= 3
    assert len(snippets(ROOT / "README.md", "python")[0].strip().splitlines()) < 15


@each_page()
def test_no_snippet_escapes_under_another_label(page):
    labels = {match[1] for match in FENCE.finditer(page.read_text("utf-8"))}
    assert labels <= {"python", "toml", "sh", "json", "text", ""}


@pytest.mark.slow
@each_page("toml")
def test_case_files_are_read(page, folder):
    """Tables that are no whole case replace their likes in the page's last one, or an example."""
    whole = examples()["twoscale" if page.stem == "two-scales" else "sp"].read_text("utf-8")
    for snippet in snippets(page, "toml"):
        tables = set(tomllib.loads(snippet))
        if tables & {"part", "format_version"} or {"cell", "solid"} <= tables:
            whole = text = snippet
        else:
            tables |= {"maximize"} if tables & {"minimize", "match"} else set()
            others = re.sub(rf"^\[+({'|'.join(tables)})[].](.|\n(?!\[))*", "", whole, flags=re.M)
            text = f"{others}\n{snippet}"
        (folder / "case.toml").write_text(text, "utf-8")
        READERS.get(command_of(tomllib.loads(text)), db.read_case)(folder / "case.toml")


@each_page()
def test_commands_exist(page):
    makefile, whole_lines = (ROOT / "Makefile").read_text("utf-8"), shell_lines(page)
    extras = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    for line in [*whole_lines, *inline_code(page)]:
        if not re.match(r"(\S*/)?(diffbiot|make|python|pip) ", line):
            continue
        program, first, *rest = shlex.split(line, comments=True)
        if program.endswith("diffbiot"):
            check_command(first, rest, is_whole=line in whole_lines)
        elif program == "make":
            assert re.search(rf"^{re.escape(first)}:", makefile, re.M), line
        elif program.endswith("python") and first.endswith(".py"):
            assert (ROOT / first).is_file(), line
        for extra in re.findall(r"\w+", "".join(re.findall(r"\.\[(.+?)\]", line))):
            assert extra in extras["optional-dependencies"], line


def check_command(command, words, *, is_whole):
    """A command in a sentence may leave out its arguments."""
    if command in ("--help", "--version"):
        return
    assert command in _COMMANDS
    if is_whole:
        _parse([command, *words])
    else:
        with pytest.raises(SystemExit, match=r"^0$"):  # Unknown options are refused before help.
            _parse([command, "--help", *words])
    if command == "example" and words and words[0].islower():
        assert words[0] in examples()


def test_every_command_and_example_is_in_the_manual():
    for page, names in {"command-line": _COMMANDS, "case-files": examples()}.items():
        assert not set(names) - set(inline_code(ROOT / "docs" / f"{page}.md"))


@each_page()
def test_the_files_and_names_that_a_page_mentions_exist(page):
    for code in inline_code(page):
        if re.fullmatch(r"(src|tests|experiments|benchmarks|notebooks|docs|\.ci)/[\w./-]*", code):
            assert (ROOT / code).exists(), code
        elif re.fullmatch(r"\w+/[\w/]+\.py", code):
            assert (ROOT / "src" / "diffbiot" / code).exists(), code
        elif match := re.match(r"db\.((?:cells|plot)\.)?(\w+)", code):
            assert match[2] in import_module(f"diffbiot.{match[1] or ''}".rstrip(".")).__all__


def test_every_picture_is_shown_and_has_a_rule():
    makefile = (ROOT / "Makefile").read_text("utf-8")
    kinds = (".png", ".svg", ".jpg", ".gif")
    pictures = {path for path in (ROOT / "docs").rglob("*") if path.suffix in kinds}
    shown = {
        (page.parent / target).resolve()
        for page in PAGES
        for target in re.findall(r"!\[[^]]+\]\((.+?)\)", prose(page))
    }
    assert shown == {path.resolve() for path in pictures}
    (made,) = re.findall(r"^pictures:(.*)", makefile.replace("\\\n", " "), re.M)
    for name in (path.relative_to(ROOT).as_posix() for path in pictures):
        assert name in made.split()
        assert re.search(rf"^{re.escape(name)}:.*\n\t\S", makefile, re.M), name


def test_nothing_installs_diffbiot_by_name():
    """It is in no package index, so the name could fetch a stranger's package."""
    for path in [*PAGES, *ROOT.glob("src/**/*.py"), *ROOT.glob("notebooks/*.ipynb")]:
        text = path.read_text("utf-8")
        assert not re.search(r"pip install\W+diffbiot|diffbiot\[", text), path


def docstring_examples():
    for name, thing in [*exported(), *records()]:
        parts = members(thing).items() if is_ours(thing) else ()
        methods = {f"{name}.{key}": function_of(member) for key, (member, _) in parts}
        for label, owner in ({name: thing} | methods).items():
            if callable(owner) and ">>>" in (text := inspect.getdoc(owner) or ""):
                lines = (example.source for example in doctest.DocTestParser().get_examples(text))
                yield pytest.param("".join(lines), id=label)


@pytest.mark.slow
@pytest.mark.parametrize("example", list(docstring_examples()))
def test_docstring_examples(example, request, folder, tiny_cross, tiny_homogenizer, tiny_box):
    """A whole search or check costs too much here, so only its calls' arguments are checked."""
    names = dict(exported()) | {
        "plot": db.plot,
        "cells": db.cells,
        "np": np,
        "solid": db.isotropic(),
    }
    for call in ast.walk(ast.parse(example)):
        if isinstance(call, ast.Call) and isinstance(call.func, ast.Name):
            keywords = {keyword.arg: None for keyword in call.keywords if keyword.arg}
            if call.func.id not in ("homogenize", "box", "witness", "print"):
                inspect.signature(names[call.func.id]).bind_partial(*call.args, **keywords)
    costly = r"optimize_|check_gradients|JaxFemWitness|Part\.box|part\.|verify\(\)|subvolumes|\.stl"
    if not re.search(costly, example):
        names |= {"cell": tiny_cross, "homogenize": tiny_homogenizer, "box": tiny_box}
        names["biot"] = tiny_homogenizer(tiny_cross)
        names["flow"] = db.Constraint(lambda biot: biot.porosity, at_least=0)
        names["scan"] = np.indices((8, 4, 4))[0] // 4
        if request.node.callspec.id.startswith("GridHomogenizer."):
            image = db.Voxels(names["scan"], fluid=0, voxel_size=5e-6, mirror=True)
            names["homogenize"] = db.GridHomogenizer(image, db.isotropic())
        exec(example, names)
