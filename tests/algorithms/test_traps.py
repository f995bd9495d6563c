"""Each of these once defeated a CVaR learner. All run with the defaults."""

import numpy as np
import pytest
from gymnasium import spaces

from torch_cvar import train
from torch_cvar.runs.training._verdict import still_rising
from toy_envs import Gamble, Scripted


class Lock(Scripted):
    """Pays 1 for five right digits in a row, so nearly all early returns are 0."""

    observation_space, length = spaces.Discrete(6), 5

    def observe(self):
        return self.steps

    def reward(self, action):
        self.right = (self.steps == 1 or self.right) and action == self.steps % 2
        return float(self.right and self.steps == 5)


class Corridor(Scripted):
    """Pays 1 at the far end. A wrong step goes back to the start, so chance never gets there."""

    observation_space, length = spaces.Discrete(20), 24

    def observe(self):
        self.place = self.place if self.steps else 0
        return self.place

    def reward(self, action):
        if self.place < 19:
            self.place = self.place + 1 if action == self.place // 2 % 2 else 0
        return float(self.place == 19 and self.steps == self.length)


class Ledge(Scripted):
    """Standing still is safe and pays 0. A step costs 3, unless it follows the sign."""

    observation_space, action_space, length = spaces.Discrete(4), spaces.Discrete(5), 4

    def observe(self):
        self.sign = self.np_random.integers(4)
        return self.sign

    def reward(self, action):
        return 0.0 if action == 4 else 1.0 if action == self.sign else -3.0


class Marathon(Scripted):
    """The run has room for only sixty of its episodes."""

    observation_space, action_space, length = spaces.Box(-1, 1), spaces.Box(-1, 1), 500

    def observe(self):
        self.target = self.np_random.uniform(-0.8, 0.8)
        return np.float32([self.target])

    def reward(self, action):
        return 1 - abs(action[0] - self.target)


class Outages(Scripted):
    """Caution pays 0.6 a step. Boldness pays 1, but loses 20 one time in sixty.

    A bold policy's VaR is the return after one loss. Under that cap the first loss is free, so a
    cap that follows the VaR stays there. The best CVaR is 12, by caution throughout.
    """

    length = 20

    def reward(self, action):
        return 1 - 20.0 * (self.np_random.random() < 1 / 60) if action else 0.6


class Pits(Scripted):
    """A goal that pays 10 lies eight steps away, and at each a wrong move falls into a pit.

    Waiting costs little, so it is far safer than a random walk.
    """

    observation_space, action_space, length = spaces.Discrete(9), spaces.Discrete(4), 16

    def observe(self):
        self.place = self.place if self.steps else 0
        return self.place

    def reward(self, action):
        if action < 2:
            self.place = max(self.place - action, 0)
            return -0.1
        fell = action - 2 != self.place // 2 % 2
        self.place += not fell
        if fell or self.place == 8:
            self.steps = self.length
            return -10.0 if fell else 10.0
        return -0.1


@pytest.mark.parametrize(
    ("env", "steps", "least"),
    [
        (Lock, 10_000, 1),
        (Corridor, 40_000, 1),
        (Ledge, 25_000, 4),
        (Marathon, 30_000, 400),
        (Outages, 60_000, 11.9),
        (Pits, 60_000, 9),
    ],
)
def test_the_defaults_get_past(env, steps, least, tmp_path):
    sizes = {"max_env_steps": steps, "eval_episodes": 10, "final_episodes": 10, "eval_every": 99}
    sizes |= {"choice_steps": 0}
    run = train(env, alpha=0.1, run_dir=tmp_path, quiet=True, **sizes)
    assert run.summary["greedy"]["cvar"] >= least
    assert steps - 32 < run.env_steps <= steps


@pytest.mark.parametrize("hidden", [True, False])
def test_the_critics_get_the_return_so_far_only_where_it_reveals_something(hidden, tmp_path):
    class Levels(Scripted):
        """Each episode has a level, about which its rewards vary."""

        observation_space, length = spaces.Box(-np.inf, np.inf), 12

        def observe(self):
            self.level = self.level if self.steps else self.np_random.normal()
            return np.float32([0 if hidden else self.level])

        def reward(self, action):
            return self.level + self.np_random.normal()

    sizes = {"max_env_steps": 40_000, "eval_episodes": 10, "final_episodes": 10, "eval_every": 99}
    sizes |= {"choice_steps": 0}
    run = train(Levels, alpha=0.1, run_dir=tmp_path, quiet=True, **sizes)
    assert (run.history["update/hidden_state"][-1, 1] > 0) == hidden


def test_noise_that_costs_nothing_still_falls_unless_its_action_is_unbounded(tmp_path):
    class Indifferent(Scripted):
        action_space = spaces.Box(np.float32([-1, 0]), np.float32([1, np.inf]))

        def reward(self, action):
            return self.np_random.random()

    sizes = {"max_env_steps": 6000, "eval_episodes": 10, "final_episodes": 10}
    policy = train(Indifferent, alpha=0.5, run_dir=tmp_path, quiet=True, **sizes).load_policy()
    bounded, unbounded = policy.actor.parts()[1].exp()
    assert bounded < 0.25 < 0.5 < unbounded


def test_a_short_run_says_how_to_go_on_and_that_works(tmp_path, capsys):
    options = {"batch_steps": 200, "lr": 1e-4, "alpha": 0.5, "final_episodes": 10, "eval_every": 99}
    train(Ledge, max_env_steps=5000, schedule="constant", run_dir=tmp_path, **options)
    assert "resume=True, max_env_steps=10000)" in capsys.readouterr().out
    assert train(Ledge, run_dir=tmp_path, resume=True, max_env_steps=6000).env_steps > 5900


def test_a_level_curve_is_not_called_rising():
    noise = np.random.default_rng(0).normal(size=(50, 200))
    assert not any(map(still_rising, np.minimum(np.arange(200), 60) + noise))
    assert all(map(still_rising, np.arange(200) + noise))


def test_an_iteration_has_the_episodes_that_were_asked_for(tmp_path):
    assert train(Gamble, episodes=90, iterations=3, run_dir=tmp_path, quiet=True).env_steps == 270
