"""How figures are rounded, laid out, and joined over seeds."""

import io
import re

import numpy as np
import pytest
from hypothesis import given, strategies as st
from rich.console import Console
from scipy import stats

from torch_cvar import CVaRWarning, Evaluation
from torch_cvar.evaluation import (
    difference_table,
    draw_returns,
    evaluation_table,
    frontier_table,
    new_figure,
    with_interval,
)
from torch_cvar.evaluation._seeds import over_seeds

NOISE = np.random.default_rng(0).normal(size=200)


def printed(table):
    Console(file=(text := io.StringIO()), width=80).print(table)
    return text.getvalue()


@pytest.mark.parametrize(
    ("value", "interval", "text"),
    [
        (-38.27, (-68.4, -19.1), "-38 (-68, -19)"),
        (123_456.7, (120_001.2, 126_999.9), "123500 (120000, 127000)"),
        (-0.039871, (-0.040012, -0.039744), "-0.03987 (-0.04001, -0.03974)"),
        (-0.001, (-0.5, 0.7), "0.0 (-0.5, 0.7)"),
        (2.345e-9, (2.1e-9, 2.6e-9), "2.35e-09 (2.10e-09, 2.60e-09)"),
        (500, (500, 500), "500"),
        (0.3, (0.3 - 1e-16, 0.3 + 1e-16), "0.3"),
        (-1234.6, None, "-1235"),
        (0.012345, None, "0.0123"),
        (3_000_003, (3_000_003, 3_000_003), "3000003"),
        (3_000_003.25, (3_000_003.25, 3_000_003.25), "3000003.25"),
        (999_999.96, None, "1000000"),
    ],
)
def test_a_figure_has_the_digits_that_its_interval_supports(value, interval, text):
    assert with_interval(value, interval) == text


@given(st.integers(-12, 12), st.integers(0, 6), st.integers(1, 70))
def test_tables_fit_80_columns_with_every_interval_whole(scale, level, name_length):
    result = Evaluation.of((NOISE - 10.0**level) * 10.0**scale, 0.1)
    other, name = Evaluation.of(result.returns.flip(0) * 1.5, 0.1), "x" * name_length
    for table in (
        evaluation_table({name: result}, "sampled"),
        frontier_table({0.1: result, 0.25: other}),
        difference_table({"first": [other], name: [result]}, "greedy"),
    ):
        text = printed(table)
        assert "…" not in text
        assert len(re.findall(r"\([-+.e\d]+, [-+.e\d]+\)", text)) == text.count("(") >= 2
        assert max(map(len, text.splitlines())) <= 80


@given(st.integers(-(10**14), 10**14), st.booleans())
def test_a_whole_number_is_printed_whole(value, exact):
    assert with_interval(float(value), (value, value) if exact else None) == str(value)


def test_a_tail_of_under_one_episode_is_not_printed():
    with pytest.warns(CVaRWarning, match="under one"):
        thin = Evaluation.of(NOISE, 0.001)
    assert printed(evaluation_table({"rule": thin})).count("too few episodes") == 2
    assert "too few episodes" in printed(difference_table({"a": [thin], "b": [thin]}, None))


def test_an_average_over_seeds_is_about_those_seeds():
    estimate = over_seeds([Evaluation.of([level] * 100, 0.1) for level in (1, 2, 6)], "cvar")
    assert estimate == (3, (3, 3))


def test_seeds_that_agree_are_still_as_uncertain_as_their_shared_episodes():
    result = Evaluation.of(NOISE, 0.1)
    assert over_seeds([result] * 3, "cvar").interval == pytest.approx(result.cvar_interval)


@pytest.mark.parametrize(
    ("baseline", "levels", "verdict"),
    [
        ([0], [1], "yes"),
        ([0], [1, 2, 3], "safer in each of these 3 seeds"),
        ([0], [1, 2, -30], "of 3 seeds: safer in 2, riskier in 1"),
        ([0, 1.5], [1, 2], "of 2 seeds: safer in 1, cannot tell in 1"),
        ([1, 2], [0], "riskier in each of these 2 seeds"),
    ],
)
def test_a_verdict_says_what_each_seed_showed(baseline, levels, verdict):
    first, second = ([Evaluation.of(NOISE + x, 0.1) for x in each] for each in (baseline, levels))
    assert difference_table({"first": first, "second": second}, None).rows[0][-1] == verdict


def test_the_tail_panel_is_the_weighted_cumulative_distribution():
    outcomes = np.random.default_rng(0).normal(-2, 1, 20_000)
    result = Evaluation.of(outcomes, 0.01, log_weights=2 * outcomes + 2)
    _, (whole, tail) = new_figure(1, 2)
    draw_returns(whole, tail, {"policy": [result]})
    returns, shares = tail.lines[0].get_data()
    seen = (returns > -3.5) & (returns < -2)
    assert shares[seen] == pytest.approx(stats.norm.cdf(returns[seen]), rel=0.1)
