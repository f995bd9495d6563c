"""The one loop that steps environments, for whole episodes and for streams alike."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

from torch_cvar.environments import SingleEnvsReader, VectorReader
from torch_cvar.policies import Decision, PolicyInputs
from torch_cvar.rollouts._copies import Copies, Outcome
from torch_cvar.rollouts._single_copies import SingleCopies
from torch_cvar.rollouts._vector_copies import VectorCopies
from torch_cvar.rollouts._weights import Weights

Act = Callable[[PolicyInputs], Decision]


class Step(NamedTuple):
    inputs: PolicyInputs
    decision: Decision
    outcome: Outcome


def copies_of(
    reader: SingleEnvsReader | VectorReader,
    count: int,
    seed: int,
    limit: int,
    weights: Weights | None = None,
    *,
    once: bool = False,
) -> Copies:
    """The reader's first `count` copies. Call `restart` before they play."""
    settings = count, seed, limit, weights, once
    if isinstance(reader, SingleEnvsReader):
        return SingleCopies(reader, *settings)
    return VectorCopies(reader, *settings)


def collect(copies: Copies, act: Act) -> Iterator[Step]:
    """It ends only for copies that were made with `once`, when each has played its episode."""
    while len(copies.live):
        decision = act(inputs := copies.inputs())
        yield Step(inputs, decision, copies.step(decision.actions))
