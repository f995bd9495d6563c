"""The algorithms by name. This is the only file that lists them."""

from dataclasses import dataclass
from typing import Literal

from torch_cvar._errors import OptionError
from torch_cvar._options import option
from torch_cvar.algorithms._options import Algorithm
from torch_cvar.algorithms.capped import CappedAlgorithm, CappedOptions
from torch_cvar.algorithms.gcvar import GCVaRAlgorithm, GCVaROptions

ALGORITHMS: dict[str, Algorithm] = {"capped-ppo": CappedAlgorithm(), "gcvar": GCVaRAlgorithm()}
DEFAULT_ALGORITHM = "capped-ppo"


@dataclass(frozen=True)
class AlgorithmOptions(CappedOptions, GCVaROptions):
    algorithm: Literal["gcvar", "capped-ppo"] = option(
        "gcvar", "The paper's method, or PPO on the capped return.", main=True
    )


def check_algorithm(options: AlgorithmOptions) -> None:
    if options.objective == "constrained" and options.bound is None:
        raise OptionError("--objective constrained needs --bound, the least acceptable CVaR")
    able = [name for name, each in ALGORITHMS.items() if options.objective in each.objectives]
    if options.algorithm not in able:
        raise OptionError(f"--objective {options.objective} needs --algorithm {' or '.join(able)}")
    if options.limits and options.objective not in ALGORITHMS[options.algorithm].limited_objectives:
        *others, last = ALGORITHMS[DEFAULT_ALGORITHM].limited_objectives
        raise OptionError(
            f"--limit needs --algorithm {DEFAULT_ALGORITHM}, "
            f"with --objective {', '.join(others)} or {last}"
        )
    ALGORITHMS[options.algorithm].check(options)
