import array
import copy
import json
import pickle

import gymnasium as gym
import numpy as np
import pytest
import torch
from hypothesis import given, reject, settings, strategies as st
from scipy import stats
from torch import distributions as d

from torch_cvar.environments import Conditions, Environments, declared
from torch_cvar.environments._families import _FAMILIES
from toy_conditions import Echo

PAIR = torch.tensor([1.0, 3.0])
FAMILIES = [
    d.Bernoulli(0.2),
    d.Beta(2, 5),
    d.Binomial(12, 0.3),
    d.Categorical(logits=torch.tensor([0.0, 1.0, -1.0])),
    d.Cauchy(1, 2),
    d.Chi2(3),
    d.Dirichlet(torch.tensor([0.5, 2.0, 3.0])),
    d.Exponential(3),
    d.Gamma(2, 4),
    d.Geometric(0.3),
    d.Gumbel(1, 2),
    d.HalfCauchy(2),
    d.HalfNormal(2),
    d.InverseGamma(3, 2),
    d.Laplace(1, 2),
    d.LogNormal(3, 0.5),
    d.MultivariateNormal(PAIR, torch.tensor([[1.0, 1.5], [1.5, 4.0]])),
    d.NegativeBinomial(4, 0.7),
    d.Normal(PAIR, 2),
    d.Pareto(2, 3),
    d.Poisson(4),
    d.StudentT(3, 1, 2),
    d.Uniform(-1, 3),
    d.Weibull(2, 0.7),
]


def draws(conditions, count, tilt=None):
    random, fitted = np.random.default_rng(0), None if tilt is None else conditions.unpacked(tilt)
    rows = [conditions.draw(random, fitted) for _ in range(count)]
    return np.array(rows), fitted and np.exp([conditions.log_ratio(row, fitted) for row in rows])


def test_every_family_is_tried():
    assert [type(each).__name__ for each in FAMILIES] == list(_FAMILIES)


@pytest.mark.parametrize("family", FAMILIES, ids=lambda each: type(each).__name__)
def test_the_values_are_distributed_as_torchs_own(family):
    plain = json.loads(json.dumps(declared({"x": family})))
    assert declared(plain) == plain
    conditions = pickle.loads(pickle.dumps(Conditions(plain)))
    rows = draws(conditions, 2000)[0]
    ours, theirs = conditions.values(rows)["x"], family.sample((20_000,)).numpy()
    assert ours.shape[1:] == theirs.shape[1:]
    assert np.allclose(conditions.values(rows[0])["x"], ours[0])
    mixing = np.array([1, -0.5, 2])[: theirs[0].size]  # So that a lost correlation would show.
    assert stats.ks_2samp(*(x.reshape(len(x), -1) @ mixing for x in (ours, theirs))).pvalue > 1e-3
    for far in -40, 40:
        rows[0, : conditions.normals] = far
        assert np.isfinite(conditions.values(rows[0])["x"]).all()


def test_text_json_and_distributions_say_the_same():
    three = torch.tensor([1.0, 1, 1])
    given = {"a": d.Bernoulli(0.0005), "b": d.Independent(d.Normal(PAIR, 0.1), 1)}
    text = "a=Bernoulli(0.0005), b=Normal([1, 3], scale=0.1), c=Categorical([1, 1, 1])"
    assert declared(text)["a"] == {"family": "Bernoulli", "probs": 0.0005}
    assert declared(text) == declared(given | {"c": d.Categorical(three)})
    assert declared(json.dumps(declared(text))) == declared(text)


@settings(max_examples=6)
@given(st.floats(-4, 4), st.floats(1, 3), st.floats(0, 1))
def test_any_proposal_is_unbiased_and_its_weights_are_bounded(shift, scale, chance):
    conditions = Conditions("z=Normal(0, 1), rare=Bernoulli(1e-4), kind=Categorical([1, 0, 3])")
    chances = np.array([[1 - chance, chance, 0], [chance, 0, 1 - chance]])
    rows, weights = draws(conditions, 4000, conditions.tilt_of(shift, scale, chances))
    values = conditions.values(rows)
    assert weights.max() <= 1 / 0.3
    assert not (values["kind"] == 1).any()
    events = [(1, 1), (values["rare"], 1e-4), (values["kind"] == 0, 0.25)]
    for event, truth in [*events, (values["z"] < -3, stats.norm.cdf(-3))]:
        assert abs((weights * event).mean() - truth) < 4 * stats.sem(weights * event)


@pytest.mark.parametrize(
    ("conditions", "message"),
    [
        ("x=Bernoulli(2)", "condition 'x': Expected parameter probs"),
        ("x=Normal(0)", "missing 1 required"),
        ("x=Normal(0, 1e999)", "must be finite"),
        ("x=Normal(0, print(1))", r"print\(1\) is not a number"),
        ("x=Gauss(0, 1)", "Gauss is not one of Bernoulli, Beta"),
        ("Normal(0, 1)", "name each one once"),
        ("x=Normal(0, 1), x=Normal(0, 2)", "name each one once"),
        ("{'x': 1", "name each one once"),
        ({"x": 0.5}, "must be a distribution"),
        ({"x": d.VonMises(0, 1)}, "declare a Uniform"),
        ([d.Normal(0, 1)], "map names to distributions"),
    ],
)
def test_a_bad_declaration_is_named(conditions, message):
    with pytest.raises(ValueError, match=message):
        declared(conditions)


@pytest.mark.parametrize(
    ("text", "mean"),
    [
        ("NegativeBinomial([0, 4], 0.5)", [0, 4]),
        ("Binomial([0, 5, 5], [0.5, 0, 1])", [0, 0, 5]),
        ("Poisson([0, 1e13])", [0, 1e13]),
        ("Geometric(1)", 0),
        ("Dirichlet([1e-5, 3e-5])", [0.25, 0.75]),
    ],
)
def test_a_distribution_at_the_edge_of_its_parameters(text, mean):
    conditions = Conditions(f"x={text}")
    values = conditions.values(draws(conditions, 600)[0])["x"]
    assert values.mean(0) == pytest.approx(np.array(mean), rel=0.15)


@given(st.sampled_from(list(_FAMILIES)), st.data())
def test_whatever_torch_accepts_gives_finite_values(family, data):
    sizes = st.sampled_from([0, 1e-30, 1e-6, 1e-3, 0.5, 1, 2.5, 1e3, 1e7])
    numbers = [str([data.draw(sizes)] * 2) for _ in _FAMILIES[family][0].split()]
    try:
        conditions = Conditions(f"x={family}({', '.join(numbers)})")
    except ValueError:
        reject()
    rows, weights = draws(conditions, 20, conditions.tilt_of(3, 3))
    values = conditions.values(rows)["x"]
    assert np.isfinite(values).all()
    assert np.isfinite(weights).all()
    assert values.dtype.kind == "f" or values.min() >= 0


class Dropping(gym.Wrapper):
    def __init__(self, env, keep):
        super().__init__(env)
        self.keep = keep

    def reset(self, *, seed=None, options=None):
        return self.env.reset(seed=seed, options=self.keep(options))


def flooded(options, random):
    options = options or {}
    return options.get("rain", 0) - (options.get("depth", 1) if options.get("flood") else 0)


WEATHER = "rain=Normal(0, 1), flood=Bernoulli(0.05), depth=Exponential(1)"


@pytest.mark.parametrize("kind", ["instance", "sync", "async"])
@pytest.mark.parametrize(
    ("keep", "lost"),
    [
        (lambda options: None, "rain, flood, depth"),
        (lambda options: {k: v for k, v in options.items() if k == "rain"}, "flood, depth"),
    ],
)
def test_conditions_that_a_wrapper_drops_are_named(keep, lost, kind):
    def make():
        return Dropping(Echo(flooded), keep)

    with pytest.raises(ValueError, match=rf"\({lost}\) do not seem.*pass its options on"):
        Environments(
            make() if kind == "instance" else make,
            None,
            2,
            kind.replace("instance", "auto"),
            conditions=WEATHER,
        )


def test_a_misspelt_condition_is_named():
    with pytest.raises(ValueError, match=r"\(flod\) do not seem"):
        Environments(lambda: Echo(flooded), conditions="rain=Normal(0, 1), flod=Bernoulli(0.05)")


@pytest.mark.filterwarnings("error::torch_cvar.CVaRWarning")
@pytest.mark.parametrize("keep", [dict, copy.deepcopy, lambda options: options])
def test_conditions_that_arrive_are_taken(keep):
    envs = Environments(lambda: Dropping(Echo(flooded), keep), conditions=WEATHER)
    assert list(envs.conditions.declared) == ["rain", "flood", "depth"]


def test_an_environment_with_a_base_class_in_c_takes_conditions():
    class Native(Echo, array.array):
        def __new__(cls):
            return array.array.__new__(cls, "d")

    assert Environments(Native, conditions="z=Normal(0, 1)").conditions.size == 1
