"""The figures of costs as tables for the terminal."""

from collections.abc import Iterator, Mapping, Sequence

from torch_cvar.evaluation._comparison import estimate_of
from torch_cvar.evaluation._costs import CostEvaluation, negated
from torch_cvar.evaluation._estimates import Evaluation
from torch_cvar.evaluation._layout import Cell, Estimate, FittedTable, number
from torch_cvar.evaluation._seeds import difference_over_seeds
from torch_cvar.evaluation._tables import NO_TAIL, shows_a_tail


def figure_name(name: str, alpha: float) -> str:
    """What a limit bounds, as in "CVaR of backlog at 5%"."""
    return f"mean of {name}" if alpha == 1 else f"CVaR of {name} at {100 * alpha:g}%"


def _cvar_cell(cost: CostEvaluation) -> Cell:
    return estimate_of(cost, "cvar") if shows_a_tail(cost.as_return) else NO_TAIL


def cost_tables(
    policies: Mapping[str, Mapping[str, Evaluation]], *, compared: bool = False
) -> Iterator[FittedTable]:
    """One for each cost, with a row for each seed of each policy.

    If they are `compared`, all played the same episodes, and each is set against the first policy.
    """
    reference, *_ = policies
    baseline = [*policies[reference].values()]
    for name, first in baseline[0].costs.items():
        rows = []
        for policy, seeds in policies.items():
            for label, result in seeds.items():
                cost = result.costs[name]
                row: dict[str, Cell] = {"": ", ".join(filter(None, [policy, label]))}
                row |= {"mean": estimate_of(cost, "mean"), cost.figure: _cvar_cell(cost)}
                if compared and len(policies) > 1:
                    gap = (
                        "" if policy == reference else _gap(cost, [x.costs[name] for x in baseline])
                    )
                    row[f"{cost.figure} less the first's"] = gap
                if cost.limit is not None:
                    row[f"limit of {number(cost.limit)}"] = cost.verdict or ""
                rows.append(row)
        tail = f", alpha = {first.alpha:g}" * (first.alpha < 1)
        title = f"The cost {name} (lower is better){tail}, 95% intervals"
        yield FittedTable(title, [*rows[0]], [[*row.values()] for row in rows])


def _gap(cost: CostEvaluation, baseline: Sequence[CostEvaluation]) -> Cell:
    if not shows_a_tail(cost.as_return):
        return NO_TAIL
    others = [each.as_return for each in baseline]
    value, interval = difference_over_seeds([cost.as_return], others, cost.figure.lower())
    return Estimate(0 - value, negated(interval))


def trade_off_table(results: Sequence[Evaluation], figure: str) -> FittedTable:
    """One policy from its most caution to its least. `figure` is "mean" or "cvar"."""
    limited = {k: v for k, v in results[0].costs.items() if v.limit is not None}
    headings = ["", *(figure_name(name, cost.alpha) for name, cost in limited.items())]
    labels = ["most caution", *[""] * (len(results) - 2), "least caution"]
    rows: list[list[Cell]] = [
        [label, *(_cvar_cell(each.costs[name]) for name in limited), estimate_of(each, figure)]
        for label, each in zip(labels, results, strict=True)
    ]
    kind = "scenarios" if results[0].schedule else "episodes"
    title = "What other limits would earn: the policy with more or less caution"
    title += f"\non {results[0].episodes:,} validation {kind}, 95% intervals"
    return FittedTable(
        title, [*headings, "mean return" if figure == "mean" else "CVaR of return"], rows
    )
