import pytest
import torch
from tensordict import TensorDict
from tensordict.nn import CompositeDistribution, TensorDictModule
from torch import nn
from torch.distributions import Categorical, Normal
from torchrl.collectors import Collector
from torchrl.collectors.utils import split_trajectories
from torchrl.envs import GymEnv, SerialEnv, StepCounter, TransformedEnv
from torchrl.modules import MaskedCategorical, ProbabilisticActor, TanhNormal

from torch_cvar import CVaRSurrogateLoss, MeanCVaRLoss
from torch_cvar.integrations.torchrl import CVaRLoss


@pytest.fixture
def actor():
    network = TensorDictModule(nn.Linear(4, 2), ["observation"], ["logits"])
    return ProbabilisticActor(
        network, ["logits"], distribution_class=Categorical, default_interaction_type="random"
    )


@pytest.fixture
def env():
    env = TransformedEnv(GymEnv("CartPole-v1", categorical_action_encoding=True), StepCounter())
    env.set_seed(0)
    return env


@pytest.fixture
def episodes(env, actor):
    with torch.no_grad():
        return [env.rollout(500, actor) for _ in range(12)]


def gradient(loss, actor):
    return torch.autograd.grad(loss, [*actor.parameters()])


def core_gradient(criterion, actor, episodes):
    log_probs = torch.stack(
        [actor.get_dist(e.clone()).log_prob(e["action"]).sum() for e in episodes]
    )
    return gradient(criterion(log_probs, [len(episode) for episode in episodes]), actor)


def with_ids(episodes):
    for index, episode in enumerate(episodes):
        episode["collector", "traj_ids"] = torch.full([len(episode)], 50 - index)
    return torch.cat(episodes)


LAYOUTS = {
    "flat": torch.cat,
    "shuffled": lambda episodes: with_ids(episodes)[torch.randperm(sum(map(len, episodes)))],
    "padded": lambda episodes: split_trajectories(with_ids(episodes), prefix="collector"),
    "padded without a prefix": lambda episodes: split_trajectories(with_ids(episodes)),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_the_gradient_is_the_core_losss(actor, episodes, layout):
    result = CVaRLoss(actor, 0.5)(LAYOUTS[layout](episodes))
    expected = core_gradient(CVaRSurrogateLoss(0.5), actor, episodes)
    torch.testing.assert_close(gradient(result["loss_objective"], actor), expected)
    assert expected[0].any()
    assert result["cvar"] == pytest.approx(sum(sorted(map(len, episodes))[:6]) / 6)


def test_other_keys_and_another_criterion(actor, episodes):
    batch = torch.cat(episodes).rename_key_(("next", "reward"), ("next", "pay"))
    loss = CVaRLoss(actor, criterion=MeanCVaRLoss(0.5))
    loss.set_keys(reward="pay")
    expected = core_gradient(MeanCVaRLoss(0.5), actor, episodes)
    torch.testing.assert_close(gradient(loss(batch)["loss_objective"], actor), expected)


def test_continuous_actions():
    network = TensorDictModule(nn.Linear(3, 2), ["observation"], ["loc"])
    actor = ProbabilisticActor(network, ["loc", "scale"], distribution_class=TanhNormal)
    batch = TensorDict(
        observation=torch.randn(8, 5, 3), scale=torch.ones(8, 5, 2), batch_size=[8, 5]
    )
    batch["action"], batch["next", "reward"] = torch.rand(8, 5, 2), torch.randn(8, 5, 1)
    batch["next", "done"] = (torch.arange(5) == 4).expand(8, 5)[..., None]
    log_probs = TanhNormal(network.module(batch["observation"]), batch["scale"]).log_prob(
        batch["action"]
    )
    expected = CVaRSurrogateLoss(0.5)(log_probs, batch["next", "reward"].sum(1))
    torch.testing.assert_close(CVaRLoss(actor, 0.5)(batch)["loss_objective"], expected)


def test_a_collectors_cut_episodes_are_refused(env, actor):
    first, second = (
        batch.clone() for batch in Collector(env, actor, frames_per_batch=99, total_frames=198)
    )
    cut = first["collector", "traj_ids"][-1].item()
    with pytest.raises(ValueError, match=rf"unfinished episodes: trajectories \[{cut}\]"):
        CVaRLoss(actor, 0.5)(first)
    ended = second[: second["next", "done"].nonzero()[-1, 0] + 1]
    with pytest.raises(ValueError, match=rf"trajectories \[{cut}\] lack their first step"):
        CVaRLoss(actor, 0.5)(ended)


def bare():
    env = GymEnv("CartPole-v1", categorical_action_encoding=True)
    env.set_seed(0)
    return env


@torch.no_grad()
def test_joined_rollouts_that_ran_out_of_steps_do_not_merge(actor):
    env = bare()
    rollouts = [env.rollout(5, actor), env.rollout(500, actor)]
    with pytest.raises(ValueError, match="unfinished episodes.*trajs_per_batch"):
        CVaRLoss(actor, alpha=1)(torch.cat(rollouts))


@torch.no_grad()
@pytest.mark.parametrize("flat", [False, True])
def test_a_repeated_last_step_is_padding(actor, flat):
    env = SerialEnv(4, bare)
    env.set_seed(0)
    batch = env.rollout(500, actor, break_when_any_done=False, break_when_all_done=True)
    lengths = batch["next", "done"].squeeze(2).int().argmax(1) + 1.0
    result = CVaRLoss(actor, alpha=0.5)(batch.reshape(-1) if flat else batch)
    assert result["cvar"] == pytest.approx(lengths.sort().values[:2].mean())


def test_a_collectors_whole_trajectories_are_taken(actor):
    batch = next(iter(Collector(bare(), actor, frames_per_batch=50, trajs_per_batch=4)))
    lengths = batch["collector", "mask"].sum(1).float()
    assert CVaRLoss(actor, alpha=0.5)(batch)["mean"] == pytest.approx(lengths.mean())


def test_a_batchs_end_is_not_taken_for_an_episodes(actor):
    loss = CVaRLoss(actor, alpha=0.5)
    batches = iter(Collector(bare(), actor, frames_per_batch=201, set_truncated=True))
    with pytest.raises(ValueError, match="their returns are too short"):
        loss(next(batches))
    batches = iter(Collector(bare(), actor, frames_per_batch=3, set_truncated=True))
    loss(next(batches).clone())  # With no longer episode beside it, it looks like a time limit.
    with pytest.raises(ValueError, match="goes on from an earlier batch"):
        loss(next(batches))


def scored_steps(**parts):
    """Eight episodes of five steps."""
    batch = TensorDict(observation=torch.randn(8, 5, 3), batch_size=[8, 5], **parts)
    batch["next", "reward"] = torch.randn(8, 5, 1)
    batch["next", "done"] = (torch.arange(5) == 4).expand(8, 5)[..., None]
    return batch


def assert_loss_is_of(log_probs, actor, batch, laid_out=None):
    expected = CVaRSurrogateLoss(0.5)(log_probs, batch["next", "reward"].sum((1, 2)))
    found = CVaRLoss(actor, 0.5)(batch if laid_out is None else laid_out)["loss_objective"]
    torch.testing.assert_close(gradient(found, actor), gradient(expected, actor))


def test_an_action_mask_is_not_padding():
    network = TensorDictModule(nn.Linear(3, 4), ["observation"], ["logits"])
    actor = ProbabilisticActor(network, ["logits", "mask"], distribution_class=MaskedCategorical)
    allowed = torch.rand(8, 5, 4).argsort(2) < 2
    batch = scored_steps(mask=allowed, action=allowed.int().argmax(2))
    logits = network.module(batch["observation"]).masked_fill(~allowed, -torch.inf)
    assert_loss_is_of(Categorical(logits=logits).log_prob(batch["action"]), actor, batch)
    batch["mask"] = torch.ones(8, 5, dtype=torch.bool)
    with pytest.raises(ValueError, match='prefix="collector"'):
        CVaRLoss(actor, 0.5)(batch)


@pytest.mark.parametrize("flat", [False, True])
@pytest.mark.parametrize("home", [("action",), ()])
def test_composite_actions(home, flat):
    network = nn.Linear(3, 6)

    def parameters(observation):
        logits, loc = network(observation).split([4, 2], -1)
        return logits, loc, torch.ones_like(loc)

    outputs = [("params", "gear", "logits"), ("params", "push", "loc"), ("params", "push", "scale")]
    head = TensorDictModule(parameters, ["observation"], outputs)
    head.network = network
    names = {name: (*home, name) if home else name for name in ("gear", "push")}
    actor = ProbabilisticActor(
        head,
        ["params"],
        out_keys=list(names.values()),
        distribution_class=CompositeDistribution,
        distribution_kwargs={
            "distribution_map": {"gear": Categorical, "push": Normal},
            "name_map": names,
        },
    )
    batch = scored_steps()
    batch[names["gear"]], batch[names["push"]] = torch.randint(4, (8, 5)), torch.randn(8, 5, 2)
    logits, loc, scale = parameters(batch["observation"])
    log_probs = Categorical(logits=logits).log_prob(batch[names["gear"]])
    log_probs = log_probs + Normal(loc, scale).log_prob(batch[names["push"]]).sum(2)
    assert_loss_is_of(log_probs, actor, batch, batch.reshape(-1) if flat else batch)
