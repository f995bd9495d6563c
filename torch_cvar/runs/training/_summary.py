"""What summary.json holds. docs/runs.md describes it."""

from typing import Any

from torch_cvar.evaluation import frontier_points, plain_rows
from torch_cvar.runs._split import split_summary
from torch_cvar.runs.training._closing import Closing
from torch_cvar.runs.training._session import Session

_WORST = 10


def summary_of(session: Session, closing: Closing, verdict: list[str]) -> dict[str, Any]:
    chosen, result, others = closing.choice.contender, closing.result, closing.others
    about = {"play": chosen.play, "iteration": chosen.iteration, "last": closing.is_last}
    summary: dict[str, Any] = {
        "iterations": session.iteration,
        "env_steps": session.env_steps,
        "evaluation_steps": closing.evaluation_steps,
        "seconds": session.seconds,
        "verdict": verdict,
        "result": about | result.as_dict(),
        "weights": session.weights(),
        "worst": plain_rows(closing.listed.worst(_WORST)) if closing.listed else [],
        "stopped_early": not session.finished,
    }
    summary |= {name: each.as_dict() for name, each in others.items() if name != "best"}
    if closing.best is not None and "best" in others:
        summary["best"] = {
            "iteration": closing.best["iteration"],
            "greedy": others["best"].as_dict(),
        }
    if closing.comparison:
        summary["baseline"] = closing.comparison.baseline.as_dict()
        summary["comparison"] = closing.comparison.as_dict()
    if session.scenarios and session.split:
        summary["split"] = split_summary(session.scenarios, session.split)
        summary["training"] = {name: each.as_dict() for name, each in closing.training.items()}
    if causes := result.tail_conditions():
        summary["tail_conditions"] = causes
    if session.config.bound is not None:
        summary["bound_met"] = result.cvar >= session.config.bound
    if result.costs and (listed := closing.listed):
        summary["worst_by_cost"] = {x: plain_rows(listed.worst(_WORST, x)) for x in result.costs}
    if closing.choice.trade_off:
        summary["trade_off"] = [each.as_dict() for each in closing.choice.trade_off]
    if closing.frontier:
        summary["frontier"] = frontier_points(closing.frontier)
    return summary
