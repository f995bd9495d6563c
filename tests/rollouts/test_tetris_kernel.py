import gymnasium as gym
import numpy as np
import pytest
import torch

from torch_cvar import CVaRSurrogateLoss, EpisodeSampler, LinearSoftmaxPolicy, MLPSoftmaxPolicy
from torch_cvar.rollouts._request import Request

TETRIS = "CVaR/Tetris-v0"
SMALL = {"height": 8, "max_steps": 60}
PUBLISHED = torch.tensor([-12.63, 6.60, -9.22, -19.77, -13.08, -10.49, -1.61, -24.04])


def player(kind="linear", features="paper", **options):
    count = 8 if features == "paper" else 33
    policy = LinearSoftmaxPolicy(count) if kind == "linear" else MLPSoftmaxPolicy(count, (20,))
    with torch.no_grad():
        for param in policy.parameters():
            param.normal_(std=0.05)
        policy.theta[:8] = PUBLISHED / 20
    rules = SMALL | {"features": features}
    return EpisodeSampler(TETRIS, policy.double(), env_kwargs=rules, **options)


def replay(sampler, trace, features):
    """Play the recorded pieces and moves in the Gymnasium environment, under plain autograd."""
    env = gym.make(TETRIS, **SMALL, features=features)
    board, total, log_prob = np.zeros((8, 10)), 0.0, 0.0
    for piece, action in zip(trace.pieces, trace.actions, strict=False):
        seen, _ = env.reset(options={"board": board, "piece": piece})
        logits = sampler.policy(torch.tensor(seen["features"]), torch.tensor(seen["action_mask"]))
        log_prob = log_prob + logits.log_softmax(0)[action]
        seen, reward, *_ = env.step(action)
        board, total = seen["board"], total + reward
    return total, log_prob


@pytest.mark.parametrize("tilt", [None, 0.1])
@pytest.mark.parametrize("features", ["paper", "extended"])
@pytest.mark.parametrize("kind", ["linear", "mlp"])
def test_the_gradient_equals_plain_autograd_on_the_replayed_games(kind, features, tilt):
    sampler = player(kind, features)
    episodes = sampler.sample(20, seed=3, tilt=tilt)
    kernel = sampler.player._kernel(Request(20, 3, tilt=tilt))
    replays = [replay(sampler, kernel.trace(game), features) for game in range(20)]
    returns, log_probs = zip(*replays, strict=True)
    assert episodes.returns.tolist() == list(returns)
    torch.testing.assert_close(episodes.log_probs, torch.stack(log_probs), rtol=1e-4, atol=1e-4)
    found, expected = (
        torch.autograd.grad(CVaRSurrogateLoss(0.5)(each, returns), [*sampler.policy.parameters()])
        for each in (episodes.log_probs, torch.stack(log_probs))
    )
    assert expected[0].norm() > 0.1
    torch.testing.assert_close(found, expected, rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize("kind", ["linear", "mlp"])
def test_the_kernel_and_the_vector_environment_play_alike(kind):
    fast = player(kind)
    slow = EpisodeSampler(TETRIS, fast.policy, env_kwargs=SMALL, compiled=False)
    assert (fast.compiled, slow.compiled) == (True, False)
    with torch.no_grad():
        first, second = fast.sample(20_000, 0), slow.sample(2000, 0)
    for name in "returns", "lengths", "log_probs":
        a, b = getattr(first, name).double(), getattr(second, name).double()
        assert abs(a.mean() - b.mean()) < 4 * b.std() / len(b) ** 0.5


def test_threads_and_shards_never_change_the_games():
    one = player()
    whole = one.sample(333, seed=5)
    threaded = EpisodeSampler(TETRIS, one.policy, 3, env_kwargs=SMALL).sample(333, seed=5)
    shards = [one.sample(333, seed=5, shard=(rank, 4)) for rank in range(4)]
    for name in "returns", "log_probs", "scores":
        assert torch.equal(getattr(whole, name), getattr(threaded, name))
        assert torch.equal(getattr(whole, name), torch.cat([getattr(s, name) for s in shards]))
    assert not torch.equal(whole.returns, one.sample(333, seed=6).returns)


@pytest.mark.parametrize(("kind", "tilt_height"), [("linear", 0), ("mlp", 0), ("linear", 4)])
def test_tilted_games_are_worse_but_their_weights_undo_it(kind, tilt_height):
    sampler = EpisodeSampler(
        TETRIS, player(kind).policy, env_kwargs=SMALL | {"tilt_height": tilt_height}
    )
    with torch.no_grad():
        plain, tilted = sampler.sample(10_000, 0), sampler.sample(10_000, 1, tilt=0.05)
    weights = tilted.log_weights.exp()
    assert weights.mean() == pytest.approx(1, abs=4 * weights.std().item() / 100)
    assert tilted.returns.mean() < 0.95 * plain.returns.mean()
    assert (weights * tilted.returns).mean() == pytest.approx(plain.returns.mean().item(), rel=0.03)


def test_the_fitted_tilt_lowers_the_gradients_variance():
    sampler = EpisodeSampler(TETRIS, player().policy, env_kwargs={"height": 12, "max_steps": 60})
    criterion = CVaRSurrogateLoss(0.02)

    def variance(tilt):
        episodes = sampler.sample(10_000, 1, tilt=tilt)
        advantages = criterion.advantages(episodes.returns, episodes.log_weights)
        return (advantages[:, None] * episodes.scores).var(0).sum()

    assert variance(sampler.fit_tilt(criterion, 4000, seed=0)) < 0.7 * variance(0.0)


def test_a_wrapped_game_stays_out_of_the_kernel():
    def doubled():
        return gym.wrappers.TransformReward(gym.make(TETRIS, **SMALL), lambda reward: 2 * reward)

    episodes = EpisodeSampler(doubled, player().policy).sample(8, seed=0)
    assert episodes.returns.sum() > 0
    assert not (episodes.returns % 2).any()


def test_bad_weights_are_refused():
    with pytest.raises(ValueError, match="takes 5 features, but this Tetris has 8"):
        EpisodeSampler(TETRIS, LinearSoftmaxPolicy(5)).sample(1)
    sampler = player()
    for value, message in (torch.nan, "not finite"), (3e38, "overflow"):
        sampler.policy.theta.data.fill_(value)
        with pytest.raises(FloatingPointError, match=message):
            sampler.sample(1)


def test_backward_after_an_update_is_refused():
    sampler = player("mlp")
    episodes = sampler.sample(4, seed=0)
    with torch.no_grad():
        sampler.policy.theta += 1
    with pytest.raises(RuntimeError, match="inplace"):
        episodes.log_probs.sum().backward()


def test_only_high_stacks_are_tilted():
    env = gym.make(TETRIS, **SMALL).unwrapped
    sampler = EpisodeSampler(TETRIS, player().policy, env_kwargs=SMALL | {"tilt_height": 4})
    trace = sampler.player._kernel(Request(1, 0, tilt=0.05)).trace(0)
    board, high = env.reset(seed=0)[0]["board"], []
    for piece, action in zip(trace.pieces, trace.actions, strict=False):
        high.append(bool(board[:-3].any()))
        env.reset(options={"board": board, "piece": piece})
        board = env.step(action)[0]["board"]
    assert trace.values[: len(high)].any(1).tolist() == high
    assert 0 < sum(high) < len(high)


def test_the_network_plays_as_it_trains():
    policy, features = MLPSoftmaxPolicy(8, (16, 5)), 10 * torch.rand(3, 40, 8)
    for part in *policy.parameters(), policy.parts()[0].shift, policy.parts()[0].scale:
        part.data.uniform_(0.5, 1).mul_(torch.randn_like(part).sign())
    with torch.no_grad():
        played = policy(features)
    torch.testing.assert_close(played, policy(features), rtol=1e-4, atol=1e-3)
