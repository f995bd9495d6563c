import json
from datetime import date, timedelta

import numpy as np
import pytest

from processes import run_ranks
from runs import ROOT, assert_same_weights, board, flags
from torch_cvar import Agent, Run, RunError, conditional_value_at_risk, train
from torch_cvar._errors import OptionError
from torch_cvar.cli import main
from toy_markets import DAYS, DatedMarket, Market, long, plain_returns

TINY = {"alpha": 0.5, "max_env_steps": 3000, "scenarios": "0:300", "env": "toy_markets:Market"}


class Steady(Market):
    def step(self, action):
        return super().step([1])


def agent_returns(run, env, scenarios):
    agent, returns = Agent(run.load_policy(), env), []
    for scenario in scenarios:
        action, total = agent.start(*env.reset(options={"scenario": scenario})), 0
        for _ in range(DAYS):
            observation, reward, *_, info = env.step(action)
            action, total = agent.step(observation, reward, info), total + reward
        returns.append(total)
    return np.array(returns)


@pytest.fixture(scope="module")
def noise(tmp_path_factory):
    """Its many clues let a policy learn the days by heart."""
    options = {"scenarios": (range(300), range(310, 610), range(620, 1220)), "alpha": 0.2}
    options |= {"max_env_steps": 30_000, "env_kwargs": {"clues": 30}, "quiet": True}
    return train("toy_markets:Market", run_dir=tmp_path_factory.mktemp("noise"), **options)


def test_in_pure_noise_the_reported_interval_holds_the_truth(noise):
    summary = noise.summary
    assert summary["training"]["last"]["cvar"] > 1
    assert summary["verdict"][0].startswith("Training's gain does not hold on unseen data")
    assert not summary["result"]["last"]
    elsewhere = {"env_kwargs": {"series": 1, "days": 40_010}, "scenarios": range(0, 40_000, DAYS)}
    low, high = summary["result"]["cvar_interval"]
    assert low < noise.evaluate(**elsewhere).cvar < high < 0


def test_the_closing_figures_are_those_of_a_plain_loop_over_the_test_part(noise):
    returns = agent_returns(noise, Market(clues=30), range(620, 1220))
    cvar = conditional_value_at_risk(returns, 0.2).item()
    assert noise.summary["result"]["cvar"] == pytest.approx(cvar, rel=1e-4)
    assert Run(noise.directory).evaluate().cvar == pytest.approx(cvar, rel=1e-4)


def test_the_curves_and_the_rules_line_keep_to_the_same_scenarios(tmp_path):
    options = {"scenarios": range(3000), "max_env_steps": 10_000, "alpha": 0.5}
    options |= {"env_kwargs": {"signal": 0, "clues": 1}, "quiet": True, "run_dir": tmp_path}
    run = train(Steady, init_from=long, imitation_steps=100, **options)
    means, line = run.history["greedy/mean"][:, 1], board(tmp_path / "baseline")
    assert len(means) > 5
    assert means.tolist() == pytest.approx(
        [line.Tensors("Greedy play/mean")[-1].tensor_proto.float_val[0]] * len(means)
    )


def test_tensorboard_has_both_curves(noise):
    tag = "Greedy play/CVaR at alpha = 0.2"
    validation, training = (
        board(noise.directory / part).Tensors(tag)[-1].tensor_proto.float_val[0]
        for part in ("validation", "training")
    )
    assert validation == pytest.approx(noise.history["greedy/cvar"][-1, 1].item())
    assert training > 1 > validation


@pytest.mark.parametrize(
    ("scenarios", "part"),
    [
        (None, "test"),
        ("validation", "validation"),
        (range(0, 300, 5), "training"),
        (range(500, 700), "partly seen"),
        (range(1300, 1500), "unseen"),
    ],
)
def test_other_scenarios_are_labelled(noise, scenarios, part):
    assert noise.evaluate(alpha=1, scenarios=scenarios).part == part


def test_the_commands_use_the_test_part_and_replay_by_scenario(noise, tmp_path, capsys):
    def output(*words):
        assert main([*map(str, words)]) == 0
        return " ".join(capsys.readouterr().out.split())

    (worst,) = json.loads(output("evaluate", noise.directory, "--json", "--worst", 1))["worst"]
    assert worst["scenario"] == noise.summary["worst"][0]["scenario"]
    shown = output("watch", noise.directory, "--replay", worst["scenario"])
    assert worst["id"] in shown
    shown = output("compare", "toy_markets:long", noise.directory, "--output", tmp_path / "a.svg")
    assert "600 test scenarios (620 to 1219)" in shown
    assert "on validation scenarios" in (tmp_path / "a.svg").read_text()


def test_a_real_signal_is_found_beside_the_rule(tmp_path):
    parts = range(1000), range(1020, 1400), range(1420, 2600)
    options = {"scenarios": parts, "alpha": 0.2, "env_kwargs": {"signal": 2, "clues": 2}}
    options |= {"init_from": long, "imitation_steps": 1000, "max_env_steps": 30_000}
    run = train(Market, run_dir=tmp_path, quiet=True, **options)
    rule = plain_returns(Market(2, 2), long, run.scenarios["test"])
    assert run.summary["baseline"]["cvar"] == pytest.approx(conditional_value_at_risk(rule, 0.2))
    assert run.summary["comparison"]["verdict"] == "safer"
    assert run.summary["result"]["cvar_interval"][0] > 3  # Without the signal, 0 is the best.


@pytest.mark.parametrize("more", [{}, {"algorithm": "gcvar", "episodes": 20}])
def test_the_parts_share_no_days_and_the_test_comes_last(tmp_path, more):
    starts, trained = [], []
    run = train(
        lambda: Market(log=starts.append),
        run_dir=tmp_path,
        quiet=True,
        callback=lambda _: trained.append(len(starts)),
        **{name: value for name, value in TINY.items() if name != "env"} | more,
    )
    training, validation, test = run.scenarios.values()
    assert training[-1] + DAYS < validation[0] < validation[-1] + DAYS < test[0]
    assert (len(validation), test) == (60, range(240, 300))
    assert set(starts[: trained[-1]]) <= {*training, *validation}
    assert set(test) <= set(starts)


def test_training_draws_from_its_own_part_alone(tmp_path):
    def spoilt():
        market = Market()
        market.moves[170:] *= -3
        return market

    options = {"scenarios": range(300), "overlap": 10, "max_env_steps": 3000, "choice_steps": 0}
    plain, changed = (
        train(env, run_dir=tmp_path / env.__name__, quiet=True, alpha=0.5, **options)
        for env in (Market, spoilt)
    )
    assert plain.scenarios["training"] == range(160)
    assert_same_weights(plain, changed)


def test_given_parts_lose_only_what_overlaps(tmp_path):
    parts = range(100), range(100, 200), range(250, 300)
    run = train(run_dir=tmp_path, quiet=True, **TINY | {"scenarios": parts, "overlap": 9})
    assert [(part[0], part[-1]) for part in run.scenarios.values()] == [
        (0, 90),
        (100, 199),
        (250, 299),
    ]


class Hourly(Market):
    """Each step uses up eight scenarios."""

    def step(self, action):
        self.day, self.start = self.day + 7, self.start + 7
        return super().step(action)


@pytest.mark.parametrize(
    "scenarios", [range(2000), (range(1200), range(1200, 1600), range(1600, 2000))]
)
def test_the_gap_covers_steps_that_span_several_scenarios_at_any_length(tmp_path, scenarios):
    options = {"scenarios": scenarios, "alpha": 0.5, "quiet": True}
    short, longer = (
        train(Hourly, max_env_steps=steps, run_dir=tmp_path / str(steps), **options).scenarios
        for steps in (300, 3000)
    )
    training, validation, test = short.values()
    assert min(validation[0] - training[-1], test[0] - validation[-1]) > 8 * DAYS
    assert short == longer


def test_a_gain_that_holds_is_not_denied_because_the_choice_missed_it(tmp_path):
    def misleading():
        market = Market(signal=2, clues=2)
        market.moves[400:500] *= -1
        return market

    parts = range(380), range(400, 490), range(510, 800)
    options = {"scenarios": parts, "alpha": 0.5, "max_env_steps": 8000, "quiet": True}
    summary = train(misleading, run_dir=tmp_path, choice_steps=20_000, **options).summary
    assert summary["result"]["iteration"] == 0
    assert summary["verdict"][0].startswith("The result has")


def test_a_missing_observation_names_its_scenario(tmp_path):
    def with_a_hole():
        market = Market()
        market.clues[299 + DAYS - 1] = np.nan
        return market

    with pytest.raises(RunError, match=r"after training.* in the scenario 299"):
        train(run_dir=tmp_path, quiet=True, **TINY | {"env": with_a_hole})


def test_too_few_scenarios_are_refused(tmp_path):
    with pytest.raises(OptionError, match="too few for three parts"):
        train(run_dir=tmp_path, **TINY | {"scenarios": range(20)})


def test_dates_survive_a_resume_and_a_file_of_options(tmp_path, capsys):
    options = TINY | {"env": "toy_markets:DatedMarket", "quiet": True}
    options["scenarios"] = [date(2000, 1, 1) + timedelta(day) for day in range(300)]
    train(run_dir=tmp_path / "a", callback=lambda figures: figures["iteration"] == 2, **options)
    resumed = train(run_dir=tmp_path / "a", resume=True, quiet=True)
    assert main(["options", str(tmp_path / "a")]) == 0
    (tmp_path / "a.toml").write_text(capsys.readouterr().out)
    assert main(["train", *flags({"config": tmp_path / "a.toml", "run_dir": tmp_path / "b"})]) == 0
    assert_same_weights(resumed, Run(tmp_path / "b"))
    assert resumed.summary["result"] == Run(tmp_path / "b").summary["result"]
    by_row = resumed.evaluate(env=Market, scenarios=range(200))
    assert by_row.part == "possibly seen"
    assert resumed.scenarios["test"] == options["scenarios"][240:]
    (expected,) = agent_returns(resumed, DatedMarket(), [date(2000, 2, 1)])
    assert resumed.replay("2000-02-01").returns_so_far[-1] == pytest.approx(expected, abs=1e-5)


def test_scenarios_past_the_end_of_the_data_lose_no_training(tmp_path):
    with pytest.raises(IndexError, match="resume with fewer"):
        train(run_dir=tmp_path, quiet=True, env_kwargs={"days": 300}, **TINY)
    with pytest.raises(OptionError, match="cannot resume with others"):
        train(run_dir=tmp_path, resume=True, scenarios="1:290")
    run = train(run_dir=tmp_path, resume=True, quiet=True, scenarios="0:290")
    assert run.summary["result"]["episodes"] == 50


def test_a_later_run_is_not_tested_on_what_its_start_has_seen(noise, tmp_path):
    options = {"init_from": noise.directory, "max_env_steps": 1000, "quiet": True}
    with pytest.raises(OptionError, match="not unseen"):
        train(run_dir=tmp_path, scenarios=range(400), **options)
    assert train(run_dir=tmp_path, **options).scenarios == noise.scenarios


def test_two_ranks_play_each_test_scenario_once(tmp_path):
    run_ranks(2, ROOT / "train.py", *flags(TINY | {"run_dir": tmp_path, "init_from": "random"}))
    run = Run(tmp_path)
    returns = agent_returns(run, Market(), run.scenarios["test"])
    assert run.summary["result"]["mean"] == pytest.approx(returns.mean(), abs=1e-5)
