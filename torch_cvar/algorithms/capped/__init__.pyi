from ._constants import ENTROPY as ENTROPY
from ._context import SETTLED_UPDATES as SETTLED_UPDATES, scaling_rate as scaling_rate
from ._estimator import (
    AdvantageEstimator as AdvantageEstimator,
    Batch as Batch,
    minibatches as minibatches,
)
from ._inputs import Inputs as Inputs
from ._memory_check import MemoryCheck as MemoryCheck
from ._objective import CappedObjective as CappedObjective, Goal as Goal
from ._options import (
    BATCH_STEPS as BATCH_STEPS,
    LEARNING_RATE as LEARNING_RATE,
    CappedAlgorithm as CappedAlgorithm,
    CappedOptions as CappedOptions,
)
from ._rows import by_step as by_step
