"""What importance sampling of conditions saves, in training and in evaluation, on harbour.py."""

import tempfile
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
import tyro
from harbour import ALPHA, CONDITIONS, Harbour, exact_cvar, optimum, risk_neutral_cvar
from suite.tables import Row, figure, show
from torch.distributions import Bernoulli, LogNormal

from torch_cvar import CVaRWarning, EpisodeSampler, evaluate, train

_UNJUDGED = {"eval_every": 10**9, "eval_episodes": 1, "final_episodes": 1, "quiet": True}
_UNJUDGED["choice_steps"] = 0
_IDLE = {"surge": Bernoulli(0.0005), "demand": LogNormal(3, 0.5)}


class Becalmed(Harbour):
    """Its conditions change nothing, and it has a storm of its own in one episode of ten."""

    def reset(self, *, seed: int | None = None, options: Any = None) -> Any:
        if "prices" not in options:
            self.unused = options["surge"], options["demand"]
            random = np.random.default_rng([seed, 1])
            options = {"storm": random.random() < 0.1, "day": random.integers(6)}
        return super().reset(seed=seed, options=options)


def trained(env: Any, steps: int, seed: int, weighted: bool, **options: Any) -> Any:
    with tempfile.TemporaryDirectory() as folder:
        settings = {"alpha": ALPHA, "conditions": CONDITIONS, "max_env_steps": steps} | options
        run = train(
            env, seed=seed, importance_sampling=weighted, run_dir=folder, **_UNJUDGED | settings
        )
    return run


def race(weighted: bool, budgets: tuple[int, ...], seeds: tuple[int, ...]) -> Iterator[Row]:
    """Each budget is a run of its own, since the step size falls over a run."""
    worst, best = risk_neutral_cvar(), optimum()
    for steps in budgets:
        runs = [trained(Harbour, steps, seed, weighted) for seed in seeds]
        shares = [(exact_cvar(run.load_policy()) - worst) / (best - worst) for run in runs]
        yield {
            "sampling, steps": f"{'weighted' if weighted else 'plain'}, {steps:,}",
            "seconds": figure(np.median([run.summary["seconds"] for run in runs]), ".1f"),
            "share of the gain": figure(shares, ".0%"),
        }
        if min(shares) >= 0.8:
            return


def evaluation(seeds: tuple[int, ...], plain: int, weighted: int) -> None:
    """Of a policy that is trained for the mean."""
    policy = trained(Harbour, 20_000, 0, False, objective="mean").load_policy()
    with EpisodeSampler(Harbour, policy, conditions=CONDITIONS) as sampler:
        print(f"The exact CVaR is {exact_cvar(policy):.1f}")
        for count, weigh in (plain, False), (weighted, True):
            for seed in seeds:
                options = {"seed": seed, "greedy": True, "importance_sampling": weigh}
                low, high = evaluate(sampler, count, ALPHA, **options).cvar_interval
                print(f"{count:,} episodes, weighted {weigh}: ({low:.1f}, {high:.1f})", flush=True)


def idle(seeds: tuple[int, ...], steps: int = 50_000) -> None:
    for weighted in False, True:
        runs = [trained(Becalmed, steps, s, weighted, alpha=0.1, conditions=_IDLE) for s in seeds]
        plain = {"greedy": True, "importance_sampling": False}
        cvars = ", ".join(f"{run.evaluate(2000, **plain).cvar:.1f}" for run in runs)
        seconds = np.median([run.summary["seconds"] for run in runs])
        print(f"Idle conditions, weighted {weighted}: {seconds:.1f} s, CVaRs {cvars}", flush=True)


def main(
    seeds: tuple[int, ...] = (0, 1, 2),
    weighted: tuple[int, ...] = (5000, 10_000, 20_000, 40_000, 80_000),
    plain: tuple[int, ...] = (400_000,),
    save: bool = False,
) -> None:
    torch.set_num_threads(1)
    warnings.simplefilter("ignore", CVaRWarning)
    print(f"The risk-neutral CVaR is {risk_neutral_cvar():.1f}, and the optimum {optimum():.2f}")
    show("harbour", [*race(True, weighted, seeds), *race(False, plain, seeds)], save=save)
    evaluation(seeds, 50_000, 1000)
    idle(seeds)


if __name__ == "__main__":
    tyro.cli(main)
