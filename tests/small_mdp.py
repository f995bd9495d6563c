"""A three-step MDP small enough to enumerate: 216 trajectories, with exact probabilities."""

import itertools

import torch

_RANDOM = torch.Generator().manual_seed(7)
FEATURES = torch.randn(2, 3, 4, generator=_RANDOM, dtype=torch.float64)  # state, action, feature
_REWARDS = 3 * torch.randn(2, 3, 2, generator=_RANDOM, dtype=torch.float64)  # state, action, next
_MOVES = torch.randn(2, 3, 2, generator=_RANDOM, dtype=torch.float64).mul(0.5).log_softmax(2)
_PATHS = torch.tensor(list(itertools.product(*[range(3), range(2)] * 3)))
_ACTIONS, _NEXT = _PATHS[:, ::2], _PATHS[:, 1::2]
_STATES = torch.cat([torch.zeros_like(_NEXT[:, :1]), _NEXT[:, :-1]], 1)
RETURNS = (_REWARDS[_STATES, _ACTIONS, _NEXT] * torch.tensor([1, 0.9, 0.7])).sum(1)


def policy_log_probs(policy):
    return policy(FEATURES).log_softmax(1)[_STATES, _ACTIONS].sum(1)


def dynamics_log_probs(tilt=0.0):
    return (_MOVES - tilt * _REWARDS).log_softmax(2)[_STATES, _ACTIONS, _NEXT].sum(1)


def exact_value(policy, distortion):
    """Each sorted return times the rise of the distortion over its probability."""
    order = RETURNS.argsort()
    reached = (policy_log_probs(policy) + dynamics_log_probs()).exp()[order].cumsum(0).clamp(max=1)
    reached[-1] = 1
    return (distortion(reached).diff(prepend=torch.zeros(1)) * RETURNS[order]).sum()


@torch.no_grad()
def finite_differences(policy, distortion, step=1e-6):
    slopes = []
    for param in policy.parameters():
        for entry in param.view(-1):
            entry += step
            above = exact_value(policy, distortion)
            entry -= 2 * step
            slopes.append((above - exact_value(policy, distortion)) / (2 * step))
            entry += step
    return torch.stack(slopes)


def ascent(policy, loss):
    return -torch.cat([g.flatten() for g in torch.autograd.grad(loss, [*policy.parameters()])])
