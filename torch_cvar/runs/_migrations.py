"""Bringing the files of earlier formats up to the current one, in memory."""

from dataclasses import asdict
from typing import Any

from torch_cvar.runs._config import Config
from torch_cvar.runs._options import rules_of

_EARLIER_CUT = 1000  # Before format 4, episodes with no limit were cut here.


def migrated_options(options: dict[str, Any], version: int) -> dict[str, Any]:
    """With the default for each option that the first format did not have."""
    defaults = asdict(Config())
    added = {k: defaults[k] for k, since in rules_of(Config, "since").items() if since > 1}
    return added | options | ({"default_cut": _EARLIER_CUT} if version < 4 else {})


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
    return checkpoint | {"shapes": shapes | {"layout": layout}}
