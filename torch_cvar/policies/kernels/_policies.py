"""A network as a categorical or a Gaussian policy: acting, and PPO's clipped update."""

import math
from typing import NamedTuple

import numpy as np
from numpy import float32

from torch_cvar.policies.kernels._adam import Adam, adam_step
from torch_cvar.policies.kernels._jit import kernel, one_thread
from torch_cvar.policies.kernels._networks import Network, backward, forward, outputs_of, workspace
from torch_cvar.policies.kernels._trainer import Minibatches

_HALF_LOG_TWO_PI = 0.5 * math.log(2 * math.pi)
MOST_LOG_RATIO = 10.0
LEAST_LOG_PROB = -1e4  # For a stored action that the policy can no longer take.


class Head(NamedTuple):
    """What the network's outputs mean: the logits of some choices, or else a Gaussian's means.

    A Gaussian's log standard deviations end the network's weights. They and the means are in units
    of `reach` from `centre`.
    """

    choices: np.ndarray  # How many options each has.
    centre: np.ndarray
    reach: np.ndarray
    low: np.ndarray  # The bounds, in those units.
    high: np.ndarray
    pull: float  # How hard a mean past a bound is pulled back.


class PolicyBatch(NamedTuple):
    """One row a step. Its loss is `-share * (clipped surrogate + ent_coef * entropy)`."""

    inputs: np.ndarray
    masks: np.ndarray  # With no rows if every action is allowed.
    actions: np.ndarray
    log_probs: np.ndarray  # Under the policy that played.
    advantages: np.ndarray
    share: float
    ent_coef: float
    clip: float


@kernel
def _softmax(
    logits: np.ndarray, masks: np.ndarray, row: int, head: Head, probs: np.ndarray
) -> None:
    """Fill `probs`, and turn the logits into their logs. A masked action gets 0 in both."""
    start = 0
    for size in head.choices:
        top, total = float32(-np.inf), float32(0)
        for j in range(start, start + size):
            if len(masks) and not masks[row, j]:
                logits[j] = -np.inf
            top = logits[j] if logits[j] > top else top
        for j in range(start, start + size):
            probs[j] = math.exp(logits[j] - top)
        # In the loop above, the order of the sum would depend on how near the arrays are in memory.
        for j in range(start, start + size):
            total += probs[j]
        top, inverse = top + math.log(total), float32(1) / total
        for j in range(start, start + size):
            probs[j] *= inverse
            logits[j] = float32(0) if probs[j] == 0 else logits[j] - top
        start += size


@kernel
def _choose(logs: np.ndarray, probs: np.ndarray, start: int, size: int, uniform: float) -> int:
    """By the cumulative probabilities, or the likeliest if `uniform` is negative."""
    chosen, best, reached = start, -np.inf, 0.0
    for j in range(start, start + size):
        if probs[j] > 0:
            if uniform >= reached or (uniform < 0 and logs[j] > best):
                chosen, best = j, logs[j]
            reached += probs[j]
    return chosen


@kernel
def _act(
    network: Network, head: Head, inputs: np.ndarray, masks: np.ndarray, noise: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    outputs, width = outputs_of(network, inputs), len(head.choices) + len(head.centre)
    actions, log_probs = np.empty((len(inputs), width), float32), np.zeros(len(inputs), float32)
    probs, log_stds = np.empty(outputs.shape[1], float32), network.weights[-len(head.centre) :]
    for i in range(len(inputs) if len(head.choices) else 0):
        _softmax(outputs[i], masks, i, head, probs)
        start = 0
        for k, size in enumerate(head.choices):
            chosen = _choose(outputs[i], probs, start, size, noise[i, k] if len(noise) else -1.0)
            actions[i, k], start = chosen - start, start + size
            log_probs[i] += outputs[i, chosen]
    for k in range(len(head.centre)):
        std = math.exp(log_stds[k])
        constant = log_stds[k] + math.log(head.reach[k]) + _HALF_LOG_TWO_PI
        for i in range(len(inputs)):
            draw = outputs[i, k] + std * (noise[i, k] if len(noise) else 0.0)
            actions[i, k] = head.centre[k] + head.reach[k] * draw
            # From the action as it was rounded, which is what an update will see.
            z = ((actions[i, k] - head.centre[k]) / head.reach[k] - outputs[i, k]) / std
            log_probs[i] -= 0.5 * z * z + constant
    return actions, log_probs


def act(
    network: Network,
    head: Head,
    inputs: np.ndarray,
    masks: np.ndarray | None,
    noise: np.ndarray | None,
) -> tuple[np.ndarray, np.ndarray]:
    """Rows of actions, which are not clipped, and their log-probabilities.

    `noise` has a uniform number for each choice, or a standard normal for each quantity. Without
    it, the actions are the likeliest. A row that allows no action has a log-probability of NaN.
    """
    masks = _NO_MASKS if masks is None else np.ascontiguousarray(masks)
    with one_thread:
        return _act(network, head, inputs, masks, _NO_NOISE if noise is None else noise)


@kernel
def _log_probs(
    network: Network, head: Head, inputs: np.ndarray, masks: np.ndarray, actions: np.ndarray
) -> np.ndarray:
    outputs, log_probs = outputs_of(network, inputs), np.zeros(len(inputs), float32)
    probs, log_stds = np.empty(outputs.shape[1], float32), network.weights[-len(head.centre) :]
    for i in range(len(inputs) if len(head.choices) else 0):
        _softmax(outputs[i], masks, i, head, probs)
        start = 0
        for k, size in enumerate(head.choices):
            chosen, start = start + int(actions[i, k]), start + size
            log_probs[i] += outputs[i, chosen] if probs[chosen] > 0 else LEAST_LOG_PROB
    for k in range(len(head.centre)):
        std = math.exp(log_stds[k])
        constant = log_stds[k] + math.log(head.reach[k]) + _HALF_LOG_TWO_PI
        for i in range(len(inputs)):
            z = ((actions[i, k] - head.centre[k]) / head.reach[k] - outputs[i, k]) / std
            log_probs[i] -= 0.5 * z * z + constant
    return log_probs


def log_probs_of(
    network: Network, head: Head, inputs: np.ndarray, masks: np.ndarray | None, actions: np.ndarray
) -> np.ndarray:
    """Of these rows of actions, as `act` gave them."""
    with one_thread:
        return _log_probs(network, head, inputs, _NO_MASKS if masks is None else masks, actions)


_NO_MASKS, _NO_NOISE = np.zeros((0, 0), bool), np.zeros((0, 0))


@kernel
def _surrogate(batch: PolicyBatch, row: int, log_prob: float, log_ratios: np.ndarray) -> float:
    """The slope of a row's clipped surrogate in its log-probability."""
    log_ratios[row] = min(log_prob - batch.log_probs[row], MOST_LOG_RATIO)
    ratio, advantage = math.exp(float32(log_ratios[row])), batch.advantages[row]
    clipped = (ratio - 1 if advantage > 0 else 1 - ratio) >= batch.clip
    return 0.0 if clipped else batch.share * ratio * advantage


@kernel
def _categorical_slopes(
    outputs: np.ndarray, rows: np.ndarray, head: Head, batch: PolicyBatch, log_ratios: np.ndarray
) -> float:
    probs, total = np.empty(outputs.shape[1], float32), 0.0
    for i, row in enumerate(rows):
        logs, log_prob, start = outputs[i], 0.0, 0
        _softmax(logs, batch.masks, row, head, probs)
        for k, size in enumerate(head.choices):
            log_prob, start = log_prob + logs[start + int(batch.actions[row, k])], start + size
        weight, start = _surrogate(batch, row, log_prob, log_ratios), 0
        for k, size in enumerate(head.choices):
            entropy = 0.0
            for j in range(start, start + size):
                entropy -= probs[j] * logs[j]
            for j in range(start, start + size):
                bonus = batch.ent_coef * probs[j] * (logs[j] + entropy)
                logs[j] = probs[j] * weight + batch.share * bonus
            logs[start + int(batch.actions[row, k])] -= weight
            total, start = total + entropy, start + size
    return total / len(rows)


@kernel
def _gaussian_slopes(
    outputs: np.ndarray,
    rows: np.ndarray,
    head: Head,
    batch: PolicyBatch,
    log_ratios: np.ndarray,
    log_stds: np.ndarray,
    of_log_stds: np.ndarray,
) -> float:
    width, constant = len(log_stds), 0.0
    stds, z = np.empty(width), np.empty(width)
    for k in range(width):
        stds[k], of_log_stds[k] = math.exp(log_stds[k]), -batch.share * batch.ent_coef * len(rows)
        constant += log_stds[k] + math.log(head.reach[k]) + _HALF_LOG_TWO_PI
    for i, row in enumerate(rows):
        log_prob = -constant
        for k in range(width):
            z[k] = (
                (batch.actions[row, k] - head.centre[k]) / head.reach[k] - outputs[i, k]
            ) / stds[k]
            log_prob -= 0.5 * z[k] * z[k]
        weight = _surrogate(batch, row, log_prob, log_ratios)
        for k in range(width):
            beyond = outputs[i, k] - min(max(outputs[i, k], head.low[k]), head.high[k])
            outputs[i, k] = (head.pull / len(rows) * beyond / stds[k] - weight * z[k]) / stds[k]
            of_log_stds[k] += weight * (1 - z[k] * z[k])
    return constant + width / 2


@kernel
def ppo_minibatches(
    network: Network,
    adam: Adam,
    minibatches: Minibatches,
    lr: float,
    apply: bool,
    head: Head,
    batch: PolicyBatch,
    log_ratios: np.ndarray,
    entropy: np.ndarray,
) -> float:
    """For `Trainer.run`. It fills each row's `log_ratios`, and the last minibatch's `entropy`."""
    edges, norm, first = minibatches.edges, 0.0, len(network.weights) - len(head.centre)
    work = workspace(network, edges[1] - edges[0] + 1)
    for index in range(len(edges) - 1):
        rows = minibatches.rows[edges[index] : edges[index + 1]]
        if len(rows):
            outputs = forward(network, batch.inputs, rows, work)
            if len(head.choices):
                entropy[0] = _categorical_slopes(outputs, rows, head, batch, log_ratios)
            else:
                spreads = network.weights[first:], adam.gradient[first:]
                entropy[0] = _gaussian_slopes(outputs, rows, head, batch, log_ratios, *spreads)
        backward(network, adam.gradient, len(rows), work)
        norm = adam_step(network.weights, adam, lr) if apply else 0.0
        if not math.isfinite(norm):
            break
    return norm
