"""Small networks on the CPU, compiled by numba. Nothing here knows what is being maximised.

To train on a loss of your own, write a `kernel` like `ppo_minibatches`: for each minibatch
call `forward`, overwrite the outputs with the loss's gradients, and call `backward` and
`adam_step`. Then pass it to `Trainer.run`.
"""

from torch_cvar.policies.kernels._adam import BETAS, EPSILON, MAX_NORM, Adam, adam_step
from torch_cvar.policies.kernels._arrays import decayed_sums, standardize
from torch_cvar.policies.kernels._jit import kernel, one_thread
from torch_cvar.policies.kernels._networks import Network, backward, forward, predict, workspace
from torch_cvar.policies.kernels._policies import (
    LEAST_LOG_PROB,
    MOST_LOG_RATIO,
    Head,
    PolicyBatch,
    act,
    log_probs_of,
    ppo_minibatches,
)
from torch_cvar.policies.kernels._trainer import Minibatches, Trainer
