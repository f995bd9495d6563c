"""What a run tells its user: its progress, its curves, and how it ended."""

import re

import numpy as np
import pytest
from gymnasium import spaces

from runs import BETTING, board, logged_steps, steps_of
from torch_cvar import train
from torch_cvar.environments._meter import count_steps
from torch_cvar.runs.training import new_config
from torch_cvar.runs.training._display import Display
from torch_cvar.runs.training._progress import Pace, ProgressLine, StepsLeft
from toy_envs import Gamble, Scripted

SIZES = {"max_env_steps": 12_000, "final_episodes": 200, "eval_episodes": 40, "alpha": 0.2}
SIZES |= {"choice_steps": 0}


class Lottery(Scripted):
    """No action matters, and nine episodes in ten pay nothing."""

    def reward(self, action):
        return float(self.np_random.random() < 0.1)


class Barren(Scripted):
    def reward(self, action):
        return 0.0


class Effort(Scripted):
    """Moving costs, and pays nothing. Training only takes the noise out of standing still."""

    observation_space, action_space, length = spaces.Box(-1, 1), spaces.Box(-1, 1), 4

    def observe(self):
        return np.float32([self.np_random.normal()])

    def reward(self, action):
        return -(action[0] ** 2)


class Signs(Scripted):
    observation_space, action_space = spaces.Discrete(3), spaces.Discrete(3)

    def observe(self):
        self.sign = self.np_random.integers(3)
        return self.sign

    def reward(self, action):
        return 10.0 * (action == self.sign) + self.np_random.random()


def verdict(env, folder, **options):
    return train(env, run_dir=folder, quiet=True, **SIZES | options).summary["verdict"]


def test_a_run_that_learned_gives_its_figures_and_claims_no_success(tmp_path, capsys):
    summary = train(Signs, run_dir=tmp_path, **SIZES).summary
    figures, chosen, hint = summary["verdict"]
    cvar = float(re.search(r"a CVaR of (\S+) ", figures)[1])
    assert cvar == pytest.approx(summary["result"]["cvar"], abs=0.02)
    assert summary["untrained"]["cvar"] < 3 < 30 < cvar
    assert chosen.startswith("The result is the last policy, in greedy play")
    assert "compare" in hint
    text = capsys.readouterr().out
    assert figures in " ".join(text.split())
    assert "untrained" not in text
    assert max(len(line) for line in text.splitlines() if str(tmp_path) not in line) <= 80


@pytest.mark.parametrize(
    ("env", "options", "problem"),
    [
        (Lottery, {"max_env_steps": 3000}, r"all returned the same value, 0, as did (8|9)\d% of"),
        (Barren, {"max_env_steps": 3000}, "Every episode returned the same value, 0, which is no"),
        (Effort, {}, "no clear gain in the CVaR"),
        (
            Signs,
            {"alpha": 0.01, "max_env_steps": 3000, "eval_episodes": 100},
            "for alpha = 0.01: about 9.9,",
        ),
        (Signs, {"algorithm": "gcvar", "episodes": 15, "max_env_steps": 60}, "Raise --episodes"),
        (Signs, {"final_episodes": 20, "max_env_steps": 600}, "--episodes 50 or more"),
    ],
)
def test_a_likely_problem_is_named(env, options, problem, tmp_path):
    text = " ".join(verdict(env, tmp_path, **options))
    assert re.search(problem, text)
    assert "still improving" not in text


def test_a_resumed_run_keeps_its_untrained_policy(tmp_path):
    first = train(Signs, run_dir=tmp_path, quiet=True, **SIZES | {"max_env_steps": 3000}).summary
    second = train(Signs, run_dir=tmp_path, resume=True, max_env_steps=4000, quiet=True).summary
    assert second["untrained"] == first["untrained"]


def test_an_environment_that_the_untrained_policy_breaks_still_trains(tmp_path):
    class Fragile(Effort):
        def reward(self, action):
            assert abs(action[0]) > 1e-4 or self.steps > 1
            return action[0]

        def observe(self):
            return np.float32([0])

    run = train(Fragile, run_dir=tmp_path, quiet=True, **SIZES | {"max_env_steps": 2000})
    assert "untrained policy's episodes raised AssertionError" in " ".join(run.summary["verdict"])


class RareTrap(Scripted):
    """One action is a sure 1. The other, which the untrained policy takes, seldom loses much."""

    length, observation_space = 1, spaces.Discrete(1)

    def __init__(self, risky):
        self.risky = risky

    def observe(self):
        return 0

    def reward(self, action):
        trapped = action == self.risky and self.np_random.random() < 0.04
        return -1000.0 if trapped else 1.0


def test_a_gain_that_is_in_doubt_is_not_called_no_gain(tmp_path):
    options = {"max_env_steps": 6000, "final_episodes": 100}
    texts = [
        " ".join(verdict(RareTrap, tmp_path / str(risky), env_kwargs={"risky": risky}, **options))
        for risky in (0, 1)
    ]
    (text,) = [text for text in texts if "cannot tell that from chance" in text]
    assert "a CVaR of 1 " in text
    assert not re.search("no (clear )?gain", text)


def test_curves_are_by_steps_and_greedy_play_comes_first(tmp_path):
    run = train(run_dir=tmp_path, quiet=True, **BETTING)
    steps = steps_of(run)
    assert logged_steps(tmp_path, "batch/cvar") == steps
    assert run.history["greedy/cvar"][:, 0].tolist() == [2, 4, 6]
    first = sorted(board(tmp_path).Tags()["tensors"])[0]
    assert first == "Greedy play/CVaR at alpha = 0.2"
    assert (
        logged_steps(tmp_path, first) == steps[1::2] == run.curve("greedy", "cvar")[:, 0].tolist()
    )


def test_the_two_curves_are_of_their_own_kind_of_play(tmp_path):
    options = {"iterations": 1, "episodes": 20, "lr": 1e-6, "eval_episodes": 400}
    history = train(
        Gamble,
        alpha=0.2,
        run_dir=tmp_path,
        quiet=True,
        **options | {"final_episodes": 50, "seed": 1},
    ).history
    assert history["greedy/cvar"][0, 1] != history["evaluation/cvar"][0, 1]


def test_progress_gives_steady_figures_about_ten_times():
    line, logged = ProgressLine(new_config({"env": "betting"})), {}
    line.steps = 2000  # As after an imitation or a resume, whose episodes it has not seen.
    assert line.figures() == ""
    for iteration in range(1, 101):
        figures = {"iteration": iteration, "env_steps": 10_000 * iteration}
        figures |= {"batch/mean": 5, "batch/cvar": 40 * (-1) ** iteration}
        if iteration % 10 == 0 and iteration > 30:
            figures |= {"greedy/mean": 9.0, "greedy/cvar": 1.2345}
            figures |= {"interval/greedy_cvar_low": 0.1, "interval/greedy_cvar_high": 2.3}
        if line.update(figures):
            logged[iteration] = line.figures()
    assert logged[30] == "training mean 5  CVaR 0"
    assert logged[50] == "greedy mean 9  CVaR 1.2 (0.1, 2.3)"
    assert len(logged) == 9
    line.update({"iteration": 100, "env_steps": 10**6, "greedy/mean": 9.0, "greedy/cvar": 2.0})
    assert line.figures() == "greedy mean 9  CVaR 2 (rough)"


@pytest.fixture
def now(monkeypatch):
    now = {"steps": 0, "seconds": 0}
    monkeypatch.setattr("time.monotonic", lambda: now["seconds"])
    return now


def test_a_first_iteration_that_compiles_does_not_inflate_the_time_left(now):
    pace = Pace(lambda: now["steps"])
    pace.begin(StepsLeft(1000, 100), evaluating=True)
    now |= {"steps": 100, "seconds": 10}
    pace.begin(StepsLeft(1000, 0), evaluating=False)
    now |= {"steps": 110, "seconds": 70}
    assert pace.time_left() == "1:39 left"  # 990 steps at a tenth of a second.


@pytest.mark.parametrize(("seconds", "shown"), [(100, "3:10 left"), (2, "")])
def test_imitation_tells_the_time_left_only_of_a_slow_simulator(now, seconds, shown):
    pace = Pace(lambda: now["steps"])
    pace.begin(StepsLeft(2000, 900), evaluating=False, imitating=True)
    now |= {"steps": 1000, "seconds": seconds}
    assert pace.time_left() == shown
    for paused in True, True, False:  # The fit's time is no part of the steps'.
        pace.pause(paused)
        assert pace.time_left() == shown
        now["seconds"] += 500 * paused
    pace.begin(StepsLeft(1000, 900), evaluating=True)
    now |= {"steps": 1100, "seconds": now["seconds"] + 1}
    assert pace.time_left() == "0:18 left"  # 1,800 steps at the evaluation's speed alone.


def test_the_time_left_covers_training_and_evaluation_at_their_own_speeds(now):
    pace = Pace(lambda: now["steps"])
    pace.begin(StepsLeft(1000, 1000), evaluating=False)
    now |= {"steps": 100, "seconds": 50}
    assert pace.time_left() == "15:50 left"  # 1,900 steps at half a second.
    pace.begin(StepsLeft(900, 1000), evaluating=True)
    now |= {"steps": 300, "seconds": 70}
    assert pace.time_left() == "8:50 left"  # 900 at half a second, and 800 at a tenth.


def test_the_steps_shown_do_not_fall_back_while_a_run_evaluates():
    left = StepsLeft(1000, 1000)
    with Display(new_config({"env": "betting"}), 1, quiet=True) as display:
        display.phase("", left)
        count_steps(500)
        display.phase("evaluating", left, evaluating=True)
        count_steps(70)
        assert re.fullmatch(r"500 steps .* evaluating \(70 steps\)", display._text())
