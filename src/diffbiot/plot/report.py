"""One HTML page that tells the whole of an optimization, and needs no other file."""

import base64
import hashlib
from contextlib import suppress
from functools import cached_property
from html import escape
from importlib.metadata import version
from importlib.resources import files

import jax
import numpy as np
from numpy.typing import ArrayLike
from plotly.offline import get_plotlyjs

from diffbiot.design.problem import PROMISED
from diffbiot.design.result import (
    Result,
    constraint_table,
    objective_table,
    peak_table,
    size_table,
    target_table,
)
from diffbiot.design.space import lattice_note
from diffbiot.display import Rich, Table, change, cleaned, number
from diffbiot.errors import DiffbiotError
from diffbiot.geometry.cell import topology_of
from diffbiot.geometry.planar import section
from diffbiot.homogenize.biot import Biot, title_of
from diffbiot.homogenize.derived import is_singular, skempton
from diffbiot.homogenize.voigt import LABELS, to_voigt
from diffbiot.plot.cell_views import cell, pores_before_after
from diffbiot.plot.directions import QUANTITIES, draw, draw_flat
from diffbiot.plot.figure import Still, engineering, new_figure, require
from diffbiot.plot.flat import lies_flat
from diffbiot.plot.history import convergence
from diffbiot.plot.report_viewer import viewer
from diffbiot.run.ahead import meanwhile

_OUTCOMES = {
    "converged": "Converged",
    "max_evaluations": "Stopped at the limit of evaluations",
    "stalled": "Stalled",
    "infeasible": "No feasible design found",
    "interrupted": "Interrupted",
}

_VOIGT_PAIRS = [(i, j) for i in range(6) for j in range(i, 6)]


def report_html(
    result: Result, *, title: str = "diffbiot report", case_text: str | None = None
) -> str:
    """The report as a page that opens offline.

    Args:
        case_text: The case file, or any other text that says how the run was made.
    """
    require(result, Result, "report_html")
    report = Report(result)
    report.prepare()
    return report.html(title, case_text)


class Report:
    """A result's page and pictures. Each dear part is made once, when it is first needed."""

    def __init__(self, result: Result) -> None:
        self._result = result

    @cached_property
    def convergence(self) -> Still:
        return Still(convergence(self._result))

    @cached_property
    def pores(self) -> Still:
        return Still(pores_before_after(self._result))

    def prepare(self) -> None:
        """Make the parts on two cores. Matplotlib is not thread-safe, so it keeps to one."""
        result = self._result
        jobs = [lambda: result.sizes, lambda: result.initial_sizes, lambda: self._viewer]
        with meanwhile(jobs) as take_over:
            with suppress(DiffbiotError, ValueError):  # It recurs where that part is needed.
                _ = self._stills, self._directions, self.convergence.small_png
            take_over()

    def html(self, title: str, case_text: str | None) -> str:
        result, history = self._result, "The objective at each evaluation"
        sections = {
            "Problem": _problem(result, case_text),
            "Shape": f"{self._stills}\n{self._viewer}",
            "Sizes": _sizes(result),
            **({"Peaks": _peaks(result)} if result.fields else {}),
            "Constraints": _constraints(result),
            "Convergence": _image(self.convergence, history, "narrow"),
            "Coefficients": _coefficients(result),
            "By direction": self._directions,
        }
        return _page(title, _outcome(result), sections)

    @cached_property
    def _stills(self) -> str:
        result = self._result
        if _is_flat(result):
            return (
                _image(self.pores, "The cell before and after")
                + _image(Still(cell(result.cell, tiles=(3, 3, 1))), "Nine final cells", "half")
                + '<p class="aside">The pores are blue. Below, nine copies of the final cell.</p>'
            )
        stills = {"pores": self.pores, "solid": Still(pores_before_after(result, show="solid"))}
        return "\n".join(
            f"<h3>{name.title()}</h3>{_image(still, f'The {name} before and after')}"
            for name, still in stills.items()
        )

    @cached_property
    def _viewer(self) -> str:
        return "" if _is_flat(self._result) else viewer(self._result)

    @cached_property
    def _directions(self) -> str:
        result, images, is_flat = self._result, [], _is_flat(self._result)
        for quantity in QUANTITIES:
            figure = new_figure(5, 4.2) if is_flat else new_figure(5, 5.8, is_placed=True)
            fill = draw_flat if is_flat else draw
            fill(figure, quantity, result.coefficients, result.initial_coefficients)
            images.append(_image(Still(figure), f"{quantity.title} by direction"))
        return (
            '<p class="aside">The distance from the centre is the value in that direction, '
            f'for the final shape on the design mesh.</p><div class="pair">{"".join(images)}</div>'
        )


def _page(title: str, outcome: str, sections: dict[str, str]) -> str:
    script, style = (
        files("diffbiot.plot").joinpath(name).read_text(encoding="utf-8")
        for name in ("report.js", "report.css")
    )
    # The browser itself then refuses to fetch anything, or to run any script but these two.
    policy = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
    policy += f"; script-src {_allowed(script)} {_allowed(get_plotlyjs())}"
    body = "\n".join(f"<section><h2>{name}</h2>\n{own}</section>" for name, own in sections.items())
    page = f"""<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="{policy}">
<title>{escape(str(title))}</title>
<link rel="icon" href="data:,">
<style>{style}</style>
</head>
<body>
<h1>{escape(str(title))}</h1>
{outcome}
{body}
<footer>Made by diffbiot {version("diffbiot")}.</footer>
<script>{script}</script>
</body>
</html>
"""
    # In ASCII, the page survives being saved in whichever encoding the system prefers.
    return page.encode("ascii", "xmlcharrefreplace").decode()


def _outcome(result: Result) -> str:
    tone = "bad" if not result.feasible else "good" if result.converged else "caution"
    heading = _OUTCOMES[result.outcome]
    if not result.feasible:
        heading += ": the design shown breaks a constraint"
    elif missed := sum(abs(own.miss) > PROMISED for own in result.targets):
        count, tone = len(result.targets), "caution"
        heading += (
            f": {missed} of {count} targets missed" if count > 1 else ": the target is missed"
        )
    elif result.targets:
        heading += ": every target is met"
    notices = [f'<p class="notice {tone}"><b>{heading}</b><br>{escape(result.message)}</p>']
    notices += [
        f'<p class="notice caution"><b>Warning.</b> {escape(w)}</p>' for w in result.warnings
    ]
    if note := lattice_note(result.initial_cell, result.cell):
        notices.append(f'<p class="notice caution">{escape(note)}</p>')
    if result.verified is None:
        notices.append('<p class="notice caution">The design was not checked on a finer mesh.</p>')
    tables = [target_table(result)] if result.targets else []
    return "\n".join([*notices, *map(_table, [*tables, objective_table(result)])])


def _problem(result: Result, case_text: str | None) -> str:
    topology, count = topology_of(result.cell), len(result.constraints)
    mesh, power = f"{len(topology.elements):,} elements ({topology.element.name})", "³"
    if topology.is_planar:
        kind = "triangles" if topology.element.is_simplex else "quadrilaterals"
        mesh, power = f"{len(section(topology)):,} {kind}, in two dimensions", "²"
    segments = f"{result.segments}{power}"
    facts = {
        "Maximize" if result.maximize else "Minimize": result.name,
        "Subject to": f"{count or 'no'} constraint{'s' * (count != 1)}",
        "Design": f"{len(result.design):,} variables; spline box of {segments} segments",
        "Mesh": mesh,
        "Evaluations": f"{result.evaluations:,}"
        + (f", of {result.seconds_per_evaluation:.3g} s each (median)" if result.history else ""),
        "KKT measure": number(result.optimality, digits=2),
    }
    html = _table(Table(list(facts.items()), words=2), "facts")
    if case_text is not None:
        html += (
            f"<details><summary>Case file</summary><pre>\n{escape(str(case_text))}</pre></details>"
        )
    return html


def _is_flat(result: Result) -> bool:
    return lies_flat(result.initial_cell) and lies_flat(result.cell)


def _sizes(result: Result) -> str:
    return _table(size_table(result, engineering)) + (
        '<p class="aside">Lengths are in the unit of the cell. The specific surface is the area of '
        "the wall over the volume of the cell. The pore size is the diameter of the largest ball "
        "in the pores, and the throat size that of the largest that can pass from cell to cell. "
        "The wall thickness is the least one.</p>"
    )


def _peaks(result: Result) -> str:
    images = [
        _image(Still(cell(result.cell, field=own)), f"The {own.label} and its peak", "half")
        for own in result.fields
    ]
    parts = [_table(peak_table(result, engineering)), f'<div class="pair">{"".join(images)}</div>']
    if sharp := [own.label for own in result.fields if own.at_sharp_edge]:
        parts.insert(
            1,
            f'<p class="notice caution"><b>Sharp edge.</b> The peak of {escape(", ".join(sharp))} '
            "can grow without limit as the mesh is refined, so these values hold for these meshes "
            "only. Round the edge, or bound a norm or a fraction.</p>",
        )
    return "\n".join(parts) + (
        '<p class="aside">Each field is that of the final shape, under the load in the problem. '
        "A ring marks its peak. A symmetric cell has several of the same height.</p>"
    )


def _constraints(result: Result) -> str:
    if not result.constraints:
        return "<p>None.</p>"
    return _table(constraint_table(result)) + (
        '<p class="aside">A multiplier is the rate at which the best objective changes with the '
        "bound. It is an estimate unless the run converged.</p>"
    )


def _coefficients(result: Result) -> str:
    return (
        _table(coefficient_table(result))
        + '<p class="aside">Entries are tensor components, in the units of the input. Those under '
        "1e-7 of their tensor's largest count as zero, and rows of zeros are left out. "
        "The finer mesh has the same shape, with every edge halved.</p>"
        + _table(lattice_table(result))
    )


def _table(table: Table, kind: str = "scroll") -> str:
    return f'<div class="{kind}">{table.html()}</div>'


def _image(still: Still, description: str, kind: str = "wide") -> str:
    data = base64.b64encode(still.small_png).decode()
    return f'<img class="{kind}" alt="{escape(description)}" src="data:image/png;base64,{data}">'


def coefficient_table(result: Result) -> Table:
    """Every distinct entry that is not zero throughout."""
    columns = {"Before": result.initial_coefficients, "After": result.coefficients}
    finer = {"Finer, before": result.initial_verified, "Finer, after": result.verified}
    columns |= {name: biot for name, biot in finer.items() if biot is not None}
    entries = [_entries(biot) for biot in columns.values()]
    groups = dict.fromkeys(group for own in entries for group in own)
    rows = [row for g in groups for row in _group_rows(g, [own.get(g, {}) for own in entries])]
    before, after, *others = columns
    return Table(rows, ["", before, after, "Change", *others])


def _group_rows(title: str, columns: list[dict[str, float]]) -> list[list[str]]:
    """The heading and the rows of one coefficient. The first two columns are before and after."""
    names = list(dict.fromkeys(name for column in columns for name in column))
    table = np.array([[column.get(name, np.nan) for column in columns] for name in names])
    largest, rows = np.abs(np.nan_to_num(table[:, 0])).max(), []
    for name, values in zip(names, table.tolist(), strict=True):
        if len(names) == 1 or np.nan_to_num(values).any():
            before, after, *others = values
            # An entry that the symmetry made zero, but for the mesh, has no relative change.
            rise = change(before if abs(before) > 1e-3 * largest else None, after)
            rows.append([name, number(before), number(after), rise, *map(number, others)])
    if rows:
        return [[title], *rows]
    return [[f"{title}: {'zero' if np.isfinite(table).any() else 'not available'}"]]


def lattice_table(result: Result) -> Table:
    lattices = [cleaned(cell.lattice) for cell in (result.initial_cell, result.cell)]
    rows = [
        [f"Period {index + 1}", *(", ".join(map(number, own[index])) for own in lattices)]
        for index in range(3)
    ]
    return Table(rows, ["Lattice", "Before", "After"])


def _entries(biot: Biot) -> dict[str, dict[str, float]]:
    """The entries, by coefficient and by symbol. A missing coefficient has NaN."""

    def symmetric(symbol: str, tensor: ArrayLike | None) -> dict[str, float]:
        values = np.full(6, np.nan) if tensor is None else to_voigt(cleaned(tensor))
        return {_indexed(symbol, label): values[i] for i, label in enumerate(LABELS)}

    biot = jax.device_get(biot)  # JAX would compile each formula.
    stiffness = to_voigt(cleaned(biot.stiffness))
    singular = is_singular(biot.stiffness, biot.coupling, biot.storage)
    return {
        "Porosity": {"φ": float(biot.porosity)},
        "Drained stiffness": {
            _indexed("A", LABELS[i] + LABELS[j]): stiffness[i, j]
            for i, j in sorted(_VOIGT_PAIRS, key=lambda pair: (pair[0] != pair[1], pair[1] > 2))
        },
        "Permeability": symmetric("K", biot.permeability),
        "Biot coupling": symmetric("B", biot.coupling),
        "Storage (the inverse of Biot's modulus)": {"M": float(biot.storage)},
        "Skempton's tensor": symmetric("S", None if singular else skempton(biot)),
    } | {title_of(name): _any_tensor(name, value) for name, value in biot.extra.items()}


def _any_tensor(name: str, tensor: ArrayLike | None) -> dict[str, float]:
    """An added coefficient's entries. A symmetric 3×3 tensor lists only its six distinct ones."""
    if tensor is None or not np.size(tensor):
        return {name: np.nan}
    tensor = cleaned(tensor)
    if tensor.shape == (3, 3) and np.abs(tensor - tensor.T).max() <= 1e-5 * np.abs(tensor).max():
        return {_indexed(name, i): x for i, x in zip(LABELS, to_voigt(tensor), strict=True)}
    comma = "," * (max(tensor.shape, default=0) > 9)
    return {
        _indexed(name, comma.join(str(i + 1) for i in index)): float(value)
        for index, value in np.ndenumerate(tensor)
    }


def _indexed(symbol: str, index: str) -> Rich:
    return Rich.of(symbol + index, f"{escape(symbol)}<sub>{index}</sub>")


def _allowed(script: str) -> str:
    """The entry of a content security policy that lets this script run."""
    return f"'sha256-{base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()}'"
