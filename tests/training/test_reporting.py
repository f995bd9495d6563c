"""What a run tells its user: its progress, its curves, and how it ended."""

import re

import numpy as np
import pytest
from gymnasium import spaces

from runs import BETTING, board, logged_steps, steps_of
from torch_cvar import train
from torch_cvar.runs.training import ProgressLine, new_config
from toy_envs import Gamble, Scripted

SIZES = {"max_env_steps": 12_000, "final_episodes": 200, "eval_episodes": 40, "alpha": 0.2}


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


class Alternation(Scripted):
    """It pays for changing the action, and shows nothing. So only chance can do well."""

    length = 30

    def reward(self, action):
        changed, self.last = self.steps > 1 and action != self.last, action
        return float(changed)


def verdict(env, folder, **options):
    return train(env, run_dir=folder, quiet=True, **SIZES | options).summary["verdict"]


def test_a_run_that_learned_says_by_how_much_and_no_more(tmp_path, capsys):
    summary = train(Signs, run_dir=tmp_path, **SIZES).summary
    (sentence,) = summary["verdict"]
    before, after = map(
        float, re.search(r"from (\S+) before training to (\S+) ", sentence).groups()
    )
    assert before == pytest.approx(summary["untrained"]["cvar"], abs=0.02)
    assert after == pytest.approx(summary["greedy"]["cvar"], abs=0.02)
    assert before < 3 < 30 < after
    text = capsys.readouterr().out
    assert sentence in " ".join(text.split())
    assert text.index("\ngreedy ") < text.index("\nsampled ")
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
        (Alternation, {"algorithm": "gcvar", "max_env_steps": 6000}, "relies on its random"),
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
    assert run.summary["verdict"][0].startswith("The CVaR of greedy play is ")
    assert "untrained policy's episodes raised AssertionError" in run.summary["verdict"][1]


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
    (text,) = [text for text in texts if "from 1 before" not in text]
    assert re.search(r"from -\d\d+ before training to 1 after.*cannot tell that from chance", text)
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


def test_progress_gives_steps_the_time_left_and_steady_figures(monkeypatch):
    line, logged = ProgressLine(new_config({"env": "betting"})), []
    for iteration in range(1, 101):
        monkeypatch.setattr("time.monotonic", lambda seconds=2 * iteration: seconds)
        figures = {"iteration": iteration, "env_steps": 10_000 * iteration}
        figures |= {"batch/mean": 5, "batch/cvar": 40 * (-1) ** iteration}
        if iteration % 10 == 0 and iteration > 30:
            figures |= {"greedy/mean": 9.0, "greedy/cvar": 1.2345}
            figures |= {"interval/greedy_cvar_low": 0.1, "interval/greedy_cvar_high": 2.3}
        logged.append(line.update(figures))
    assert logged[29] == " 30%  300k steps  2:20 left  training mean 5  CVaR 0"
    assert logged[49] == " 50%  500k steps  1:40 left  greedy mean 9  CVaR 1.2 +/- 1.1"
    assert sum(map(bool, logged)) == 9
