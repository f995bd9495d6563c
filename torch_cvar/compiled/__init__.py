"""Small networks on the CPU, compiled by numba. Nothing here knows what is being maximised.

To train on a loss of your own, write a `kernel` like `ppo_minibatches`: for each minibatch
call `forward`, overwrite the outputs with the loss's slopes, and call `backward` and `adam_step`.
Then pass it to `Trainer.run`.
"""

from torch_cvar.compiled._arrays import generalized_advantages, standardize
from torch_cvar.compiled._jit import kernel, one_thread
from torch_cvar.compiled._networks import (
    BETAS,
    EPSILON,
    MAX_NORM,
    Adam,
    Minibatches,
    Network,
    Trainer,
    adam_step,
    backward,
    forward,
    predict,
    workspace,
)
from torch_cvar.compiled._policies import Head, PolicyBatch, act, ppo_minibatches

__all__ = [
    "BETAS",
    "EPSILON",
    "MAX_NORM",
    "Adam",
    "Head",
    "Minibatches",
    "Network",
    "PolicyBatch",
    "Trainer",
    "act",
    "adam_step",
    "backward",
    "forward",
    "generalized_advantages",
    "kernel",
    "one_thread",
    "ppo_minibatches",
    "predict",
    "standardize",
    "workspace",
]
