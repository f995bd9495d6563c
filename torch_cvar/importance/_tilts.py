"""Our side of the protocol by which an environment offers tilted dynamics.

See docs/importance-sampling.md.
"""

import math
from typing import Any

from torch_cvar._errors import EnvError


def tilt_options(tilt: Any) -> dict[str, Any] | None:
    return None if tilt is None else {"tilt": tilt}


def reported_log_ratio(info: dict[str, Any], *, required: bool) -> float:
    value = info.get("log_ratio")
    if value is None and required:
        raise EnvError(
            'the environment offers no tilted dynamics: after reset(options={"tilt": ...}), '
            'every step must report info["log_ratio"]. Or declare its conditions'
        )
    if value is not None and not value < math.inf:
        raise EnvError(f'info["log_ratio"] must be a number, or -inf, got {value}')
    return 0.0 if value is None else float(value)
