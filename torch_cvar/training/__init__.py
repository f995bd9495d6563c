"""Training runs: one call to make one, and one class to read it."""

from torch_cvar.training._errors import RunError
from torch_cvar.training._run import Run, load_policy
from torch_cvar.training._train import train

__all__ = ["Run", "RunError", "load_policy", "train"]
