"""The report's tables, as HTML."""

from collections.abc import Iterable, Sequence
from html import escape

import numpy as np

from diffbiot.homogenize.biot import Biot, is_singular
from diffbiot.homogenize.voigt import LABELS, to_voigt
from diffbiot.optimize.result import ConstraintResult, Result

_MISSING = "–"
_NEGLIGIBLE = 1e-7
"""Beside a tensor's largest entry; smaller ones would fill the tables with solver's noise."""
_VOIGT_PAIRS = [(i, j) for i in range(6) for j in range(i, 6)]


def number(value: float | None, digits: int = 5) -> str:
    if value is None or np.isnan(value):
        return _MISSING
    return f"{value + 0.0:.{digits}g}".replace("inf", "∞")


def change(before: float | None, after: float | None) -> str:
    """In per cent of the first's size, so that a rise is positive whatever the sign."""
    if not before or after is None or not np.isfinite([before, after]).all():
        return _MISSING
    return f"{round(100 * (after - before) / abs(before), 2) + 0.0:+,.2f} %"


def objective(result: Result) -> str:
    pairs: dict[str, tuple] = {"Design mesh": (result.initial_objective, result.objective)}
    if result.verified_objective is not None:
        pairs["Finer mesh"] = (result.initial_verified_objective, result.verified_objective)
    rows = [[name, *map(number, pair), f"<b>{change(*pair)}</b>"] for name, pair in pairs.items()]
    return _table([escape(result.name), "Before", "After", "Change"], rows)


def constraints(result: Result) -> str:
    if not result.constraints:
        return "<p>None.</p>"
    rows = [
        [
            escape(own.name),
            _bounds(own),
            *map(number, (own.initial, own.value, own.verified)),
            number(own.multiplier, digits=3),
            _state(own, result.feasible),
        ]
        for own in result.constraints
    ]
    heads = ["Constraint", "Bound", "Before", "After", "Finer mesh", "Multiplier", "State"]
    return _table(heads, rows) + (
        '<p class="aside">A multiplier is the rate at which the best objective changes with the '
        "bound. It is an estimate unless the run converged.</p>"
    )


def coefficients(result: Result) -> str:
    """Every distinct entry that is not zero throughout, and the lattice."""
    columns = {"Before": result.initial_coefficients, "After": result.coefficients}
    finer = {"Finer, before": result.initial_verified, "Finer, after": result.verified}
    columns |= {name: biot for name, biot in finer.items() if biot is not None}
    entries = [_entries(biot) for biot in columns.values()]
    rows = []
    for group in entries[0]:
        lines, largest = [], np.abs(list(entries[0][group].values())).max()
        for name in entries[0][group]:
            values = [own[group][name] for own in entries]
            if len(entries[0][group]) == 1 or np.nan_to_num(values).any():
                first, second, *others = map(number, values)
                # An entry that the symmetry made zero, but for the mesh, has no relative change.
                start = values[0] if abs(values[0]) > 1e-3 * largest else None
                lines.append([name, first, second, change(start, values[1]), *others])
        known = np.isfinite([list(own[group].values()) for own in entries]).any()
        rows += [[group if lines else f"{group}: {'zero' if known else 'not available'}"], *lines]
    before, after, *others = columns
    periods = [
        [f"Period {index + 1}", *(", ".join(map(number, row)) for row in pair)]
        for index, pair in enumerate(
            zip(
                *(_cleaned(cell.lattice) for cell in (result.initial_cell, result.cell)),
                strict=True,
            )
        )
    ]
    return (
        _table(["", before, after, "Change", *others], rows)
        + '<p class="aside">Entries are tensor components, in the units of the input. Those under '
        "1e-7 of their tensor's largest count as zero, and rows of zeros are left out. "
        "The finer mesh has the same shape, with every edge halved.</p>"
        + _table(["Lattice", "Before", "After"], periods)
    )


def _entries(biot: Biot) -> dict[str, dict[str, float]]:
    """By group and by symbol; NaN where a coefficient does not exist."""

    def symmetric(symbol: str, tensor: object) -> dict[str, float]:
        values = np.full(6, np.nan) if tensor is None else to_voigt(_cleaned(tensor))
        return {f"{symbol}<sub>{label}</sub>": values[i] for i, label in enumerate(LABELS)}

    stiffness = to_voigt(_cleaned(biot.stiffness))
    singular = is_singular(*map(np.asarray, (biot.stiffness, biot.coupling, biot.storage)))
    return {
        "Porosity": {"φ": float(biot.porosity)},
        "Drained stiffness": {
            f"A<sub>{LABELS[i]}{LABELS[j]}</sub>": stiffness[i, j]
            for i, j in sorted(_VOIGT_PAIRS, key=lambda pair: (pair[0] != pair[1], pair[1] > 2))
        },
        "Permeability": symmetric("K", biot.permeability),
        "Biot coupling": symmetric("B", biot.coupling),
        "Storage (the inverse of Biot's modulus)": {"M": float(biot.storage)},
        "Skempton's tensor": symmetric("S", None if singular else biot.skempton),
    }


def _cleaned(tensor: object) -> np.ndarray:
    tensor = np.asarray(tensor)
    return np.where(np.abs(tensor) < _NEGLIGIBLE * np.abs(tensor).max(), 0, tensor)


def _bounds(own: ConstraintResult) -> str:
    if own.at_least == own.at_most:
        return f"= {number(own.at_least)}"
    sides = (("≥", own.at_least), ("≤", own.at_most))
    return ", ".join(f"{sign} {number(bound)}" for sign, bound in sides if bound is not None)


def _state(own: ConstraintResult, feasible: bool) -> str:
    """Judged on the finer mesh if there is one, since the optimizer corrects its bounds by it."""
    value, where = (own.value, "") if own.verified is None else (own.verified, " (finer mesh)")
    for sign, bound in ((-1, own.at_least), (1, own.at_most)):
        # Only the optimizer knows what is close to zero; the first value is the next best scale.
        if bound is None or (bound == 0 and feasible):
            continue
        miss = sign * (value - bound)
        if miss > (5e-3 if feasible else 1e-3) * abs(bound or own.initial):
            amount = f"{100 * miss / abs(bound):.3g} %" if bound else number(miss, digits=3)
            return f'<b class="broken">missed by {amount}{where}</b>'
    return "active" if own.active else "inactive"


def _table(heads: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    """From cells that are HTML already. A row of one cell is a heading."""
    lines = ["<tr>" + "".join(f'<th scope="col">{head}</th>' for head in heads) + "</tr>"]
    for first, *others in rows:
        cells = "".join(f"<td>{cell}</td>" for cell in others)
        kind = 'scope="row"' if others else f'class="group" colspan="{len(heads)}"'
        lines.append(f"<tr><th {kind}>{first}</th>{cells}</tr>")
    return '<div class="scroll"><table>\n' + "\n".join(lines) + "\n</table></div>"
