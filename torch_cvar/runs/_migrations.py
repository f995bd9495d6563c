"""Bringing the files of earlier formats up to the current one, in memory."""

from dataclasses import asdict
from typing import Any

from torch_cvar.runs._config import Config
from torch_cvar.runs._options import rules_of


def migrated_options(options: dict[str, Any]) -> dict[str, Any]:
    """With the default for each option that the first format did not have."""
    defaults = asdict(Config())
    return {k: defaults[k] for k, since in rules_of(Config, "since").items() if since > 1} | options


def migrated_checkpoint(checkpoint: dict[str, Any], version: int) -> dict[str, Any]:
    for step in (_from_1, _from_2)[version - 1 :]:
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
    # Its capped-ppo had a single cap and another critic. The policy goes on with new ones.
    capped = "objective" in (checkpoint["learner"] or {})
    return checkpoint | changes | ({"learner": None} if capped else {})
