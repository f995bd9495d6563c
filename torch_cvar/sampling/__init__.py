"""Playing whole episodes, and choosing a proposal for importance sampling."""

from torch_cvar.sampling._agent import Agent
from torch_cvar.sampling._episodes import Episodes
from torch_cvar.sampling._proposals import fit_proposal
from torch_cvar.sampling._sampler import EpisodeSampler

__all__ = ["Agent", "EpisodeSampler", "Episodes", "fit_proposal"]
