import os
import subprocess
import sys

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given, settings, strategies as st

import plain_tetris
from cvar_envs.tetris import PIECES, TetrisEnv


@st.composite
def positions(draw):
    height = draw(st.sampled_from([4, 10, 16, 17, 20, 31]))
    random = np.random.default_rng(draw(st.integers(0, 2**32)))
    stack = draw(st.integers(0, height))
    board = random.random((height, 10)) < draw(st.sampled_from([0.5, 0.9, 1]))
    board[: height - stack] = False
    board[:, draw(st.integers(0, 9))] &= draw(st.booleans())  # An open well lets lines clear.
    board[board.all(1), draw(st.integers(0, 9))] = False
    return board.astype(np.int8), draw(st.sampled_from(PIECES))


@settings(max_examples=250)
@given(positions())
def test_every_move_agrees_with_the_plain_version(position):
    board, piece = position
    env = TetrisEnv(height=len(board), features="extended")
    seen, _ = env.reset(seed=0, options={"board": board, "piece": piece})
    assert env.observation_space.contains(seen)
    for action in range(40):
        expected = plain_tetris.play(board[::-1].tolist(), piece, action)
        assert seen["action_mask"][action] == (expected is not None)
        env.reset(options={"board": board, "piece": piece})
        after, reward, terminated, _, _ = env.step(action)
        if expected is None:
            assert (reward, terminated) == (0, True)
            continue
        rows, lines, features = expected
        assert seen["features"][action].tolist() == features + plain_tetris.extra_features(
            rows, lines
        )
        assert after["board"][::-1].tolist() == rows
        assert reward == [0, 1, 4, 8, 16][lines]
        assert terminated == (not after["action_mask"].any())


def test_an_upright_i_clears_four_lines():
    board = np.zeros((20, 10), dtype=np.int8)
    board[-4:, :9] = 1
    env = TetrisEnv(line_rewards=(1, 2, 3, 50))
    seen, _ = env.reset(options={"board": board, "piece": "I"})
    assert seen["features"][19].tolist() == [1.5, 16, 40, 10, 0, 0, 0, 0]
    after, reward, *_ = env.step(19)
    assert (reward, after["board"].sum()) == (50, 0)


def test_pieces_are_uniform_and_have_their_numbers_of_placements():
    seen, _ = gym.make_vec("cvar_envs:CVaR/Tetris-v0", 14_000).reset(seed=0)
    assert np.abs(np.bincount(seen["piece"]) - 2000).max() < 150
    counts = np.array([17, 9, 34, 17, 17, 34, 34])
    assert (seen["action_mask"].sum(1) == counts[seen["piece"]]).all()


def test_a_game_is_truncated_at_its_limit():
    env = TetrisEnv(max_steps=2)
    env.reset(seed=0)
    assert [env.step(action)[2:4] for action in (0, 4)] == [(False, False), (False, True)]


def test_rendering_shows_the_board():
    board = np.zeros((4, 10), dtype=np.int8)
    board[-1, :3] = 1
    frames = {}
    for mode in "ansi", "rgb_array":
        env = TetrisEnv(mode, height=4)
        env.reset(options={"board": board, "piece": "T"})
        frames[mode] = env.render()
    assert "piece T" in frames["ansi"]
    assert "|###.......|" in frames["ansi"]
    bottom = frames["rgb_array"][-8, 8::16]
    assert (bottom == bottom[0]).all(1).tolist() == board[-1].tolist()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"board": np.zeros((10, 20))}, "shape"),
        ({"board": np.ones((20, 10))}, "full row"),
        ({"piece": "Q"}, "piece must be"),
        ({"peice": "T"}, "unknown reset options"),
    ],
)
def test_a_bad_position_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        TetrisEnv().reset(options=options)


@pytest.mark.parametrize(
    "rule", [{"height": 32}, {"max_steps": 0}, {"line_rewards": (1, 2)}, {"features": "all"}]
)
def test_a_bad_rule_is_named(rule):
    with pytest.raises(ValueError, match=next(iter(rule))):
        TetrisEnv(**rule)


_PLAY = """
import numpy as np, sys
from cvar_envs.tetris import TetrisRules
from cvar_envs.tetris._rollouts import Player
theta = np.zeros(33)
theta[:8] = [-12, 6, -9, -19, -13, -10, -1, -24]
for features, count in ("paper", 8), ("extended", 33):
    rules = TetrisRules(height=14, features=features)
    totals = Player(rules, theta[:count], None, seed=0, greedy=True).play(np.arange(20))
    print(totals.returns.tolist(), totals.log_probs.round(1).tolist(), "torch" in sys.modules)
"""


def test_a_processor_without_wide_vectors_plays_the_same_games():
    def play(**variables):
        command = [sys.executable, "-c", _PLAY]
        return subprocess.check_output(command, env=os.environ | variables, text=True)

    native = play()
    assert play(NUMBA_CPU_NAME="generic", NUMBA_CPU_FEATURES="") == native
    assert native.endswith("False\n")  # The environments never load torch.
