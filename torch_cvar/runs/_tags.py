"""The names under which a run's history and its TensorBoard log keep the evaluations."""


def evaluation_tags(play: str, figure: str) -> tuple[str, str, str]:
    """The tags of a periodic evaluation's figure, and of its interval's two ends.

    `play` is "greedy" or "sampled", or "training" for greedy play of the training scenarios.
    """
    group, prefix = ("evaluation", "") if play == "sampled" else (play, f"{play}_")
    interval = f"interval/{prefix}{figure}"
    return f"{group}/{figure}", f"{interval}_low", f"{interval}_high"


def cost_tags(play: str, name: str) -> tuple[str, str, str]:
    """The same, for a cost's CVaR."""
    return evaluation_tags(play, f"cost/{name}")
