"""The capped objective, and PPO over it. docs/algorithms.md explains the method."""
