"""Small networks on the CPU, compiled by numba. Nothing here knows what is being maximised.

To train on a loss of your own, write a `kernel` like `ppo_minibatches`: for each minibatch
call `forward`, overwrite the outputs with the loss's slopes, and call `backward` and `adam_step`.
Then pass it to `Trainer.run`.
"""

from torch_cvar.compiled._adam import BETAS, EPSILON, MAX_NORM, Adam, adam_step
from torch_cvar.compiled._arrays import decayed_sums, standardize
from torch_cvar.compiled._jit import kernel, one_thread
from torch_cvar.compiled._networks import Network, backward, forward, predict, workspace
from torch_cvar.compiled._policies import (
    LEAST_LOG_PROB,
    MOST_LOG_RATIO,
    Head,
    PolicyBatch,
    act,
    log_probs_of,
    ppo_minibatches,
)
from torch_cvar.compiled._trainer import Minibatches, Trainer

__all__ = [
    "BETAS",
    "EPSILON",
    "LEAST_LOG_PROB",
    "MAX_NORM",
    "MOST_LOG_RATIO",
    "Adam",
    "Head",
    "Minibatches",
    "Network",
    "PolicyBatch",
    "Trainer",
    "act",
    "adam_step",
    "backward",
    "decayed_sums",
    "forward",
    "kernel",
    "log_probs_of",
    "one_thread",
    "ppo_minibatches",
    "predict",
    "standardize",
    "workspace",
]
