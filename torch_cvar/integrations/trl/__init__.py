"""TRL's GRPO, for a language model's worst answers."""

# ruff: noqa: E402
from torch_cvar.integrations._extras import require as _require

_require("trl", "trl", "trl")

from torch_cvar.integrations.trl._trainer import CVaRGRPOTrainer

__all__ = ["CVaRGRPOTrainer"]
