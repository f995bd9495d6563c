"""Collecting steps, as whole episodes or as a stream, with any importance sampling."""

from torch_cvar.rollouts._collector import Act, Step
from torch_cvar.rollouts._cuts import LONGEST_EPISODE, check_episodes_end
from torch_cvar.rollouts._episodes import Episodes
from torch_cvar.rollouts._gymnasium import GymnasiumPlayer, block_seeds
from torch_cvar.rollouts._least_variance import fit_proposal
from torch_cvar.rollouts._proposals import ConditionsProposal, Proposal, ProposalSettings
from torch_cvar.rollouts._request import Request, TracedStep, whole_number
from torch_cvar.rollouts._rollout import Rollout
from torch_cvar.rollouts._sampler import EpisodeSampler
from torch_cvar.rollouts._stream import Stream
