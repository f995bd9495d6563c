"""Distributions of `torch.distributions` as plain data, and as functions of standard normal draws.

One kind of proposal, a moved and widened normal, then serves every family, bounded ones included.
"""

import ast
import json
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import torch
from torch import distributions
from torch.distributions import Distribution

from torch_cvar._errors import EnvError

Declared = dict[str, Any]  # {"family": its class's name, each parameter: a number or nested lists}

CHOICES = "Bernoulli", "Categorical"  # These are drawn as they are, by their probabilities.

# Each family's parameters, and from `scipy.stats` and those, the same distribution.
_FAMILIES: dict[str, tuple[str, Any]] = {
    "Bernoulli": ("probs", None),
    "Beta": ("concentration1 concentration0", lambda s, a, b: s.beta(a, b)),
    "Binomial": ("total_count probs", lambda s, n, p: s.binom(n, p)),
    "Categorical": ("probs", None),
    "Cauchy": ("loc scale", lambda s, loc, scale: s.cauchy(loc, scale)),
    "Chi2": ("df", lambda s, df: s.chi2(df)),
    "Dirichlet": ("concentration", lambda s, a: s.gamma(a)),
    "Exponential": ("rate", lambda s, rate: s.expon(0, 1 / rate)),
    "Gamma": ("concentration rate", lambda s, a, rate: s.gamma(a, 0, 1 / rate)),
    "Geometric": ("probs", lambda s, p: s.geom(p, -1)),
    "Gumbel": ("loc scale", lambda s, loc, scale: s.gumbel_r(loc, scale)),
    "HalfCauchy": ("scale", lambda s, scale: s.halfcauchy(0, scale)),
    "HalfNormal": ("scale", lambda s, scale: s.halfnorm(0, scale)),
    "InverseGamma": ("concentration rate", lambda s, a, rate: s.invgamma(a, 0, rate)),
    "Laplace": ("loc scale", lambda s, loc, scale: s.laplace(loc, scale)),
    "LogNormal": ("loc scale", None),
    "MultivariateNormal": ("loc scale_tril", None),
    "NegativeBinomial": ("total_count probs", lambda s, n, p: s.nbinom(n, 1 - p)),
    "Normal": ("loc scale", None),
    "Pareto": ("scale alpha", lambda s, scale, alpha: s.pareto(alpha, 0, scale)),
    "Poisson": ("rate", lambda s, rate: s.poisson(rate)),
    "StudentT": ("df loc scale", lambda s, df, loc, scale: s.t(df, loc, scale)),
    "Uniform": ("low high", lambda s, low, high: s.uniform(low, high - low)),
    "Weibull": ("scale concentration", lambda s, scale, k: s.weibull_min(k, 0, scale)),
}
_COUNTS = "Binomial", "Geometric", "NegativeBinomial", "Poisson"
_FURTHEST = 7.5  # Standard deviations. Further out, a quantile's probability rounds to 1.
_MOST_EXPONENT, _MOST_COUNT = 700, 2**62  # Values stop short of overflow.
_MOST_PARAMETER = 1e15  # Of a count. Far past it, SciPy's search for a quantile never ends.
_EXAMPLE = '"surge=Bernoulli(0.0005), demand=LogNormal(3, 0.5)"'


def declared(conditions: Mapping[str, Any] | str) -> dict[str, Declared]:
    """As plain data. Each may be a distribution, its text, or plain data already."""
    named = _split(conditions) if isinstance(conditions, str) else conditions
    if not isinstance(named, Mapping) or not all(isinstance(name, str) for name in named):
        raise ValueError(f"conditions must map names to distributions, got {conditions!r}")
    plain = {}
    for name, given in named.items():
        try:
            # Twice, so that single and double precision end in the same numbers.
            plain[name] = _plain(_made(_plain(_made(given))))
            if isinstance(given, Mapping) and given.keys() == plain[name].keys():
                plain[name] = _as_written(given, plain[name])
        except (RuntimeError, SyntaxError, TypeError, ValueError) as error:
            reason = " ".join(str(error).split())
            raise ValueError(f"cannot use the condition {name!r}: {reason}") from None
    return plain


def _as_written(given: Mapping[str, Any], plain: Declared) -> Declared:
    """Stored probabilities keep their last digits, which normalising them again would move."""
    if plain["family"] != "Categorical" or not np.allclose(given["probs"], plain["probs"], 1e-9, 0):
        return plain
    return plain | {"probs": np.array(given["probs"], dtype=float).tolist()}


def _split(text: str) -> Any:
    try:
        if text.lstrip().startswith("{"):
            return json.loads(text)
        call: Any = ast.parse(f"f({text})", mode="eval").body
        names = [part.arg for part in call.keywords]
        if not call.args and None not in names and len(set(names)) == len(names):
            return {part.arg: ast.unparse(part.value) for part in call.keywords}
    except (AttributeError, SyntaxError, ValueError):
        pass
    raise ValueError(f"conditions must name each one once, as in {_EXAMPLE}, got {text!r}")


def _made(given: Any) -> Distribution:
    while isinstance(given, distributions.Independent):
        given = given.base_dist
    if isinstance(given, Distribution):
        return given
    if isinstance(given, Mapping) and "family" in given:
        family, positional = given["family"], []
        named = {name: value for name, value in given.items() if name != "family"}
    elif isinstance(given, str) and isinstance(
        call := ast.parse(given, mode="eval").body, ast.Call
    ):
        family, positional = ast.unparse(call.func), list(map(_numbers, call.args))
        named = {str(part.arg): _numbers(part.value) for part in call.keywords}
    else:
        raise ValueError(f"it must be a distribution, such as Normal(0, 1), got {given!r}")
    return _family(family)(
        *(torch.tensor(value, dtype=torch.float64) for value in positional),
        **{name: torch.tensor(value, dtype=torch.float64) for name, value in named.items()},
        validate_args=True,
    )


def _numbers(node: ast.expr) -> Any:
    try:
        return ast.literal_eval(node)
    except ValueError:
        raise ValueError(f"{ast.unparse(node)} is not a number or a list of numbers") from None


def _family(name: str) -> Any:
    if name not in _FAMILIES:
        raise ValueError(
            f"{name} is not one of {', '.join(_FAMILIES)}. For another, declare a Uniform, and "
            "turn it into what you need in reset()"
        )
    return getattr(distributions, name)


def _plain(distribution: Distribution) -> Declared:
    family = type(distribution).__name__
    if type(distribution) is not _family(family):
        raise ValueError(f"this {family} is not that of torch.distributions")
    plain: Declared = {"family": family}
    for name in _FAMILIES[family][0].split():
        values = getattr(distribution, name).detach().cpu().numpy()
        if not (values.size and np.isfinite(values).all()):
            raise ValueError(f"its {name} must be finite numbers, got {values}")
        if family in _COUNTS and values.max() > _MOST_PARAMETER:
            raise ValueError(f"its {name} is over {_MOST_PARAMETER:g}: declare a Normal instead")
        # By text: float32's 0.0005 is 0.0005.
        numbers = [float(f"{float(str(value)):.12g}") for value in values.flat]
        plain[name] = np.reshape(numbers, values.shape).tolist()
    return plain


def probabilities(choice: Declared) -> np.ndarray:
    """Of each outcome, along a last axis."""
    probs = np.array(choice["probs"])
    probs = np.stack([1 - probs, probs], -1) if choice["family"] == "Bernoulli" else probs
    return probs / probs.sum(-1, keepdims=True)


def from_normals(plain: Declared) -> tuple[tuple[int, ...], Callable[[np.ndarray], np.ndarray]]:
    """A value's shape, and the function that makes values of as many standard normal draws."""
    family = plain["family"]
    names, in_scipy = _FAMILIES[family]
    first, *rest = parameters = [np.array(plain[name]) for name in names.split()]
    direct = {
        "Normal": lambda z: first + rest[0] * z,
        "LogNormal": lambda z: np.exp(np.minimum(first + rest[0] * z, _MOST_EXPONENT)),
        "MultivariateNormal": lambda z: first + (rest[0] @ z[..., None])[..., 0],
    }
    if family in direct:
        return first.shape, direct[family]
    from scipy import special, stats  # Slow to load.

    frozen = in_scipy(stats, *parameters)

    def quantiles(z: np.ndarray) -> np.ndarray:
        z = np.clip(z, -_FURTHEST, _FURTHEST)
        beyond, low = special.ndtr(-np.abs(z)), z < 0
        with np.errstate(all="ignore"):
            if low.all() or not low.any():
                values = (frozen.ppf if low.all() else frozen.isf)(beyond)
            else:
                values = np.where(low, frozen.ppf(beyond), frozen.isf(beyond))
            if (
                family == "Dirichlet"
            ):  # A small concentration's draws underflow, but not their logs.
                small = (special.log_ndtr(z) + special.gammaln(first + 1)) / first
                values = special.softmax(np.where(values > 1e-200, np.log(values), small), -1)
        if family in _COUNTS:
            return _whole(values, z, plain)
        if np.isnan(values).any():
            raise EnvError(
                f"cannot draw from {plain}: declare a Uniform, and transform it in reset()"
            )
        return np.nan_to_num(values)

    return first.shape, quantiles


def _whole(counts: np.ndarray, z: np.ndarray, plain: Declared) -> np.ndarray:
    """SciPy has no quantiles for a count that is constant or huge. Both are as good as normal."""
    if np.isnan(counts).any():
        exact = _made(plain)
        counts = np.where(np.isnan(counts), exact.mean.numpy() + exact.stddev.numpy() * z, counts)
    return np.clip(counts, 0, _MOST_COUNT).round().astype(np.int64)
