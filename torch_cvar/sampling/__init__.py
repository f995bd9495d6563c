"""Playing whole episodes, and choosing a proposal for importance sampling."""

from torch_cvar.sampling._agent import Agent
from torch_cvar.sampling._autograd import evaluating, trainable
from torch_cvar.sampling._episodes import Episodes
from torch_cvar.sampling._gymnasium import DEFAULT_MAX_STEPS, seeded
from torch_cvar.sampling._proposals import fit_proposal
from torch_cvar.sampling._request import Played, Request, derived_seed
from torch_cvar.sampling._sampler import EpisodeSampler
from torch_cvar.sampling._steps import Transitions

__all__ = [
    "DEFAULT_MAX_STEPS",
    "Agent",
    "EpisodeSampler",
    "Episodes",
    "Played",
    "Request",
    "Transitions",
    "derived_seed",
    "evaluating",
    "fit_proposal",
    "seeded",
    "trainable",
]
