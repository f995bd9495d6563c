"""Stable-Baselines3's PPO, maximising the CVaR."""

from torch_cvar.integrations._extras import require as _require

_require("stable_baselines3", "sb3", "stable-baselines3")

from torch_cvar.integrations.sb3._features import StandardizedFeatures  # noqa: E402
from torch_cvar.integrations.sb3._ppo import CVaRPPO  # noqa: E402

__all__ = ["CVaRPPO", "StandardizedFeatures"]
