"""The evaluations during training, which draw the curves and decide which policies are kept."""

import math
from collections.abc import Sequence

from torch_cvar.evaluation import Evaluation
from torch_cvar.risk import unwarned
from torch_cvar.runs.training._budget import (
    PERIODIC_SHARE,
    is_limited,
    tail_episodes,
    training_amount,
)
from torch_cvar.runs.training._contenders import Contender, with_scores
from torch_cvar.runs.training._judge import Judge
from torch_cvar.runs.training._session import Session

_CHECKPOINTS = 10  # Evenly spaced ones, in a run.
_MARGIN = 0.9  # Of the steps that an evaluation may take, since episodes vary in length.


def is_due(session: Session, progress_before: float) -> bool:
    """Whether to evaluate the policy or keep it, after the iteration that has just ended."""
    config = session.config
    if config.eval_every is None:
        before, now = (int(_CHECKPOINTS * each) for each in (progress_before, session.progress))
        return session.finished or before < now
    return session.finished or (session.iteration - config.warm_start) % config.eval_every == 0


def validate(session: Session) -> dict[str, Evaluation]:
    """Greedy and sampled play on episodes that training never sees, if the steps allow it."""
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
    usage["periodic"] = usage.get("periodic", 0) + judge.steps
    if not session.finished:
        usage["periodic"] += session.take_restoring_steps()
    session.keep(with_scores(snapshot, session.config, results))
    return results if len(results) == len(both) else {}


def _sizes(session: Session, judge: Judge, both: Sequence[Contender]) -> tuple[list[int], float]:
    """The episodes for each way of playing, if any, and the most steps that they may take."""
    config, spent = session.config, session.usage.get("periodic", 0)
    if not is_limited(config, "eval"):
        return [judge.given_count("eval", each) for each in both], math.inf
    count = judge.count_within(_MARGIN * (PERIODIC_SHARE * session.env_steps - spent), *both)
    if config.eval_every is not None:
        return [max(count, tail_episodes(config))] * 2, math.inf
    planned = max(training_amount(config).in_steps(session.mean_length), session.env_steps)
    # Steps that are too few for a tail are saved for the next time.
    return [count] * 2 * (count >= tail_episodes(config)), PERIODIC_SHARE * planned - spent
