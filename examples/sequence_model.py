"""Raise the worst of a tiny language model's samples, prompt by prompt.

The prompt is a number, and the model must write digits that add up to it and then stop. The reward
is minus the size of the error.
"""

import argparse

import torch
from torch import Tensor, nn
from torch.distributions import Categorical

from torch_cvar import conditional_value_at_risk, cvar_advantages, mean_advantages, surrogate_loss

STOP, TOKENS, MAX_LENGTH = 0, 6, 4  # Token d > 0 is the digit d.
PROMPTS = torch.arange(3, 11)
SAMPLES, ALPHA = 32, 0.25  # A group's tail needs several samples: here it has 8.


class TinyModel(nn.Module):
    def __init__(self, width: int = 48) -> None:
        super().__init__()
        self.prompt = nn.Embedding(int(PROMPTS.max()) + 1, width)
        self.token = nn.Embedding(TOKENS, width)
        self.cell = nn.GRUCell(width, width)
        self.head = nn.Linear(width, TOKENS)

    def generate(self, samples: int) -> tuple[Tensor, ...]:
        """Tokens, their log-probabilities and their mask: each (prompts, samples, length)."""
        state = self.prompt(PROMPTS.repeat_interleave(samples))
        writing, steps = torch.ones(len(state), dtype=torch.bool), []
        for _ in range(MAX_LENGTH):
            choice = Categorical(logits=self.head(state))
            tokens = choice.sample()
            steps.append((tokens, choice.log_prob(tokens), writing))
            writing = writing & (tokens != STOP)
            state = self.cell(self.token(tokens), state)
        columns = zip(*steps, strict=True)
        return tuple(torch.stack(part, 1).view(len(PROMPTS), samples, -1) for part in columns)


def score(tokens: Tensor, mask: Tensor) -> Tensor:
    return -((tokens * mask).sum(-1) - PROMPTS[:, None]).abs()


def main(iterations: int) -> list[float]:
    torch.manual_seed(0)
    model, history = TinyModel(), []
    optimizer = torch.optim.Adam(model.parameters(), lr=0.004)
    for iteration in range(iterations):
        tokens, log_probs, mask = model.generate(SAMPLES)
        rewards = score(tokens, mask)  # (prompts, samples)
        advantages = cvar_advantages(rewards, ALPHA, dim=1)  # One VaR for each prompt.
        advantages += mean_advantages(rewards, dim=1)  # Still learns once a group's tail ties.
        loss = surrogate_loss(log_probs, advantages, mask)
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
        history.append(conditional_value_at_risk(rewards, ALPHA, dim=1).mean().item())
        if iteration % 20 == 0:
            print(f"{iteration:3}  mean {rewards.float().mean():5.2f}  CVaR {history[-1]:5.2f}")
    return history


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--iterations", type=int, default=200)
    main(parser.parse_args().iterations)
