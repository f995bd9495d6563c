import json
from datetime import UTC, date, datetime, timedelta

import numpy as np
import pytest
import torch
from hypothesis import given, strategies as st

from torch_cvar._errors import OptionError
from torch_cvar.environments import declared_scenarios, scenario_values


def as_stored(scenarios, like=None):
    """As `reset` gets them, in a run that was opened from its folder."""
    return list(scenario_values(json.loads(json.dumps(declared_scenarios(scenarios, like)))))


def in_a_file(tmp_path, contents):
    (path := tmp_path / "days.txt").write_bytes(contents)
    return path


KINDS = (
    st.integers(),
    st.floats(allow_nan=False, allow_infinity=False),
    st.text("ab =/"),
    st.dates(),
    st.datetimes(),
    st.datetimes(timezones=st.just(UTC)),
    st.dates().map(np.datetime64),
)


@given(st.one_of(*(st.lists(kind, min_size=1, unique=True).map(sorted) for kind in KINDS)))
def test_stored_scenarios_keep_their_values_and_types(values):
    stored = as_stored(values)
    assert stored == values
    assert [*map(type, stored)] == [*map(type, values)]


@pytest.mark.parametrize(
    "spelling", ["2:8:2", range(2, 8, 2), np.arange(2, 8, 2), torch.arange(2, 8, 2), (2, 4, 6)]
)
def test_every_spelling_of_a_range_is_stored_alike(spelling):
    assert declared_scenarios(spelling) == declared_scenarios([2, 4, 6])
    assert as_stored(spelling) == [2, 4, 6]


@pytest.mark.parametrize(
    ("contents", "expected"),
    [
        (b"\xef\xbb\xbf1\r\n 5 \r\n\r\n7,\r\n", [1, 5, 7]),
        (b'"1.0"\r2.0\r1e1', [1, 2, 10]),
        (b"007\n010\n", ["007", "010"]),
        (b"2020-03-13\n2020-03-16\n", ["2020-03-13", "2020-03-16"]),
        (b'winter\n"spring, late"\n', ["winter", "spring, late"]),
    ],
)
def test_files_as_people_save_them(tmp_path, contents, expected):
    assert as_stored(in_a_file(tmp_path, contents)) == expected


def test_a_file_gives_dates_to_a_run_that_has_dates(tmp_path):
    assert as_stored(in_a_file(tmp_path, b"2020-03-13\n"), "date") == [date(2020, 3, 13)]


@pytest.mark.parametrize(
    ("scenarios", "cause"),
    [
        (b"day\n1\n2\n3\n", "line 1, is not a number"),
        (b"Date\n2020-01-01\n2020-01-02\n", "line 1, is not a date"),
        (b"1,100.5\n2,101.5\n", "several columns"),
        (b"2020-01-02\n2020-01-01\n", "oldest first"),
        ("1\n2\n".encode("utf-16"), "not in UTF-8"),
        (b"\n", "no scenarios"),
        ("0-3000", "START:STOP or a file"),
        ([1, 2, 2], "listed twice"),
        ([1, "2"], "of one kind"),
        ([1, float("nan")], "a number, a string or a date"),
        ([datetime(2020, 1, 1), datetime(2021, 1, 1, tzinfo=UTC)], "time zone"),
        ({1, 2}, "in time order"),
        (3000, "such as range"),
        (range(10**12), "at most 1,000,000"),
        ((range(5), range(4, 8), range(8, 9)), "listed twice"),
        ((range(5), range(5, 8)), "three lists"),
    ],
)
def test_a_refusal_names_its_cause(tmp_path, scenarios, cause):
    with pytest.raises(OptionError, match=cause):
        declared_scenarios(
            in_a_file(tmp_path, scenarios) if isinstance(scenarios, bytes) else scenarios
        )


@pytest.mark.parametrize("form", ["%Y/%m/%d", "%d.%m.%Y", "%m/%d/%y %H:%M", "%d %b %Y"])
def test_dates_in_other_forms_must_be_in_order_too(form):
    texts = [(date(2019, 12, 1) + timedelta(5 * day)).strftime(form) for day in range(20)]
    assert scenario_values(declared_scenarios(texts)) == texts
    with pytest.raises(OptionError, match="oldest first"):
        declared_scenarios(texts[::-1])
