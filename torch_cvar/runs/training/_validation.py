"""The evaluations during training, which draw the curves and decide which policies are kept."""

import math
from collections.abc import Sequence

from torch_cvar.evaluation import Evaluation
from torch_cvar.risk import unwarned
from torch_cvar.runs.training._budget import (
    is_limited,
    periodic_share,
    tail_episodes,
    training_amount,
)
from torch_cvar.runs.training._contenders import Contender, with_scores
from torch_cvar.runs.training._judge import Judge
from torch_cvar.runs.training._session import Session

_CHECKPOINTS = 10  # Evenly spaced ones, in a run.
_EARLY = 1 / 80, 1 / 40, 1 / 20  # Shares of a run with scenarios, which may soon overfit.
_CURVES = 3  # With scenarios: greedy and sampled play, and the training part.
_MARGIN = 0.9  # Of the steps that an evaluation may take, since episodes vary in length.


def _checkpoints_by(progress: float, session: Session) -> int:
    early = _EARLY if session.scenarios else ()
    return int(_CHECKPOINTS * progress) + sum(progress >= share for share in early)


def is_due(session: Session, progress_before: float) -> bool:
    """Whether to evaluate the policy or keep it, after the iteration that has just ended."""
    config = session.config
    if config.eval_every is None:
        before, now = (_checkpoints_by(x, session) for x in (progress_before, session.progress))
        return session.finished or before < now
    return session.finished or (session.iteration - config.warm_start) % config.eval_every == 0


def validate(session: Session) -> dict[str, Evaluation]:
    """Greedy and sampled play on episodes that training never sees, if the steps allow it.

    With scenarios, greedy play of as many "training" ones follows.
    """
    snapshot, judge, usage = session.snapshot(), Judge(session), session.usage
    both = Contender(snapshot, greedy=False), Contender(snapshot)
    seed, results = session.learner.validation_seed(session.iteration), {}
    counts, most = _sizes(session, judge, both)
    for contender, count in zip(both, counts, strict=False):
        with unwarned():  # The closing evaluation warns of the policy that matters.
            result = judge.evaluate_within(most - judge.steps, contender, count, seed)
        if result is not None:
            results[contender.play] = result
            usage[f"{contender.play}_length"] = judge.length(contender)
    session.keep(with_scores(snapshot, session.config, results))
    complete, seen = len(results) == len(both), Judge(session, part="training")
    if complete and seen.positions:
        count = min(results["greedy"].episodes, len(seen.positions))
        with unwarned():
            result = seen.evaluate_within(most - judge.steps, both[1], count, seed)
        results |= {"training": result} if result else {}
    usage["periodic"] = usage.get("periodic", 0) + judge.steps + seen.steps
    if not session.finished:
        usage["periodic"] += session.take_restoring_steps()
    return results if complete else {}


def curve_episodes(session: Session, judge: Judge, contender: Contender) -> int:
    """How many validation scenarios each point of the curves plays, where the steps allow it.

    It is settled once, since another number would take other scenarios, and make a curve jump.
    """
    config, usage = session.config, session.usage
    if not is_limited(config, "eval"):
        return judge.given_count("eval", contender)
    if "curve_episodes" not in usage:
        steps = periodic_share(config) * training_amount(config).in_steps(session.mean_length)
        count = judge.count_within(
            _MARGIN * steps / _checkpoints_by(1, session) / _CURVES, contender
        )
        usage["curve_episodes"] = min(max(count, tail_episodes(config)), len(judge.positions or ()))
    return int(usage["curve_episodes"])


def _sizes(session: Session, judge: Judge, both: Sequence[Contender]) -> tuple[list[int], float]:
    """The episodes for each way of playing, if any, and the most steps that they may take."""
    config, spent = session.config, session.usage.get("periodic", 0)
    if not is_limited(config, "eval"):
        return [judge.given_count("eval", each) for each in both], math.inf
    planned = max(training_amount(config).in_steps(session.mean_length), session.env_steps)
    share, earned, fewest = periodic_share(config), float(session.env_steps), tail_episodes(config)
    if judge.positions:
        done = 1 if session.finished else session.progress
        earned = planned * _checkpoints_by(done, session) / _checkpoints_by(1, session)
        both, fewest = [*both, both[1]], min(fewest, len(judge.positions))
    count = judge.count_within(_MARGIN * (share * earned - spent), *both)
    if judge.positions:
        count = min(count, curve_episodes(session, judge, both[1]))
    if config.eval_every is not None:
        return [max(count, fewest)] * 2, math.inf
    # Steps that are too few for a tail are saved for the next time.
    return [count] * 2 * (count >= fewest), share * planned - spent
