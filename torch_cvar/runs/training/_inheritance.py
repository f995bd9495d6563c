"""Which options a run takes over from that of `--init-from`. docs/your-rule.md lists them."""

from dataclasses import asdict
from pathlib import Path
from typing import Any

from torch_cvar._costs import merged_limits, with_alphas
from torch_cvar._errors import OptionError
from torch_cvar._options import flag
from torch_cvar.runs._folder import read_config
from torch_cvar.runs._sources import same_environment

_OF_THE_POLICY = "algorithm", "policy", "hidden", "budget_waves", "features", "action_features"
_OF_THE_ENVIRONMENT = "env", "max_steps", "num_envs", "vectorization", "costs"
_MERGED = "env_kwargs", "conditions"  # Given ones replace those of the same name. None clears them.
_OF_THE_OBJECTIVE = {"mean-cvar": "cvar_weight", "wang": "aversion", "constrained": "bound"}
_OF_A_TILT = "tilt", "tilt_height", "refit_episodes"
NO_LEAD_IN = {"warm_start": 0, "linear_iterations": 0, "alpha_start": None}


def with_inherited(given: dict[str, Any]) -> dict[str, Any]:
    source = asdict(read_config(Path(given["init_from"])))
    for name in _OF_THE_POLICY:
        if given.get(name, source[name]) != source[name]:
            raise OptionError(
                f"the policy of --init-from has {flag(name)} {source[name]}, which cannot change"
            )
    if source["limits"]:
        if not given.get("limits", True):
            raise OptionError(
                f"the policy of --init-from reads its costs ({', '.join(source['limits'])}), so "
                "their limits cannot be dropped. Loosen them with --limit"
            )
        limits = with_alphas(source["limits"], source["alpha"])
        given = given | {"limits": merged_limits(limits, given.get("limits"))}
    if source["memory"] and not given.get("memory", True):
        raise OptionError("the policy of --init-from has a memory, which cannot be dropped")
    names = [*_OF_THE_POLICY, "memory", "alpha", "radius"]
    names += ["scenarios", "overlap"] if given.get("scenarios", True) else []
    if given.get("objective") == source["objective"] in _OF_THE_OBJECTIVE:
        names.append(_OF_THE_OBJECTIVE[source["objective"]])
    if same_environment(given.get("env", source["env"]), source["env"]):
        names += _OF_THE_ENVIRONMENT + _MERGED
        given = given | {k: (source[k] or {}) | given[k] for k in _MERGED if given.get(k)}
    elif source["conditions"] and "conditions" not in given:
        raise OptionError(
            f"the run of --init-from drew conditions ({', '.join(source['conditions'])}), and the "
            "policy would unlearn them in another environment. Give --conditions again, or "
            "--conditions '' to train without any"
        )
    options = {name: source[name] for name in names} | NO_LEAD_IN | given
    return _sampling(source, options) | options


def _sampling(source: dict[str, Any], options: dict[str, Any]) -> dict[str, Any]:
    """Importance sampling goes on, so long as there is still something to sample."""
    if not (source["importance_sampling"] and options.get("importance_sampling", True)):
        return {}
    if options.get("conditions"):
        return {"importance_sampling": True}
    if source["conditions"]:
        return {}
    if same_environment(options["env"], source["env"]):
        return {name: source[name] for name in ("importance_sampling", *_OF_A_TILT)}
    if "importance_sampling" not in options:
        raise OptionError(
            "the run of --init-from used a tilt, and the policy would unlearn the rare outcomes in "
            "another environment. Give --importance-sampling again, or --plain to train without it"
        )
    return {}
