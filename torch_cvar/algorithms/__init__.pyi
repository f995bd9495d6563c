from ._imitation import Imitation as Imitation
from ._learner import (
    LearnerParts as LearnerParts,
    Purpose as Purpose,
    Report as Report,
    check_copies as check_copies,
    seed_for as seed_for,
    setup_of as setup_of,
)
from ._objectives import objective_value as objective_value
from ._options import MLP as MLP, TILTED as TILTED
from ._ranks import (
    Ranks as Ranks,
    joined_ranks as joined_ranks,
    launch_id as launch_id,
    restart_count as restart_count,
)
from ._registry import (
    ALGORITHMS as ALGORITHMS,
    DEFAULT_ALGORITHM as DEFAULT_ALGORITHM,
    AlgorithmOptions as AlgorithmOptions,
    check_algorithm as check_algorithm,
)
