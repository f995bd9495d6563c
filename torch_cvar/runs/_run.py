"""Reading a run folder."""

import os
from dataclasses import asdict
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from torch_cvar.evaluation import Evaluation, evaluate
from torch_cvar.interface import EnvSource
from torch_cvar.runs import _folder
from torch_cvar.runs._errors import OptionError, RunError
from torch_cvar.runs._models import make_policy, make_sampler
from torch_cvar.sampling import EpisodeSampler


def available_threads(threads: int | None) -> int:
    if threads is not None:
        if threads < 1:
            raise OptionError(f"--threads must be positive, got {threads}")
        return threads
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return max(1, (cores or 1) // int(os.environ.get("LOCAL_WORLD_SIZE", 1)))


class Run:
    """A run folder, as of its last checkpoint. The run may be unfinished, or still going.

    If its policy or environment was passed from Python, pass them again as `policy` and `env`.

    Attributes:
        directory: The folder.
        config: Every option, by name.
        iterations: The updates made, the warm start's included.
        env_steps: The steps that training took. Evaluations do not count.
        history: Each TensorBoard scalar, as rows of (iteration, value).
        summary: The closing evaluation, or None if the run has not finished.
    """

    def __init__(self, directory: str | os.PathLike[str]) -> None:
        self.directory = Path(directory)
        self._config = _folder.read_config(self.directory)
        self._checkpoint = _folder.read_checkpoint(self.directory)
        self.config: dict[str, Any] = asdict(self._config)
        self.iterations: int = self._checkpoint["iteration"]
        self.env_steps: int = self._checkpoint["env_steps"]
        self.history: dict[str, Tensor] = self._checkpoint["history"]
        summary = self.directory / _folder.SUMMARY
        self.summary = _folder.read_json(summary) if summary.exists() else None

    def __repr__(self) -> str:
        return f"Run({str(self.directory)!r})"

    def load_policy(self, policy: nn.Module | None = None) -> nn.Module:
        """The trained policy, on the CPU."""
        with torch.random.fork_rng(devices=[]):
            loaded = make_policy(self._config, self._checkpoint["shapes"], policy)
        try:
            loaded.load_state_dict(self._checkpoint["policy"])
        except RuntimeError as error:
            reason = " ".join(str(error).split())
            raise RunError(f"the checkpoint does not fit the policy: {reason}") from error
        return loaded

    def sampler(
        self,
        *,
        env: EnvSource | None = None,
        policy: nn.Module | None = None,
        threads: int | None = None,
    ) -> EpisodeSampler:
        """A sampler of the trained policy, in the run's environment or in `env`."""
        return make_sampler(self._config, env, self.load_policy(policy), available_threads(threads))

    def evaluate(
        self,
        episodes: int | None = None,
        alpha: float | None = None,
        *,
        seed: int = 0,
        greedy: bool = False,
        env: EnvSource | None = None,
        policy: nn.Module | None = None,
        threads: int | None = None,
    ) -> Evaluation:
        """Judge the policy on episodes that training never saw, whatever the seed.

        `episodes` and `alpha` default to those of the run's closing evaluation.
        """
        episodes = self._config.final_episodes if episodes is None else episodes
        alpha = self._config.alpha if alpha is None else alpha
        with self.sampler(env=env, policy=policy, threads=threads) as sampler:
            return evaluate(sampler, episodes, alpha, seed=seed, greedy=greedy)


def load_policy(run_dir: str | os.PathLike[str], policy: nn.Module | None = None) -> nn.Module:
    """A run's trained policy. If it was your own module, pass one of the same shape to fill."""
    return Run(run_dir).load_policy(policy)
