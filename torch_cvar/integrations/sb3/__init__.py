"""Stable-Baselines3's PPO, maximising the CVaR."""

# ruff: noqa: E402
from torch_cvar.integrations._extras import require as _require

_require("stable_baselines3", "sb3", "stable-baselines3")

from torch_cvar.integrations.sb3._callback import CVaREvalCallback
from torch_cvar.integrations.sb3._features import StandardizedFeatures
from torch_cvar.integrations.sb3._policies import (
    ScaledCnnPolicy as ScaledCnnPolicy,
    ScaledMultiInputPolicy as ScaledMultiInputPolicy,
    ScaledPolicy as ScaledPolicy,
)
from torch_cvar.integrations.sb3._ppo import CVaRPPO

__all__ = ["CVaREvalCallback", "CVaRPPO", "StandardizedFeatures"]
