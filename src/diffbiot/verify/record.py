"""The outcome of a gradient check, as data and as a table."""

from dataclasses import dataclass
from html import escape
from typing import Any

import numpy as np
from jaxtyping import Float

from diffbiot.verify.taylor import TaylorTest

FORMAT_VERSION = 1
LIMITS = {"automatic": 1e-8, "differences": 1e-6, "jax_fem": 1e-6, "jax_fem_value": 1e-6}
_HEADINGS = {
    "automatic": "automatic",
    "differences": "central",
    "jax_fem": "jax-fem",
    "jax_fem_value": "its value",
}
_RATE_HEADINGS = {"formulas": "by hand", "automatic": "automatic", "hessian": "Hessian"}


@dataclass(frozen=True, eq=False)
class Row:
    """One coefficient at one design."""

    design: str
    coefficient: str
    derivative_norm: float
    scale: float
    """What differences are divided by: that norm, unless the derivative all but vanishes."""
    differences: dict[str, float]
    """Between the hand-derived derivative and each other method's, by the keys of `LIMITS`."""
    taylor: dict[str, TaylorTest]
    step_errors: Float[np.ndarray, " step"]
    """The difference from a plain central difference at each of the Taylor tests' steps."""

    @property
    def failures(self) -> list[str]:
        wrong = [name for name, size in self.differences.items() if not size <= LIMITS[name]]
        return wrong + [f"taylor_{name}" for name, test in self.taylor.items() if not test.passed]


@dataclass(frozen=True, eq=False, repr=False)
class GradientCheck:
    """What `check_gradients` returns. It is true if all methods agree, and prints as a table."""

    rows: tuple[Row, ...]
    notes: tuple[str, ...]
    """What was left out, and why."""
    seed: int

    @property
    def passed(self) -> bool:
        return not any(row.failures for row in self.rows)

    def __bool__(self) -> bool:
        return self.passed

    def as_dict(self) -> dict[str, Any]:
        """Everything, ready for JSON. A number that is not finite is `None`."""
        return {
            "format_version": FORMAT_VERSION,
            "passed": self.passed,
            "seed": self.seed,
            "limits": dict(LIMITS),
            "notes": list(self.notes),
            "rows": [
                {
                    "design": row.design,
                    "coefficient": row.coefficient,
                    "failures": row.failures,
                    "derivative_norm": _plain(row.derivative_norm),
                    "scale": _plain(row.scale),
                    "differences": {k: _plain(size) for k, size in row.differences.items()},
                    "rates": {k: _plain(test.rate) for k, test in row.taylor.items()},
                    "steps": _plain(row.taylor["formulas"].steps),
                    "remainders": {k: _plain(test.remainders) for k, test in row.taylor.items()},
                    "step_errors": _plain(row.step_errors),
                }
                for row in self.rows
            ],
        }

    def __repr__(self) -> str:
        table = self._table()
        widths = [max(map(len, column)) for column in zip(*table, strict=True)]
        lines = [
            "  ".join(
                text.ljust(width) if column < 2 else text.rjust(width)
                for column, (text, width) in enumerate(zip(row, widths, strict=True))
            ).rstrip()
            for row in table
        ]
        return "\n".join([*lines, "", *self._remarks()])

    def _repr_html_(self) -> str:
        head, *body = self._table()
        lines = [
            "<tr>" + "".join(f"<{tag}>{escape(text)}</{tag}>" for text in row) + "</tr>"
            for tag, row in [("th", head), *(("td", row) for row in body)]
        ]
        remarks = "<br>".join(map(escape, self._remarks()))
        return f"<table>{''.join(lines)}</table><p>{remarks}</p>"

    def _table(self) -> list[list[str]]:
        methods = [m for m in LIMITS if any(m in row.differences for row in self.rows)]
        tests = list(self.rows[0].taylor)
        table = [
            [
                *("design", "coefficient"),
                *(_HEADINGS[method] for method in methods),
                *(f"rate: {_RATE_HEADINGS[test]}" for test in tests),
            ],
            ["limit", "", *(f"{LIMITS[method]:.0e}" for method in methods), *[""] * len(tests)],
        ]
        for row in self.rows:
            cells = {
                m: f"{row.differences[m]:.1e}" if m in row.differences else "-" for m in methods
            }
            for name, test in row.taylor.items():
                cells[f"taylor_{name}"] = "exact" if test.rate == np.inf else f"{test.rate:.2f}"
            marked = [
                ("FAIL " if key in row.failures else "") + text for key, text in cells.items()
            ]
            table.append([row.design, row.coefficient, *marked])
        return table

    def _remarks(self) -> list[str]:
        wrong = dict.fromkeys(row.coefficient for row in self.rows if row.failures)
        return [
            "Figures are relative differences from the hand-derived derivative, and Taylor rates.",
            *self.notes,
            f"FAILED: the methods disagree on {', '.join(wrong)}."
            if wrong
            else "All methods agree.",
        ]


def _plain(numbers: Any) -> Any:
    return np.where(np.isfinite(numbers), numbers, None).tolist()  # pyright: ignore
