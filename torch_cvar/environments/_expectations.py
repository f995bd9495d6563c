"""What a trained policy expects of an environment, whatever kind of policy it is."""

from typing import Any, NamedTuple, Self

import numpy as np
from torch import nn

from torch_cvar._errors import EnvError
from torch_cvar.environments._actions import Actions
from torch_cvar.environments._layouts import Part, check_units, matched, mismatch
from torch_cvar.environments._observations import Encoder
from torch_cvar.environments._statistics import Statistics

_STATISTICS, _SPACES = "wrapper_statistics", "trained_spaces"


class Spaces(NamedTuple):
    """The spaces that a policy was trained on, as plain data. What is None is not checked."""

    observation: list[Any] | None  # The fields of each `Part`.
    action: list[Any] | None
    action_bounds: list[list[float]] | None  # The lows and the highs of the continuous actions.
    sizes: dict[str, int]  # Those that the policy cannot do without, by the names of `sizes_of`.

    @classmethod
    def of(cls, encoder: Encoder, actions: Actions) -> Self:
        parts = ([*map(tuple, each.parts())] for each in (encoder, actions))
        sizes = sizes_of(encoder, actions)
        del sizes["features for each action"]
        return cls(next(parts), next(parts), _bounds(actions), sizes)

    def check(self, encoder: Encoder, actions: Actions, *, may_flatten: bool = True) -> None:
        """Make the encoder give the inputs as the policy knows them, or refuse the environment.

        `may_flatten` says that the policy takes a vector for any space that flattens to it.
        """
        offered = sizes_of(encoder, actions)
        for name, size in self.sizes.items():
            if size != offered[name]:
                raise EnvError(
                    f"the policy has {size} {name}, but this environment has {offered[name]}"
                )
        if self.action is not None:
            _check_actions(_parts(self.action), actions.parts())
        if self.action_bounds is not None:
            _check_bounds(np.array(self.action_bounds, float).tolist(), _bounds(actions))
        if self.observation is not None:
            encoder.follow(trained := _parts(self.observation), may_flatten=may_flatten)
            check_units(trained, encoder.parts())


def sizes_of(encoder: Encoder, actions: Actions) -> dict[str, int]:
    return {
        "inputs": len(encoder.measured),
        "features for each action": encoder.shape[-1] * encoder.has_rows,
        "continuous actions": actions.low.size,
        "discrete actions": sum(actions.sizes),
    }


def _parts(rows: list[Any]) -> list[Part]:
    return [
        Part(name, tuple(shape), tuple(sizes), _bound(low), _bound(high), *rest)
        for name, shape, sizes, low, high, *rest in rows
    ]


def _bound(value: float | str | None) -> float | None:
    """An exported file has its infinite bounds as text."""
    return None if value is None else float(value)


def _bounds(actions: Actions) -> list[list[float]]:
    return [ends.ravel().tolist() for ends in (actions.low, actions.high)]


def _check_actions(trained: list[Part], given: list[Part]) -> None:
    """Actions are never rearranged, since their masks would have to follow."""
    places = matched(trained, given, may_flatten=not any(p.sizes for p in trained + given)) or []
    if any(place != index or axes for index, (place, axes) in enumerate(places)):
        raise mismatch(trained, given)


def _check_bounds(trained: list[list[float]], given: list[list[float]]) -> None:
    if np.shape(trained) != np.shape(given):
        return  # A module of the user's own may take any number of actions.
    if (differs := ~np.isclose(trained, given, 1e-6, 0).all(0)).any():
        at = int(differs.argmax())
        old, new = (f"{low[at]:g} to {high[at]:g}" for low, high in (trained, given))
        where = f" in entry {at}" * (differs.size > 1)
        raise EnvError(
            f"the policy was trained on actions of {old}{where}, but this environment takes "
            f"{new}. Wrap it as in training. If the range itself has changed, train a run for it "
            "with --init-from"
        )


def attach_expectations(policy: nn.Module, spaces: Spaces, statistics: Any) -> None:
    """A loaded policy carries them as attributes. Statistics of None are unknown."""
    vars(policy).update({_SPACES: tuple(spaces), _STATISTICS: statistics})


def has_expectations(policy: nn.Module) -> bool:
    return _SPACES in vars(policy)


def meet_expectations(
    policy: nn.Module, encoder: Encoder, actions: Actions, statistics: Statistics
) -> None:
    if (state := getattr(policy, _STATISTICS, None)) is not None:
        statistics.hold(state)
    if has_expectations(policy):
        Spaces(*vars(policy)[_SPACES]).check(encoder, actions)
