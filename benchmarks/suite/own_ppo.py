"""examples/ppo.py on the suite. Run this file to time it beside its risk-neutral form."""

import re
import time
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np
import torch
import tyro
from gymnasium.wrappers import vector
from torch import Tensor, nn

from tables import figure, show
from tasks import JUDGING_SEED, TASKS, Task, first_returns
from torch_cvar import Evaluation, evaluate_policy

_ROOT = Path(__file__).parents[2]
_DISCOUNT, _LAMBDA = 0.99, 0.95
_TIMED_STEPS, _TIMED_REPEATS = 60_000, 3


class Critic:
    """The usual value network with GAE, for copies that reset in the step after they end."""

    def __init__(self, inputs: int, settings: Any) -> None:
        layers = nn.Linear(inputs, 64), nn.Tanh(), nn.Linear(64, 64), nn.Tanh(), nn.Linear(64, 1)
        self._network, self._settings = nn.Sequential(*layers, nn.Flatten(-2)), settings
        self._optimizer = torch.optim.Adam(self._network.parameters(), settings.lr, fused=True)
        self._steps: list[Any] = []
        self._resetting, self._loss = torch.zeros(1, settings.copies, dtype=torch.bool), 0.0

    def record(self, *outcome: np.ndarray) -> None:
        self._steps.append(outcome)

    def scalars(self) -> dict[str, float]:
        return {"value_loss": self._loss}

    def fit_and_gae(self, observations: Tensor, last: np.ndarray) -> tuple[Tensor, Tensor]:
        rewards, terminated, truncated = torch.tensor(np.array(self._steps)).float().unbind(1)
        ended, self._steps = (terminated + truncated) > 0, []
        valid, self._resetting = ~torch.cat([self._resetting, ended[:-1]]), ended[-1:]
        with torch.no_grad():
            values = self._network(torch.cat([observations, torch.tensor(last).float()[None]]))
        advantages = rewards + _DISCOUNT * (1 - terminated) * values[1:] - values[:-1]
        for step in reversed(range(len(rewards) - 1)):
            advantages[step] += _DISCOUNT * _LAMBDA * ~ended[step] * advantages[step + 1]
        states, targets = observations[valid], (advantages + values[:-1])[valid]
        for _ in range(self._settings.epochs):
            for rows in torch.randperm(len(states)).split(self._settings.minibatch_size):
                loss = (self._network(states[rows]) - targets[rows]).square().mean()
                self._optimizer.zero_grad()
                loss.backward()
                self._optimizer.step()
        self._loss = loss.item()
        return (advantages - advantages[valid].mean()) / (advantages[valid].std() + 1e-8), valid


def example(*, risk_neutral: bool = False) -> dict[str, Any]:
    """The example's names. Its risk-neutral form comes from undoing the diff in the docs."""
    source = (_ROOT / "examples" / "ppo.py").read_text().partition("if __name__")[0]
    diff = (_ROOT / "docs" / "integrations.md").read_text().split("```diff\n")[1].split("```")[0]
    for hunk in diff.split(" ...\n") if risk_neutral else ():
        before, after = ("".join(re.findall(rf"(?m)^[{sign}](.*\n)", hunk)) for sign in "-+")
        if source.count(after) != 1:
            raise ValueError(f"the docs' diff does not fit the example at: {after}")
        source = source.replace(after, before)
    wrappers = "FlattenObservation", "NormalizeObservation", "NormalizeReward"
    names = {"__name__": __name__, "Critic": Critic} | {n: getattr(vector, n) for n in wrappers}
    exec(compile(source, "ppo.py", "exec"), names)
    return names


def _trained(names: dict[str, Any], task: Task, seed: int, steps: int, log: Any) -> Any:
    settings = names["Settings"](alpha=task.alpha, total_steps=steps, seed=seed)
    return names["train"](gym.make_vec(task.env, settings.copies, **task.kwargs), settings, log)


def with_the_wrapper(task: Task, seed: int) -> tuple[Evaluation, list[tuple[float, float]], float]:
    """Greedy play on fresh episodes, the (updates, CVaR) of training, and the steps a second."""
    curve, started = [], time.perf_counter()

    def log(update: int, figures: dict[str, float]) -> None:
        curve.extend([(update + 1.0, figures["cvar"])] if "cvar" in figures else [])

    actor, envs = _trained(example(), task, seed, task.steps, log)
    rate = task.steps / (time.perf_counter() - started)
    if not task.env.startswith(("CVaR/", "Suite/")):
        options: Any = task.alpha, task.episodes, JUDGING_SEED
        single = evaluate_policy(
            actor.greedy, lambda: envs.wrap_single(task.make()), *options, batched=True
        )
        return single, curve, rate
    # These have a fast vector form, with a copy for each episode.
    many = type(envs)(gym.make_vec(task.env, task.episodes, **task.kwargs), task.alpha, task.steps)
    many.load_state_dict(envs.state_dict())
    return Evaluation.of(first_returns(many.eval(), actor.greedy), task.alpha), curve, rate


def main(save: bool = False) -> None:
    torch.set_num_threads(1)
    forms = example(risk_neutral=True), example()
    rows = []
    for name in "betting", "cartpole", "pendulum":
        seconds = np.zeros((_TIMED_REPEATS, 2))
        for repeat, form in np.ndindex(seconds.shape):
            started = time.perf_counter()
            _trained(forms[form], TASKS[name], repeat, _TIMED_STEPS, lambda *_: None)
            seconds[repeat, form] = time.perf_counter() - started
        plain, ours = seconds.T
        times = {
            "risk-neutral PPO, seconds": figure(plain, ".1f"),
            "with the wrapper": figure(ours, ".1f"),
        }
        rows.append({"task": name} | times | {"ratio": figure(ours / plain, ".2f")})
    show("own PPO", rows, save=save)


if __name__ == "__main__":
    tyro.cli(main)
