"""How figures are rounded, laid out, and joined over seeds."""

import io
import re

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from rich.console import Console
from scipy import stats

from torch_cvar import Evaluation
from torch_cvar.evaluation import (
    difference_table,
    draw_returns,
    evaluation_table,
    frontier_table,
    new_figure,
    with_interval,
)
from torch_cvar.evaluation._seeds import difference_over_seeds, over_seeds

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
        (-1234.5, None, "-1230"),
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


def test_where_episodes_do_not_vary_the_interval_over_seeds_is_students():
    levels = [1.0, 2.0, 6.0]
    estimate = over_seeds([Evaluation.of([level] * 100, 0.1) for level in levels], "cvar")
    assert estimate.interval == pytest.approx(stats.t.interval(0.95, 2, 3, stats.sem(levels)))


def test_seeds_that_agree_are_still_as_uncertain_as_their_shared_episodes():
    result = Evaluation.of(NOISE, 0.1)
    assert over_seeds([result] * 3, "cvar").interval == pytest.approx(result.cvar_interval)


def test_one_method_is_seldom_called_safer_than_itself():
    random, by_seeds, by_policies = np.random.default_rng(1), 0, 0
    for _ in range(80):
        shared = random.normal(size=200)
        first, second = (
            [Evaluation.of(shared + random.normal(), 0.1) for _ in range(3)] for _ in range(2)
        )
        by_seeds += difference_over_seeds(first, second, "cvar").interval[0] > 0
        by_policies += difference_over_seeds(first[:1], second[:1], "cvar").interval[0] > 0
    assert by_seeds <= 2
    assert by_policies > 25


def test_the_tail_panel_is_the_weighted_cumulative_distribution():
    outcomes = np.random.default_rng(0).normal(-2, 1, 20_000)
    result = Evaluation.of(outcomes, 0.01, log_weights=2 * outcomes + 2)
    _, (whole, tail) = new_figure(1, 2)
    draw_returns(whole, tail, {"policy": [result]})
    returns, shares = tail.lines[0].get_data()
    seen = (returns > -3.5) & (returns < -2)
    assert shares[seen] == pytest.approx(stats.norm.cdf(returns[seen]), rel=0.1)
