"""A language model of six words, made in place. Run as a script, it is one of several processes."""

import json
import os
import sys
from pathlib import Path

import torch
from datasets import Dataset
from tokenizers import Tokenizer, models, pre_tokenizers
from transformers import GPT2Config, GPT2LMHeadModel, PreTrainedTokenizerFast
from trl import GRPOConfig

from torch_cvar.integrations.trl import CVaRGRPOTrainer

WORDS = ["<pad>", "<end>", "easy", "hard", "steady", "bold"]


def trainer(folder, rewards, kind=CVaRGRPOTrainer, ours=None, **config):
    """Each answer is one word."""
    words = Tokenizer(models.WordLevel({word: i for i, word in enumerate(WORDS)}, "<pad>"))
    words.pre_tokenizer = pre_tokenizers.Whitespace()
    torch.manual_seed(0)
    sizes = {"n_positions": 8, "n_embd": 16, "n_layer": 1, "n_head": 1, "vocab_size": len(WORDS)}
    model = GPT2LMHeadModel(GPT2Config(**sizes, bos_token_id=1, eos_token_id=1, pad_token_id=0))
    settings = {
        "output_dir": str(folder),
        "use_cpu": True,
        "bf16": False,
        "gradient_checkpointing": False,
        "disable_dropout": True,
        "report_to": "none",
        "disable_tqdm": True,
        "save_strategy": "no",
        "logging_steps": 1,
        "max_steps": 1,
        "max_completion_length": 1,
        "num_generations": 8,
        "per_device_train_batch_size": 16,
        "per_device_eval_batch_size": 16,
        "shuffle_dataset": False,
    }
    prompts = Dataset.from_dict({"prompt": ["easy", "hard"] * 4})
    return kind(
        model,
        rewards,
        GRPOConfig(**settings | config),
        prompts,
        prompts,
        PreTrainedTokenizerFast(tokenizer_object=words, pad_token="<pad>", eos_token="<end>"),
        **ours or {},
    )


def listed(values, name="listed"):
    """A reward function that gives these values in turn, whatever the answers."""

    def reward(completions, **_):
        return values[: len(completions)]

    reward.__name__ = name
    return reward


def used_advantages(tuner):
    """Train, and give what reached the loss, in order of size."""
    seen, loss = [], tuner._compute_loss
    tuner._compute_loss = lambda m, inputs: (
        seen.extend(inputs["advantages"].tolist()) or loss(m, inputs)
    )
    tuner.train()
    return sorted(seen)


if __name__ == "__main__":
    folder, rank, values = Path(sys.argv[1]), int(os.environ["RANK"]), json.loads(sys.argv[2])
    found = {}
    for tail in "prompt", "batch":
        own = listed(values[12 * rank :])
        tuner = trainer(folder, own, ours={"tail": tail}, per_device_train_batch_size=12)
        found[tail] = used_advantages(tuner), list(tuner._logs["advantages"])
    (folder / f"{rank}.json").write_text(json.dumps(found))
    torch.distributed.barrier()  # A rank that leaves first can abort the other's gloo threads.
    torch.distributed.destroy_process_group()
