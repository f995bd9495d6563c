"""Estimates with intervals, from fresh episodes."""

from torch_cvar.evaluation._estimates import Evaluation, evaluate

__all__ = ["Evaluation", "evaluate"]
