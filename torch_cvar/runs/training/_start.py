"""Starting from what the user has: imitating a rule, and measuring it or a run's policy."""

from collections.abc import Callable
from functools import partial
from typing import Any

from torch import nn

from torch_cvar._errors import OptionError
from torch_cvar.algorithms import Imitation, Purpose, seed_for, setup_of
from torch_cvar.environments import StepMeter
from torch_cvar.policies.outside import plays_alone
from torch_cvar.rollouts import EpisodeSampler
from torch_cvar.runs.training._baseline import play_baseline
from torch_cvar.runs.training._display import Display
from torch_cvar.runs.training._progress import steps_left
from torch_cvar.runs.training._session import Session


def begin(
    session: Session, rule: nn.Module | None, display: Display, save: Callable[[], None]
) -> None:
    """The baseline plays the closing episodes now, so that a resumed run does not need the rule.

    `save` is called after each part.
    """
    sampler, alone, checks = None, False, StepMeter()
    if rule is not None:
        # A native vector environment may draw other episodes than the single one of a function.
        alone = plays_alone(rule) and session.sampler.envs.native
        with checks:
            sampler = session.sampler_for(rule, single=alone)
        if session.awaits_imitation:
            display.phase("imitating the rule", steps_left(session))
            _imitate(session, sampler, display)
            save()
    display.phase("evaluating the start", steps_left(session), evaluating=True)
    play_baseline(session, sampler, alone=alone, checks=checks.steps)
    save()


def _imitate(session: Session, rule: EpisodeSampler, display: Display) -> None:
    config, policy = session.config, session.policy
    if rule.envs.encoder.rearranged or session.sampler.envs.statistics.state_dict():
        raise OptionError(
            "the rule of --init-from would see other observations than the new policy. Give it the "
            "spaces that it was made for, and no NormalizeObservation: the policy scales its inputs"
        )

    def learn() -> tuple[int, float | None, dict[str, Any], dict[str, Any]]:
        imitation = Imitation(
            policy, rule, seed_for(config.seed, Purpose.IMITATION), display.show_fit
        )
        scale = partial(setup_of(config.algorithm).fit_scaling, config, policy, envs=rule.envs)
        steps, snapshot = imitation.learn(config.imitation_steps or 0, scale), session.snapshot()
        if config.iterations != 0:
            imitation.soften()
        return steps, imitation.mean_length, snapshot, policy.state_dict()

    session.start_from_imitation(*session.ranks.from_first(learn))
