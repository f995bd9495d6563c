"""The capped objective for any PPO loop, as a wrapper of its vector environment."""

from torch_cvar.integrations.vector._wrapper import CVaRVectorWrapper

__all__ = ["CVaRVectorWrapper"]
