"""Make a language model's worst continuations less negative, beside stock GRPO.

Both stop by one rule on the divergence from the starting model, and are judged on other prompts.
It needs the trl extra, and downloads two models of about 300 MB each.
"""

import argparse
import itertools
import tempfile
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
import transformers
from datasets import Dataset
from trl import GRPOConfig, GRPOTrainer

from torch_cvar import Evaluation
from torch_cvar.integrations.trl import CVaRGRPOTrainer

MODEL = "distilbert/distilgpt2"
JUDGE = "distilbert/distilbert-base-uncased-finetuned-sst-2-english"
ALPHA, TOKENS, SAMPLES = 0.25, 10, 16

TRAINING = "movie book hotel food service game album show phone trip class concert"
HELD_OUT = "restaurant film camera flight museum lecture play laptop"
# Every prompt has four tokens. TRL pads on the left and passes no positions, so GPT-2 would score
# a padded prompt's answer at other positions than it was sampled at.
OPENINGS = "Our last {} was", "I thought the {}", "Honestly, this {}", "After the {},"

Reward = Callable[..., list[float]]


def prompts_about(subjects: str) -> list[str]:
    return [form.format(noun) for noun, form in itertools.product(subjects.split(), OPENINGS)]


def sentiment_reward(judge: Any) -> Reward:
    def sentiment(prompts: list[str], completions: list[str], **_: Any) -> list[float]:
        """The log-odds that the whole text is positive."""
        texts = [prompt + rest for prompt, rest in zip(prompts, completions, strict=True)]
        verdicts = judge(texts, top_k=None, function_to_apply="none", batch_size=32)
        scores = [{each["label"]: each["score"] for each in verdict} for verdict in verdicts]
        return [score["POSITIVE"] - score["NEGATIVE"] for score in scores]

    return sentiment


class StopAtDivergence(transformers.TrainerCallback):
    """By the last five steps' mean KL divergence, in nats a token. That lags the model's own."""

    def __init__(self, limit: float) -> None:
        self.limit = limit

    def on_log(self, args: Any, state: Any, control: Any, **_: Any) -> None:
        recent = [line["kl"] for line in state.log_history[-5:] if "kl" in line]
        control.should_training_stop |= sum(recent) / 5 >= self.limit


def tune(kind: Any, name: str, reward: Reward, divergence: float, steps: int, seed: int) -> Any:
    model = transformers.AutoModelForCausalLM.from_pretrained(name).requires_grad_(False)
    model.transformer.h[-2:].requires_grad_(True)
    with tempfile.TemporaryDirectory() as folder:
        config = GRPOConfig(
            folder,
            seed=seed,
            max_steps=steps,
            learning_rate=2e-4,
            lr_scheduler_type="constant",
            beta=0.05,
            num_generations=SAMPLES,
            per_device_train_batch_size=2 * SAMPLES,
            max_completion_length=TOKENS,
            disable_dropout=True,
            gradient_checkpointing=False,
            use_cpu=not torch.cuda.is_available(),
            bf16=False,
            logging_steps=1,
            save_strategy="no",
            report_to="none",
        )
        prompts = Dataset.from_dict({"prompt": prompts_about(TRAINING)})
        trainer = kind(model, reward, config, prompts, callbacks=[StopAtDivergence(divergence)])
        trainer.remove_callback(transformers.PrinterCallback)
        trainer.remove_callback(transformers.ProgressCallback)
        trainer.train()
    return model.cpu().eval(), trainer.state.global_step


@torch.no_grad()
def judged(model: Any, start: Any, tokenizer: Any, reward: Reward, samples: int) -> str:
    """On held-out prompts. The divergence is exact at each token of the model's own samples."""
    torch.manual_seed(10**6)
    rewards, divergences = [], []
    for prompt in prompts_about(HELD_OUT):
        given = tokenizer([prompt] * samples, return_tensors="pt")
        made = model.generate(
            **given,
            do_sample=True,
            top_k=0,
            max_new_tokens=TOKENS,
            pad_token_id=tokenizer.eos_token_id,
            output_logits=True,
            return_dict_in_generate=True,
        )
        answers = made.sequences[:, given["input_ids"].shape[1] :]
        ours = torch.stack(made.logits, 1).log_softmax(-1)
        theirs = start(made.sequences[:, :-1], logits_to_keep=answers.shape[1]).logits
        ended = answers == tokenizer.eos_token_id
        spoken = ended.cumsum(1) - ended.long() == 0
        divergences.append((ours.exp() * (ours - theirs.log_softmax(-1))).sum(-1)[spoken])
        texts = tokenizer.batch_decode(answers, skip_special_tokens=True)
        rewards += reward([prompt] * samples, texts)
    result = Evaluation.of(rewards, ALPHA)
    figures = (
        ("mean", result.mean, result.mean_interval),
        ("CVaR", result.cvar, result.cvar_interval),
    )
    shown = (f"{name} {value:5.2f} ({low:.2f}, {high:.2f})" for name, value, (low, high) in figures)
    return "  ".join([*shown, f"divergence {torch.cat(divergences).mean():.3f}"])


def compare(
    name: str, reward: Reward, seeds: list[int], divergence: float, steps: int, samples: int
) -> None:
    start = transformers.AutoModelForCausalLM.from_pretrained(name).eval()
    tokenizer = transformers.AutoTokenizer.from_pretrained(name)
    judge = partial(judged, start=start, tokenizer=tokenizer, reward=reward, samples=samples)
    print(f"{'the starting model':32}{judge(start)}", flush=True)
    kinds = {"GRPO": GRPOTrainer, "CVaR": partial(CVaRGRPOTrainer, alpha=ALPHA)}
    for seed, (title, kind) in itertools.product(seeds, kinds.items()):
        model, taken = tune(kind, name, reward, divergence, steps, seed)
        print(f"{f'{title}, seed {seed}, {taken} steps':32}{judge(model)}", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, nargs="+", default=[0])
    parser.add_argument("--divergence", type=float, default=0.15, help="in nats a token")
    parser.add_argument("--steps", type=int, default=60, help="at most")
    parser.add_argument("--samples", type=int, default=12, help="for each held-out prompt")
    options = vars(parser.parse_args())
    transformers.logging.set_verbosity_error()
    classifier = transformers.pipeline("text-classification", JUDGE)
    compare(MODEL, sentiment_reward(classifier), **options)
