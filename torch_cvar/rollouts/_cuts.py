"""Where episodes that do not end by themselves are ended, or refused."""

from contextlib import suppress

import numpy as np

from torch_cvar._errors import EnvError
from torch_cvar.environments import Environments, seeded
from torch_cvar.policies import Decision
from torch_cvar.rollouts._collector import collect, copies_of

LONGEST_EPISODE = 100_000  # Unless the user gives a limit, or the environment declares a long one.
_USUAL_LENGTH = 1000  # Of an episode whose limit is not known.


class Cuts:
    """
    Attributes:
        step: No episode is longer.
        ours: Whether an episode that ends there is cut short, as against at its own time limit.
        refuses: Whether an episode that gets there is an error, as nobody asked for a cut.
        horizon: How long an episode is expected to be, at most.
    """

    def __init__(self, envs: Environments, max_steps: int | None) -> None:
        # A native vector environment lacks the TimeLimit of the single one, so we apply it.
        applied = envs.applied_limit
        default = envs.default_cut and max([envs.default_cut, *envs.limits])
        cut = min(filter(None, (max_steps, applied)), default=default)
        self.step = cut or max([LONGEST_EPISODE, *(2 * limit for limit in envs.limits)])
        self.ours, self.refuses = self.step != applied, cut is None
        self.horizon = min(self.step, envs.time_limit or cut or _USUAL_LENGTH)

    def reached(self, episode: str = "an episode") -> None:
        """Call it when an episode has not ended by `step`."""
        if self.refuses:
            raise EnvError(
                f"{episode} had not ended after {self.step:,} steps, and the CVaR is that of whole "
                "episodes. Give --max-steps (max_steps= in Python) to say where to cut them, or "
                "end them in the environment"
            )


def check_episodes_end(envs: Environments, max_steps: int | None) -> None:
    """Before training, try an environment that has no limit with random actions."""
    cuts, random, cut = Cuts(envs, max_steps), np.random.default_rng(0), False
    if not cuts.refuses or envs.limits or envs.trial_ended:
        return
    copies = copies_of(envs.trial_reader(), 1, 0, cuts.step, once=True)
    with envs.statistics.frozen(), seeded(0), suppress(Exception):  # Real play reports any error.
        copies.restart()
        for step in collect(
            copies, lambda seen: Decision(envs.actions.any_legal(random, seen.masks))
        ):
            cut = step.outcome.cut[0]
    if cut:
        cuts.reached("a trial episode with random actions")
