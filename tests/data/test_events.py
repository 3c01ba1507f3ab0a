"""Times and events are read as the user meant them or refused, and are noticed when `event` is left out."""

import numpy as np
import pandas as pd
import pytest

from distcde.data.censoring_signs import time_and_event
from distcde.data.events import check_times, event_indicator, reversed_event_warnings
from distcde.data.preparation import prepare
from distcde.engine.runner import Runner
from distcde.errors import InputError

N = 200
RNG = np.random.default_rng(0)
TRUE_TIMES = RNG.exponential(10, N)
ENDS = RNG.uniform(0, 25, N)
TIMES, SEEN = np.minimum(TRUE_TIMES, ENDS), TRUE_TIMES <= ENDS
X = RNG.normal(size=N)


def sample_of(columns, exclude=(), **roles):
    with Runner(False, None) as runner:
        return prepare(runner, pd.DataFrame(columns | {"x": X}), roles=roles, exclude=exclude)


def read(time=TIMES, event=SEEN):
    roles = sample_of({"t": time, "e": event}, response="t", event="e").roles
    return check_times(roles["response"][0]), event_indicator(roles["event"][0])


@pytest.mark.parametrize(
    ("seen", "censored"),
    [
        (1, 0),
        (True, False),
        ("1", "0"),
        ("Yes", "NO"),
        ("DEAD", "alive"),
        ("Event", "Censored"),
        ("event", "no event"),
        ("not censored", "censored"),
        ("1:DECEASED", "0:LIVING"),
    ],
)
def test_codings_of_the_event(seen, censored):
    for mask in (SEEN, ~SEEN, np.ones(N, dtype=bool)):
        assert np.array_equal(read(event=np.where(mask, seen, censored))[1], mask)


@pytest.mark.parametrize(
    ("event", "message"),
    [
        (SEEN + 1, "In R's survival"),
        (np.arange(N) % 3, "competing risks"),
        (np.array(["death", "relapse", "censored"])[np.arange(N) % 3], "competing risks"),
        (np.where(SEEN, "death", "relapse"), "does not say"),
        (np.where(SEEN, "A", "B"), "does not say"),
        (np.zeros(N), "no time was seen"),
    ],
)
def test_an_unclear_event_is_refused(event, message):
    with pytest.raises(InputError, match=message):
        read(event=event)


def test_times_are_amounts_from_zero():
    assert np.allclose(read(time=pd.to_timedelta(TIMES, unit="D"))[0].values, TIMES)
    assert np.array_equal(read(time=(np.arange(N) % 4).astype(str))[0].values, np.arange(N) % 4)
    for time, message in [
        (TIMES - 1, "negative"),
        (pd.to_datetime(TIMES, unit="D"), "holds dates"),
        (np.where(SEEN, "dead", "alive"), "holds labels"),
        (SEEN, "holds labels"),
    ]:
        with pytest.raises(InputError, match=message):
            read(time=time)


@pytest.mark.parametrize("order", [1, -1])
def test_a_structured_response_fills_both_roles(order):
    records = np.rec.fromarrays([SEEN, TIMES][::order], names=["died", "days"][::order])
    sample = sample_of({"days": TIMES}, outcome=records, event=None)
    assert np.array_equal(sample.roles["outcome"][0].values, TIMES)
    assert np.array_equal(event_indicator(sample.roles["event"][0]), SEEN)
    assert sample.names == ["x"]
    with pytest.raises(InputError, match="Leave out `event`"):
        sample_of({}, outcome=records, event="x")


def test_the_event_has_no_other_role():
    with pytest.raises(InputError, match="two roles"):
        sample_of({"t": TIMES, "e": SEEN}, response="t", given="e", event="e")


def test_an_indicator_of_censoring_is_questioned():
    def warnings(name, time, flags):
        roles = sample_of({"t": time, name: flags}, response="t", event=name).roles
        return reversed_event_warnings(roles["event"][0], roles["response"][0], flags)

    assert "name suggests" in warnings("is_censored", TIMES, ~SEEN)[0]
    assert "longest time" in warnings("d", np.minimum(TRUE_TIMES, 8), TRUE_TIMES > 8)[0]
    assert not warnings("d", np.minimum(TRUE_TIMES, 8), TRUE_TIMES <= 8)


@pytest.mark.parametrize(
    "pair",
    [
        {"time": TIMES, "status": SEEN + 1},
        {"OS_MONTHS": TIMES, "OS_STATUS": SEEN},
        {"daysToDeath": TIMES, "state": np.where(SEEN, "Dead", "Alive")},
        {"a": np.minimum(TRUE_TIMES, 8), "b": TRUE_TIMES < 8},
        {"futime": np.minimum(TIMES, 8), "b": SEEN & (TIMES < 8)},
    ],
)
def test_a_time_and_its_event_are_noticed(pair):
    time, event = pair
    assert time_and_event(sample_of(pair, response=time, exclude=event), "response") == (time, event)
    assert time_and_event(sample_of(pair, response=event), "response") == (time, event)
    assert time_and_event(sample_of(pair, response=time, event=event), "response") is None


@pytest.mark.parametrize(
    "pair",
    [
        {"prothrombin_time": TIMES, "death": SEEN},
        {"time": TIMES, "marital_status": SEEN},
        {"time": X, "status": SEEN},
        {"year": 1990 + np.arange(N) % 12, "y2001": np.arange(N) % 12 == 11},
        {"weeks": np.minimum(TIMES.round(), 12), "worked": TIMES.round() > 0},
        {"schooling": np.minimum(TIMES.round(), 12), "college": TIMES > 5},
    ],
)
def test_ordinary_columns_are_not(pair):
    assert not any(time_and_event(sample_of(pair, response=name), "response") for name in pair)


def test_a_time_is_paired_with_its_own_event():
    table = {"rtime": TIMES / 2, "recur": X > 0, "dtime": TIMES, "death": SEEN}
    assert time_and_event(sample_of(table, response="dtime"), "response") == ("dtime", "death")


def test_an_event_within_a_span_that_all_completed_is_a_sound_outcome():
    pair = {"time": np.minimum(TRUE_TIMES, 8), "death": TRUE_TIMES < 8}
    assert time_and_event(sample_of(pair, outcome="death", exclude="time"), "outcome") is None
