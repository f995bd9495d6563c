"""What a trained policy expects of an environment. A loaded policy carries it as attributes."""

from typing import Any

from torch import nn

from torch_cvar.interface._actions import Actions
from torch_cvar.interface._layouts import Part, check_actions
from torch_cvar.interface._observations import Encoder
from torch_cvar.interface._statistics import Statistics

Layout = dict[str, list[tuple[Any, ...]]]  # Plain data, as a checkpoint holds it.

_STATISTICS, _LAYOUT = "wrapper_statistics", "space_layout"


def layout_of(encoder: Encoder, actions: Actions) -> Layout:
    return {"observation": [*map(tuple, encoder.parts())], "action": [*map(tuple, actions.parts())]}


def follow_layout(layout: Layout | None, encoder: Encoder, actions: Actions) -> None:
    """Make the encoder give inputs in this layout, or refuse the environment."""
    if layout is not None:
        encoder.follow([Part(*part) for part in layout["observation"]])
        check_actions([Part(*part) for part in layout["action"]], actions.parts())


def attach_expectations(policy: nn.Module, layout: Layout | None, statistics: Any) -> None:
    vars(policy).update({_LAYOUT: layout, _STATISTICS: statistics or None})


def has_expectations(policy: nn.Module) -> bool:
    return _LAYOUT in vars(policy)


def meet_expectations(
    policy: nn.Module, encoder: Encoder, actions: Actions, statistics: Statistics
) -> None:
    follow_layout(getattr(policy, _LAYOUT, None), encoder, actions)
    if (state := getattr(policy, _STATISTICS, None)) is not None:
        statistics.hold(state)
