"""Playing whole episodes or a stream of steps."""

from torch_cvar.importance import fit_proposal
from torch_cvar.sampling._acting import CompiledPolicy, InputScaling, as_network, context_of
from torch_cvar.sampling._agent import Agent
from torch_cvar.sampling._autograd import evaluating, like_policy, trainable
from torch_cvar.sampling._cuts import LONGEST_EPISODE, check_episodes_end
from torch_cvar.sampling._episodes import Episodes
from torch_cvar.sampling._outside import OutsidePolicy, Situation
from torch_cvar.sampling._request import Played, Request, whole_number
from torch_cvar.sampling._sampler import EpisodeSampler
from torch_cvar.sampling._seeds import block_seeds
from torch_cvar.sampling._steps import Transitions
from torch_cvar.sampling._stream import Experience, Rollout, Stream

__all__ = [
    "LONGEST_EPISODE",
    "Agent",
    "CompiledPolicy",
    "EpisodeSampler",
    "Episodes",
    "Experience",
    "InputScaling",
    "OutsidePolicy",
    "Played",
    "Request",
    "Rollout",
    "Situation",
    "Stream",
    "Transitions",
    "as_network",
    "block_seeds",
    "check_episodes_end",
    "context_of",
    "evaluating",
    "fit_proposal",
    "like_policy",
    "trainable",
    "whole_number",
]
