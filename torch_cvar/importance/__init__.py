"""Importance sampling: conditions and their families, tilts, proposals and likelihood ratios."""

from torch_cvar.importance._conditions import Conditioned, Conditions
from torch_cvar.importance._cross_entropy import Drawn, fitted_tilt
from torch_cvar.importance._families import declared
from torch_cvar.importance._least_variance import fit_proposal
from torch_cvar.importance._proposals import ConditionsProposal, Proposal, ProposalSettings
from torch_cvar.importance._reports import TiltReports
from torch_cvar.importance._tilts import tilt_options
from torch_cvar.importance._weights import Weights

__all__ = [
    "Conditioned",
    "Conditions",
    "ConditionsProposal",
    "Drawn",
    "Proposal",
    "ProposalSettings",
    "TiltReports",
    "Weights",
    "declared",
    "fit_proposal",
    "fitted_tilt",
    "tilt_options",
]
