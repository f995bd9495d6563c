import re
import runpy

import pytest

from runs import ROOT
from torch_cvar import train


@pytest.mark.parametrize(
    ("name", "iterations", "gain"),
    [
        ("reinforce", 15, 20),
        ("sequence_model", 80, 2),
        ("torchrl_cartpole", 7, 5),
        ("tilted_inventory", 30, 2),
    ],
)
def test_each_example_raises_its_cvar(name, iterations, gain, monkeypatch):
    def with_a_short_ending(*env, **options):
        return train(*env, **options | {"final_episodes": 100, "choice_steps": 0})

    monkeypatch.setattr("torch_cvar.train", with_a_short_ending)
    history = runpy.run_path(str(ROOT / "examples" / f"{name}.py"))["main"](iterations)
    assert history[-1] > history[0] + gain


def test_the_ppo_example_runs_as_a_script_and_beats_the_best_mean_policy():
    example = runpy.run_path(str(ROOT / "examples" / "ppo.py"))
    settings = example["Settings"](total_steps=200_000, rollout_steps=32, epochs=2, lr=3e-3)
    assert example["main"](settings).cvar > -5  # Staking everything has a CVaR of -16.


def test_the_plain_example_stays_short():
    assert len((ROOT / "examples" / "reinforce.py").read_text().splitlines()) < 80


def test_the_language_example_raises_the_reward_of_a_model_made_in_place(tmp_path, capsys):
    from tokenizers import Tokenizer, models, pre_tokenizers
    from transformers import GPT2Config, GPT2LMHeadModel, PreTrainedTokenizerFast

    words = Tokenizer(models.WordLevel({"<end>": 0, "good": 1, "bad": 2}, "bad"))
    words.pre_tokenizer = pre_tokenizers.Whitespace()
    PreTrainedTokenizerFast(tokenizer_object=words, eos_token="<end>").save_pretrained(tmp_path)
    sizes = {"vocab_size": 3, "n_positions": 16, "n_embd": 64, "n_layer": 1, "n_head": 1}
    GPT2LMHeadModel(GPT2Config(**sizes, bos_token_id=0, eos_token_id=0)).save_pretrained(tmp_path)

    def reward(prompts, completions, **_):
        return [float(text.count("good") - text.count("bad")) for text in completions]

    example = runpy.run_path(str(ROOT / "examples" / "worst_answers.py"))
    example["compare"].__globals__["HELD_OUT"] = "film"
    example["compare"](str(tmp_path), reward, [0], divergence=0.1, steps=8, samples=40)
    start, *tuned = map(float, re.findall(r"CVaR +(-?[\d.]+) \(", capsys.readouterr().out))
    assert len(tuned) == 2
    assert min(tuned) > start + 0.5
