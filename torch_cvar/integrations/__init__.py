"""CVaR objectives for other code. `sb3`, `torchrl` and `trl` each need the extra of their name."""
