"""What a cell's result says of its search: the rows of its tables, its message and its warnings."""

from collections.abc import Iterator, Sequence

import numpy as np

from diffbiot.design.corrections import Corrections, exact_values
from diffbiot.design.driver import EvaluatedDesign, Options, State
from diffbiot.design.evaluator import Measured
from diffbiot.design.merit import PerFunction, Scaling
from diffbiot.design.problem import PROMISED, Bounds
from diffbiot.design.qp import PerRow
from diffbiot.design.result import ConstraintResult, FieldResult, TargetResult
from diffbiot.homogenize.biot import Biot
from diffbiot.homogenize.mesh_check import AGREEMENT, MeshCheck

_SETTLED = 0.05  # the most by which a finer mesh raises a peak without a warning


def constraint_results(
    names: Sequence[str],
    corrections: Corrections,
    scaling: Scaling,
    state: State,
    initial: EvaluatedDesign,
    finer: PerFunction | None,
) -> tuple[ConstraintResult, ...]:
    best, bounds = state.findings.best, corrections.bounds
    active, slopes = corrections.active(state, best), scaling.slopes(best.values)
    rates = state.method.projection.multipliers * slopes[1:] / slopes[0]
    return tuple(
        ConstraintResult(
            name=name,
            at_least=float(bounds.lower[row]) if np.isfinite(bounds.lower[row]) else None,
            at_most=float(bounds.upper[row]) if np.isfinite(bounds.upper[row]) else None,
            initial=float(exact_values(initial)[1 + row]),
            value=float(exact_values(best)[1 + row]),
            verified=None if finer is None else float(finer[1 + row]),
            multiplier=float(rates[row]) if active[row] else 0.0,
            active=bool(active[row]),
        )
        for row, name in enumerate(names)
    )


def target_results(
    corrections: Corrections, state: State, initial: EvaluatedDesign, finer: PerFunction | None
) -> tuple[TargetResult, ...]:
    targets = corrections.targets
    columns = [
        [None] * len(targets.names) if values is None else corrections.matched(values).tolist()
        for values in (exact_values(initial), exact_values(state.findings.best), finer)
    ]
    rows = zip(
        targets.names, targets.values.tolist(), targets.scales.tolist(), *columns, strict=True
    )
    return tuple(map(TargetResult._make, rows))


def field_results(own: Measured, finer: Measured | None) -> tuple[FieldResult, ...]:
    """Each distinct field once, however many functions read it."""
    distinct: list[FieldResult] = []
    for number, field in enumerate(own.fields):
        namesakes = [other for other in distinct if other.name == field.name]
        if not any(np.array_equal(other.values, field.values) for other in namesakes):
            label = field.label + f" ({len(namesakes) + 1})" * bool(namesakes)
            peak = finer.fields[number].peak if finer else None
            distinct.append(field._replace(label=label, verified_peak=peak))
    return tuple(distinct)


def growing_peaks(names: Sequence[str], best: EvaluatedDesign, finer: PerFunction) -> Iterator[str]:
    """A warning for each peak that the two meshes do not agree on, and for such an objective."""
    smooth, exact = np.r_[best.values, [] if best.matched is None else best.matched], best.exact
    for row in range(best.matched is not None, len(names)):  # A misfit is no peak.
        is_peak = not np.isclose(smooth[row], exact[row], rtol=1e-9, atol=0)
        if is_peak and abs(finer[row]) > (1 + _SETTLED) * abs(exact[row]):
            yield (
                f"On the finer mesh, {names[row]} grows from {exact[row]:.4g} to {finer[row]:.4g}. "
                "The peak has not settled, and the true one may be higher still. Use a finer mesh, "
                "or leave a margin of at least that growth."
            )
        elif row == 0 and abs(finer[0] - exact[0]) > _SETTLED * abs(exact[0]):
            yield (
                f"On the finer mesh, {names[0]} changes from {exact[0]:.4g} to {finer[0]:.4g}. "
                "Optimize on a finer mesh, since this one may favour the wrong shape."
            )


def message(
    state: State, options: Options, optimality: float, targets: Sequence[TargetResult]
) -> str:
    count = f"{len(state.history)} evaluation{'s' * (len(state.history) > 1)}"
    budget = options.max_evaluations
    measure = f"the KKT measure is {optimality:.1e}"
    settled = "further steps gain almost nothing, and " * (optimality > options.tolerance)
    short = f"{measure}, against a tolerance of {options.tolerance:g}"
    return {
        "converged": f"Converged after {count}: {settled}{measure}.",
        "max_evaluations": f"Not converged within the budget of {budget}: after {count}, {short}.",
        "stalled": f"Not converged: progress stopped after {count}, and {short}.",
        "interrupted": f"Not converged: interrupted after {count}.",
        "infeasible": f"No design near this one meets the bounds; gave up after {count}.",
    }[state.outcome] + _on_targets(targets)


def _on_targets(targets: Sequence[TargetResult]) -> str:
    if not targets:
        return ""
    furthest = max(targets, key=lambda own: abs(own.miss))
    miss, where = abs(furthest.miss), "" if furthest.verified is None else " on the finer mesh"
    if miss <= PROMISED:
        return f" Every target is met{where}, to {max(100 * miss, 0.01):.2f} %."
    return f" Not every target is met{where}: {furthest.name} is {100 * miss:.3g} % off."


def worst(names: Sequence[str], bounds: Bounds, values: PerRow) -> str:
    """The constraint that is violated most, in words."""
    row = int(bounds.violations(values).argmax())
    bound = values[row].clip(bounds.lower[row], bounds.upper[row])
    relation = "at least " if values[row] < bound else "at most "
    share = f" ({100 * abs(values[row] / bound - 1):.3g} % off)" if bound else ""
    return (
        f"{names[row]} is {values[row]:.5g}, but must be "
        f"{'' if bounds.is_equality[row] else relation}{bound:.5g}{share}"
    )


def disagreement(coarse: Biot, fine: Biot) -> Iterator[str]:
    """A warning, if a coefficient differs by more than 1 %."""
    differences = MeshCheck(coarse, fine).differences.items()
    gaps = [f"the {name} by {100 * gap:.1f} %" for name, gap in differences if gap > AGREEMENT]
    if gaps:
        yield (
            f"A finer mesh of the final shape changes {' and '.join(gaps)}. "
            "Trust the verified coefficients, and optimize on a finer mesh if you need better."
        )
