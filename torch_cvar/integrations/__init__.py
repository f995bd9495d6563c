"""CVaR objectives for other libraries: `sb3` and `torchrl`. Each needs the extra of its name."""
