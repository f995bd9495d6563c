import json
import math
import random
import statistics

import pytest
import torch
from hypothesis import given, settings, strategies as st

from processes import run_ranks
from torch_cvar import CVaRWarning

# The first prompt's eight answers, and then the second's. The last eight fill a third group.
REWARDS = [3.0, -5, 1, 0, 2, 4, 1, 2, -9, -8, -2, -7, -6, -8, -3, -20, 0, 1, 0, 1, 1, 5, -4, 2]


@pytest.fixture
def lm():
    import tiny_lm  # Slow to load, so only where these tests run.

    return tiny_lm


def by_hand(rewards, alpha=0.25, weight=0.5, tail="prompt", scale="group"):
    def scored(values):
        return [value for value in values if value is not None]

    def var(values):
        return sorted(values)[math.ceil(alpha * len(values)) - 1]

    def unit(group):
        values = group if scale == "group" else scored(rewards)
        return 1 if scale == "none" else 1e-4 + (statistics.stdev(values) if values[1:] else 0)

    groups = [scored(rewards[start : start + 8]) for start in range(0, len(rewards), 8)]
    found, units = [], [unit(group) for group in groups for _ in group]
    for start, group in zip(range(0, len(rewards), 8), groups, strict=True):
        for reward in rewards[start : start + 8]:
            if reward is None or len(group) < 2:
                found.append(0)
                continue
            cap = var(group if tail == "prompt" else scored(rewards))
            short = min(reward - cap, 0)
            short -= statistics.mean(min(r - cap, 0) for r in group) * (tail == "batch")
            of_mean = (reward - statistics.mean(group)) / unit(group)
            found.append((1 - weight) * of_mean + weight * short / alpha / statistics.mean(units))
    return found


@settings(max_examples=40, deadline=None)
@given(
    st.lists(st.none() | st.integers(-3, 3).map(float), min_size=24, max_size=24),
    st.sampled_from(["prompt", "batch"]),
    st.sampled_from(["group", "batch", "none"]),
)
def test_the_advantages_are_those_of_a_plain_loop(rewards, tail, scale):
    from torch_cvar.integrations.trl._advantages import advantages

    groups = torch.tensor([math.nan if r is None else r for r in rewards]).double().view(3, 8)
    got = sum(advantages(groups, 0.25, tail, scale)).flatten() / 2
    assert got.tolist() == pytest.approx(by_hand(rewards, tail=tail, scale=scale), abs=1e-9)


@pytest.mark.parametrize(("tail", "scale"), [("prompt", "group"), ("batch", "none")])
def test_the_loss_and_the_logs_get_them_under_accumulation(lm, tmp_path, tail, scale):
    first, second = [None, *REWARDS[1:15], None], [None, None, *range(14)]
    tuner = lm.trainer(
        tmp_path,
        [lm.listed(first), lm.listed(second, "second")],
        ours={"tail": tail},
        reward_weights=[2, -0.5],
        scale_rewards=scale,
        per_device_train_batch_size=4,
        gradient_accumulation_steps=4,
    )
    total = [2 * (a or 0) - 0.5 * (b or 0) for a, b in zip(first[1:], second[1:], strict=True)]
    expected = by_hand([None, *total], tail=tail, scale=scale)
    assert lm.used_advantages(tuner) == pytest.approx(sorted(expected), abs=1e-4)
    assert list(tuner._logs["advantages"]) == pytest.approx(expected, abs=1e-4)
    log, worst = tuner.state.log_history[0], sorted(total)[:4]
    assert log["reward_var"] == worst[3]
    assert log["reward_cvar"] == pytest.approx((sum(worst[:3]) + 0.75 * worst[3]) / 3.75)


@pytest.mark.parametrize("aggregation", ["sum_then_normalize", "normalize_then_sum"])
def test_with_no_weight_on_the_tail_it_is_grpo(lm, tmp_path, aggregation):
    from trl import GRPOTrainer

    rewards = [lm.listed(REWARDS), lm.listed([None, *REWARDS[5:]], "second")]
    config = {"multi_objective_aggregation": aggregation, "reward_weights": [1, 3]}
    stock = lm.used_advantages(lm.trainer(tmp_path, rewards, GRPOTrainer, **config))
    ours = lm.used_advantages(lm.trainer(tmp_path, rewards, ours={"cvar_weight": 0}, **config))
    assert ours == pytest.approx(stock, abs=1e-5)


def chances_after(lm, folder, reward, **options):
    config = {"max_steps": 30, "learning_rate": 0.01, "logging_steps": 100}
    tuner = lm.trainer(folder, reward, per_device_train_batch_size=64, **config | options)
    tuner.train()
    with torch.no_grad():
        chances = tuner.model(torch.tensor([[2], [3]])).logits[:, -1].softmax(1).mean(0)
    return dict(zip(lm.WORDS, chances.tolist(), strict=True))


@pytest.mark.parametrize(("ours", "chosen"), [({}, "steady"), ({"cvar_weight": 0}, "bold")])
def test_it_prefers_a_steady_answer_to_a_better_mean_with_a_bad_tail(lm, tmp_path, ours, chosen):
    luck = random.Random(0)

    def reward(completions, **_):  # The bold answer's mean is 1, and its CVaR -0.5.
        pay = {"steady": lambda: 0.8, "bold": lambda: -3.5 if luck.random() < 0.1 else 1.5}
        return [pay.get(answer.strip(), lambda: 0.0)() for answer in completions]

    assert chances_after(lm, tmp_path, reward, ours=ours)[chosen] > 0.7


def test_the_default_learns_where_the_worst_answers_tie(lm, tmp_path):
    def reward(completions, **_):
        return [float(answer.strip() == "steady") for answer in completions]

    assert chances_after(lm, tmp_path, reward)["steady"] > 0.7
    with pytest.warns(CVaRWarning, match="all tie"):
        lm.trainer(tmp_path, lm.listed([1.0, 0, 0, 0] * 4), ours={"cvar_weight": 1}).train()


def test_it_evaluates_and_resumes_from_a_checkpoint(lm, tmp_path):
    config = {"max_steps": 2, "save_strategy": "steps", "save_steps": 1, "learning_rate": 0.01}
    whole, resumed = (
        lm.trainer(tmp_path, lm.listed(REWARDS), num_generations_eval=2, **config) for _ in "ab"
    )
    whole.train()
    resumed.train(str(tmp_path / "checkpoint-1"))
    torch.testing.assert_close(resumed.model.state_dict(), whole.model.state_dict())
    whole.evaluate()
    assert whole.state.log_history[-1]["eval_reward_cvar"] == pytest.approx(-45 / 4)


def test_two_processes_give_the_advantages_of_one(lm, tmp_path):
    """The second of three groups lies half in each."""
    run_ranks(2, lm.__file__, tmp_path, json.dumps(REWARDS))
    for rank in 0, 1:
        for tail, (used, logged) in json.loads((tmp_path / f"{rank}.json").read_text()).items():
            expected = by_hand(REWARDS, tail=tail)
            assert used == pytest.approx(sorted(expected[12 * rank :][:12]), abs=1e-4)
            assert logged == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize(
    ("ours", "message"),
    [
        (
            {"alpha": 0.125},
            'num_generations to at least 9, or alpha to over 0.125, or pass tail="b',
        ),
        ({"alpha": 0.05, "tail": "batch"}, "generation_batch_size to at least 21"),
        ({"cvar_weight": 2}, "cvar_weight must be"),
        ({"tail": "all"}, "tail must be"),
    ],
)
def test_bad_settings_say_what_to_change(lm, tmp_path, ours, message):
    with pytest.raises(ValueError, match=message):
        lm.trainer(tmp_path, lm.listed(REWARDS), ours=ours)


@pytest.mark.parametrize("change", ["removed", "rewards", "generation", "formula"])
def test_a_trl_that_has_moved_on_is_refused(lm, tmp_path, monkeypatch, change):
    from trl import GRPOTrainer

    generate, rewards = GRPOTrainer._generate_and_score_completions, GRPOTrainer._calculate_rewards

    def elsewhere(self, inputs):
        if change == "rewards":
            self._calculate_rewards = rewards.__get__(self)
        batch = generate(self, inputs)
        return batch | {"advantages": batch["advantages"] * (2 if change == "formula" else 1)}

    if change == "removed":
        monkeypatch.delattr(GRPOTrainer, "_calculate_rewards")
    name = "_prepare_inputs" if change == "generation" else "_generate_and_score_completions"
    monkeypatch.setattr(GRPOTrainer, name, elsewhere)
    with pytest.raises(RuntimeError, match="cannot work with TRL"):
        lm.trainer(tmp_path, lm.listed(REWARDS)).train()


def test_masked_worst_answers_are_still_trained_against(lm, tmp_path):
    """Any answer but an immediate end is truncated, and so masked."""

    def reward(completions, **_):
        return [-float(answer.strip() == "bold") for answer in completions]

    with pytest.warns(CVaRWarning, match="worst answers are masked"):
        chances = chances_after(
            lm,
            tmp_path,
            reward,
            ours={"cvar_weight": 1, "alpha": 0.5},
            mask_truncated_completions=True,
        )
    assert chances["bold"] < 0.05


def test_the_batchs_tail_is_ranked_by_reward_under_normalize_then_sum(lm, tmp_path):
    rewards = [0.9, *[1.0] * 7, *range(-100, -92)]
    ours = {"tail": "batch", "cvar_weight": 1}
    config = {"multi_objective_aggregation": "normalize_then_sum"}
    (tuner := lm.trainer(tmp_path, lm.listed(rewards), ours=ours, **config)).train()
    expected = by_hand(rewards, weight=1, tail="batch", scale="batch")
    assert list(tuner._logs["advantages"]) == pytest.approx(expected, abs=1e-3)
