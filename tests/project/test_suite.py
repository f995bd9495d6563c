"""The benchmark's tasks, against enumeration, simulation and published optima."""

import json
import runpy
import sys
from itertools import product

import gymnasium as gym
import numpy as np
import pytest

from runs import ROOT
from torch_cvar import Evaluation

sys.path.append(str(SUITE := ROOT / "benchmarks" / "suite"))
sys.path.append(str(SUITE.parent))
import levee

import generated
import hidden
import models
import own_ppo
import tables
from problems import END, Problem
from report import interquartile_mean
from results import LAST_POLICY, Job, trained_run
from tasks import TASKS, generated_names, task_named


def test_the_optimum_uses_the_budget():
    """A coin pays 0 or 4. Then a sure 1, or a coin of 0 or 6, for the unlucky to toss."""
    model = [[(0.5, 1, [0, 4])] * 2, [(1, END, 1), (0.5, END, [0, 6])]]
    problem = Problem.of(lambda state, action: model[state][action], [1, 0], 2, 2, (-9, 12, 1))
    # The worst half of (0, 6, 5, 5). Always tossing, which has the best mean, gives 2.
    assert problem.references(0.5) == pytest.approx((2, 2.5))


@pytest.mark.parametrize("seed", range(5))
def test_the_optimum_is_the_best_of_all_policies_with_memory(seed):
    random = np.random.default_rng(seed)
    chances, rewards = random.dirichlet([1, 1], (2, 2)), random.integers(-5, 6, (2, 2, 2))

    def outcomes(state, action):
        return chances[state, action], [0, 1], rewards[state, action]

    def cvar(first, *second):
        paths = [
            (
                rewards[0, first, a] + rewards[a, second[a], b],
                chances[0, first, a] * chances[a, second[a], b],
            )
            for a, b in product(range(2), repeat=2)
        ]
        returns, masses = np.transpose(sorted(paths))
        return returns @ np.diff(np.minimum(masses.cumsum(), 0.4), prepend=0) / 0.4

    best = max(cvar(*plan) for plan in product(range(2), repeat=3))
    assert Problem.of(outcomes, [1, 0], 2, 2, (-15, 15, 1)).cvar(0.4) == pytest.approx(best)


def played(task, act, episodes=4000):
    envs = gym.make_vec(task.env, episodes, **task.kwargs)
    (seen, _), returns, going, step = envs.reset(seed=0), 0, np.ones(episodes, bool), 0
    while going.any():
        seen, rewards, terminated, truncated, _ = envs.step(act(seen, step))
        returns, going, step = (
            returns + going * rewards,
            going & ~(terminated | truncated),
            step + 1,
        )
    return Evaluation.of(returns, task.alpha)


def assert_near(result, cvar):
    assert abs(result.cvar - cvar) <= np.ptp(result.cvar_interval) + 1e-6 * abs(cvar)


def table_of(name):
    if name in TASKS:
        return {"ridge": models.ridge, "luck": models.push_your_luck}.get(
            name, models.resource_gathering
        )()
    return generated.instance(*task_named(name).kwargs.values()).table


@pytest.mark.parametrize(
    "name", ["ridge", "luck", "gathering", *generated_names(1, generated.TUNING_SEEDS)]
)
def test_a_tables_best_mean_policy_plays_as_it_was_solved(name):
    task, table = task_named(name), table_of(name)
    policy = table.problem.best_mean_policy()[0]

    def act(seen, step):
        if table.features is not None:
            rows, index = np.unique(seen, axis=0, return_inverse=True)
            seen = (rows[:, None] == np.float32(table.features)).all(2).argmax(1)[index]
        actions = policy[step, seen]
        return actions[:, None] / (table.problem.actions - 1) if table.continuous else actions

    bold, optimum = task.solve(task)
    assert_near(played(task, act), bold)
    assert optimum > bold


@pytest.mark.parametrize(
    ("name", "model", "rule", "act"),
    [
        ("reserve", models.reserve, lambda state: state >= 28, lambda seen: 1 * (seen[:, 0] > 0.7)),
        ("trading", models.trading, lambda state: 11, lambda seen: np.full(len(seen), 11)),
        ("fishing", models.fishing, lambda state: 20, lambda seen: np.maximum(seen + 0.5, 0) - 1),
    ],
)
def test_a_fixed_rule_has_the_same_cvar_on_the_grid_as_in_the_environment(name, model, rule, act):
    problem, task = model(), TASKS[name]
    policy = rule(np.arange(len(problem.starts))) + np.zeros(
        (problem.horizon, len(problem.starts)), int
    )
    assert_near(played(task, lambda seen, _: act(seen)), problem.cvar(task.alpha, policy))


def test_generated_tasks_are_fixed_by_their_seeds_and_keep_the_two_ranges_apart():
    assert not set(generated.TUNING_SEEDS) & set(generated.REPORTING_SEEDS)
    first, again = (generated.instance.__wrapped__("hazards", 3) for _ in range(2))
    assert np.array_equal(first.table.problem.rewards, again.table.problem.rewards)
    assert generated.references("stakes", 1001) is None  # Staking nothing is its best policy.


def test_the_told_belief_is_the_chance_of_stress():
    games, every = hidden.RegimeGames(4000, hidden.instance(0), told=True), np.arange(4000)
    games.seed(every, every.tolist())
    games.start(every, {})
    for _ in range(30):
        games.play(every, every % 2)
    beliefs, stressed = games.observe()[0][:, 0], games._states[:, 0]
    assert beliefs.std() > 0.15
    for part in np.array_split(beliefs.argsort(), 5):
        assert stressed[part].mean() == pytest.approx(beliefs[part].mean(), abs=0.04)


@pytest.mark.filterwarnings("ignore::torch_cvar.CVaRWarning")
def test_a_grids_rare_cells_do_not_pass_for_a_hidden_state(tmp_path):
    task = task_named("hazards-0")
    options = LAST_POLICY | {"memory": True, "callback": lambda x: x["iteration"] == 30}
    run = trained_run(task, "cvar", 101, tmp_path, options)
    assert not run.history["update/memory"][:, 1].any()


def test_the_interquartile_mean_drops_a_quarter_at_each_end():
    centre, low, high = interquartile_mean([np.array([-9.0, 1, 2, 3]), np.array([4.0, 5, 6, 99])])
    assert low < centre == 3.5 < high


@pytest.mark.parametrize("level", [0, 5, 9, 12])
def test_a_levees_cvar_has_the_closed_form_of_an_exponential_flood(level):
    var = -np.log(levee.ALPHA)  # Of the flood. Past any height, it rises by 1 more on average.
    over = var + 1 - level if level < var else np.exp(var - level)
    assert levee.SITES["exponential"].cvar([level]) == pytest.approx(-level - 20 * over, rel=1e-3)


def test_the_docs_diff_leads_back_to_a_risk_neutral_ppo():
    """On a gamble with the better mean and the worse tail, only that form takes it."""
    for risk_neutral in True, False:
        names = own_ppo.example(risk_neutral=risk_neutral)
        settings = names["Settings"](total_steps=20_000, rollout_steps=32, epochs=2, lr=3e-3)
        actor, envs = names["train"](gym.make_vec("toy_envs:Gamble-v0", 16), settings)
        assert actor.greedy(envs.reset()[0].astype(np.float32)).tolist() == [risk_neutral] * 16


def test_each_ablation_changes_something_that_exists():
    for part in runpy.run_path(str(SUITE / "ablations.py"))["PARTS"].values():
        assert all(getattr(part.owner, name) != value for name, value in part.removal.items())


def test_an_ablations_loss_has_the_interval_of_its_paired_seeds(tmp_path, capsys):
    for part, cvars in ("nothing", [11, 22, 33]), ("novelty", [10, 20, 30]):
        (folder := tmp_path / f"without-{part}" / "defaults").mkdir(parents=True)
        for seed, cvar in enumerate(cvars):
            result = json.dumps({"cvar": cvar, "margin": 0})
            (folder / f"car_0.1_300000_cvar_{seed}.json").write_text(result)
    main = runpy.run_path(str(SUITE / "ablations.py"))["main"]
    main(parts=("novelty",), seeds=(0, 1, 2), processes=1, run_dir=tmp_path)
    # The losses are 1, 2 and 3. Student's t is 4.303, over the root of 3.
    row = "| **22** (11 to 33) | **20** (10 to 30) | **2** (-0.4841, 4.484) |"
    assert row in capsys.readouterr().out


def test_an_ablation_on_a_family_averages_each_seeds_shares(tmp_path, capsys):
    ablations = runpy.run_path(str(SUITE / "ablations.py"))
    for index, name in enumerate(ablations["_names"]("stopping")):
        bold, best = generated.references("stopping", int(name.partition("-")[2]))
        # Without the part, seed 1 gets nothing on every fourth instance.
        for part, shares in ("nothing", [1, 0.8]), ("guide", [0.9, 0.8 * bool(index % 4)]):
            (folder := tmp_path / f"without-{part}" / "defaults").mkdir(parents=True, exist_ok=True)
            for seed, share in enumerate(shares):
                result = json.dumps({"cvar": bold + share * (best - bold), "margin": 0})
                (folder / f"{Job(name, 'cvar', seed).key}.json").write_text(result)
    ablations["main"](("stopping",), ("guide",), (0, 1), processes=1, run_dir=tmp_path)
    row = "stopping | 2 | **90%** (80% to 100%) | **75%** (60% to 90%) | **15%** ("
    assert row in capsys.readouterr().out


def test_the_command_takes_overrides_and_resumes(tmp_path, capsys):
    main = runpy.run_path(str(SUITE / "__main__.py"))["main"]
    options = {"seeds": (0,), "set": ("max_env_steps=3000",), "processes": 1, "run_dir": tmp_path}
    for trains in True, False:
        main(("gathering",), **options)
        printed = capsys.readouterr()
        assert ("1/1" in printed.err) == trains
        assert "| gathering, 0.1, 300k | -1 | 1 | " in printed.out
    assert (tmp_path / "max_env_steps=3000" / "suite.png").exists()


def test_the_docs_tables_are_those_of_the_data_file():
    assert tables.PAGE.read_text("utf-8") == tables.page(), "run benchmarks/suite/tables.py"


def test_saving_replaces_the_cells_that_were_measured_and_keeps_the_others(tmp_path, monkeypatch):
    for name, text in ("DATA", "{}"), ("PAGE", "A\n<!-- table: t -->\nstale\n<!-- end -->\nB\n"):
        (tmp_path / name).write_text(text)
        monkeypatch.setattr(tables, name, tmp_path / name)
    tables.show("t", [{"task": name, "x": tables.figure(0), "y": name} for name in "ab"], save=True)
    tables.show("t", [{"task": "a", "x": tables.figure([9, 1, 2])}], save=True)
    rows = "| task | x | y |\n|---|---|---|\n| a | **2** (1 to 9) | a |\n| b | 0 | b |"
    assert tables.PAGE.read_text() == f"A\n<!-- table: t -->\n{rows}\n<!-- end -->\nB\n"
