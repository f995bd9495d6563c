"""Trial episodes that show whether an environment reads its scenarios, and how far they overlap."""

from collections.abc import Sequence
from typing import Any

import gymnasium as gym
import numpy as np

from torch_cvar._errors import EnvError
from torch_cvar.environments._scenarios import SCENARIO, estimated_overlap
from torch_cvar.environments._trials import Trials, WatchedOptions

_UNREAD_TRIALS, _MOST_STEPS = 8, 200_000  # In the search for a scenario that makes a difference.
_PAIRS, _ACTIONS = (8, 48), 3  # The fewest and the most pairs of neighbours, and actions to try.


def check_scenarios_matter(trials: Trials, env: gym.Env[Any, Any], values: Sequence[Any]) -> None:
    """Refuse an environment whose episodes are the same in each of these scenarios."""
    asked = set[str]()
    first = trials.play(env, 0, WatchedOptions(trials.options(0), asked.add))
    if first.failed:
        return
    is_read = SCENARIO in asked
    if len(values) == 1 or not first.matches(trials.play(env, script=first.actions)):
        matters = is_read  # No comparison of episodes can tell.
    else:
        # Few scenarios may differ from the rest, so one that is read gets a long search.
        count = max(_MOST_STEPS // len(first.actions) * is_read, _UNREAD_TRIALS)
        others = 1 + np.random.default_rng(0).permutation(len(values) - 1)[:count]
        matters = any(
            not _same(trials, env, seed % _UNREAD_TRIALS, values[other])
            for seed, other in enumerate(others.tolist())
        )
    if not matters:
        raise EnvError(
            "the environment ignores its scenario, so no figure would be about the data that it "
            f"names. Each wrapper's reset() must pass its options on, and the environment's must "
            f"start the episode from options[{SCENARIO!r}]"
        )


def _same(trials: Trials, env: gym.Env[Any, Any], seed: int, scenario: Any) -> bool:
    first = trials.play(env, seed)
    options = trials.options(seed) | {SCENARIO: scenario}
    return first.matches(trials.play(env, seed, options, first.actions))


def measured_overlap(
    trials: Trials,
    env: gym.Env[Any, Any],
    values: Sequence[Any],
    limit: int | None,
    steps: float,
    harmless: int,
) -> int:
    """How many later scenarios seem to share data with each, if each step uses up at most one.

    Where that could be more than is `harmless`, it plays pairs of neighbours with one seed and a
    steady action, for about this many `steps`.
    """
    longest = max(len(trials.play(env, steady=True).actions), limit or 1)
    pairs = int(min(steps / (2 * longest), _PAIRS[1], len(values) // 2))
    for seed in range(_ACTIONS * (pairs >= _PAIRS[0] and longest - 1 > harmless)):
        played = [
            trials.play(env, seed, trials.options(seed) | {SCENARIO: values[at]}, steady=True)
            for start in np.linspace(0, len(values) - 2, pairs).astype(int).tolist()
            for at in (start, start + 1)
        ]
        longest = max(longest, *(len(each.actions) for each in played))
        returns, next_returns = np.reshape([each.total for each in played], (-1, 2)).T
        if (overlap := estimated_overlap(returns, next_returns, longest)) is not None:
            return overlap
    return longest - 1
