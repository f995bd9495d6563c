"""The paper's method."""

from torch_cvar.algorithms.gcvar._learner import GCVaR, GCVaRSettings

__all__ = ["GCVaR", "GCVaRSettings"]
