"""The one loop that steps environments, for whole episodes and for streams alike."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

from torch_cvar.environments import CostReader, SingleEnvsReader, VectorReader
from torch_cvar.policies import Decision, EpisodeState, Memory, PolicyInputs
from torch_cvar.rollouts._copies import Copies, Outcome
from torch_cvar.rollouts._single_copies import SingleCopies
from torch_cvar.rollouts._vector_copies import VectorCopies
from torch_cvar.rollouts._weights import Weights

Act = Callable[[PolicyInputs], Decision]


class Step(NamedTuple):
    inputs: PolicyInputs
    decision: Decision
    outcome: Outcome

    def finished(self) -> EpisodeState:
        """The last state of each episode that it ended."""
        rewards, ended, *_, costs = self.outcome
        return self.inputs.state[ended].after(
            rewards[ended], 1, None if costs is None else costs[ended]
        )


def copies_of(
    reader: SingleEnvsReader | VectorReader,
    count: int,
    seed: int,
    limit: int,
    weights: Weights | None = None,
    costs: CostReader | None = None,
    *,
    once: bool = False,
    memory: Memory | None = None,
) -> Copies:
    """The reader's first `count` copies. Call `restart` before they play."""
    settings = count, seed, limit, weights, once, costs or CostReader(), memory
    if isinstance(reader, SingleEnvsReader):
        return SingleCopies(reader, *settings)
    return VectorCopies(reader, *settings)


def collect(copies: Copies, act: Act) -> Iterator[Step]:
    """It ends only for copies that were made with `once`, when each has played its episode."""
    while len(copies.live):
        decision = act(inputs := copies.inputs())
        yield Step(inputs, decision, copies.step(decision.actions))
