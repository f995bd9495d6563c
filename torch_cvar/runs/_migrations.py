"""Bringing the files of earlier formats up to the current one, in memory."""

import math
from typing import Any

import torch

# What runs did before the format that first had each option. These values are frozen.
_OPTIONS_BEFORE: dict[int, dict[str, Any]] = {
    3: {
        "conditions": None,
        "init_from": None,
        "action_features": False,
        "tilt_height": 0,
        "eval_steps": 0,
        "final_steps": 0,
    },
    4: {
        "default_cut": 1000,
        "imitation_steps": None,
        "choice_steps": 0,
        "scenarios": None,
        "overlap": None,
        "limits": None,
        "costs": (),
        "memory": False,
    },
}


def migrated_options(options: dict[str, Any], version: int) -> dict[str, Any]:
    for since, values in _OPTIONS_BEFORE.items():
        options = values | options if version < since else options
    return options


def migrated_summary(summary: dict[str, Any], version: int) -> dict[str, Any]:
    if version < 4 and "greedy" in summary:
        return {"result": {"play": "greedy"} | summary["greedy"]} | summary
    return summary


def migrated_checkpoint(checkpoint: dict[str, Any], version: int) -> dict[str, Any]:
    for step in (_from_1, _from_2, _from_3)[version - 1 :]:
        checkpoint = step(checkpoint)
    return checkpoint


def _from_1(checkpoint: dict[str, Any]) -> dict[str, Any]:
    # Format 1's capped-ppo had another critic and cap search. Its policy goes on with new ones.
    learner = None if "search" in checkpoint["learner"] else checkpoint["learner"]
    shapes = checkpoint["shapes"] | {"images": [], "tanh": False}
    return checkpoint | {"learner": learner, "shapes": shapes, "statistics": None, "best": None}


def _from_2(checkpoint: dict[str, Any]) -> dict[str, Any]:
    # Its evaluations keep their episodes, so that a seed gives the figures that it gave before.
    changes = {"shapes": checkpoint["shapes"] | {"layout": None}, "seeded_by_block": True}
    changes |= {"untrained": None, "episodes": None, "logs_steps": False}
    # Its capped-ppo had a single cap and another critic. The policy goes on with new ones.
    capped = "objective" in (checkpoint["learner"] or {})
    return checkpoint | changes | ({"learner": None} if capped else {})


def _from_3(checkpoint: dict[str, Any]) -> dict[str, Any]:
    # Its layout had no bounds but an image's upper one.
    shapes = checkpoint["shapes"]
    layout = shapes["layout"] and {
        kind: [(name, shape, sizes, None, top) for name, shape, sizes, top in parts]
        for kind, parts in shapes["layout"].items()
    }
    learner = with_new_optimizers(checkpoint["learner"])
    if isinstance(proposal := (learner or {}).get("proposal"), dict):  # Its episodes had no costs.
        proposal["recent"] = [*proposal["recent"], torch.zeros(len(proposal["recent"][0]), 0)]
    if old := (learner or {}).get("objective", {}).pop("constraint", None):
        multiplier = max(math.expm1(old["_log_multiplier"]), 1e-9)  # It held log(1 + multiplier).
        bound = {"log_multiplier": math.log(multiplier), "shortfall": 0.0, "widest": 0.0}
        learner["objective"]["bound"] = bound | {"offsets": torch.zeros(0)}
    changes = {"shapes": shapes | {"layout": layout, "costs": []}, "learner": learner}
    changes |= {"result": {"best": False, "greedy": True}, "baseline": None, "usage": {}}
    changes["split"] = None
    # Its best policy was scored in sampled play alone.
    best, untrained = checkpoint["best"], checkpoint["untrained"]
    unknown = {"mean": -math.inf, "median": -math.inf, "worst": math.inf}
    plays = best and {"sampled": unknown | {"value": best["score"][0]}}
    changes["kept"] = [best | {"plays": plays}] if best else []
    changes["untrained"] = untrained and untrained | {"iteration": 0}
    return checkpoint | changes


def with_new_optimizers(state: Any) -> Any:
    """Format 3's capped objective had another optimizer, whose moments are of no use to Adam."""
    if not isinstance(state, dict):
        return state
    if "bases" in state:
        return {"steps": 0, "mean": torch.zeros(()), "square": torch.zeros(())}
    return {name: with_new_optimizers(part) for name, part in state.items()}
