"""Notice a time and its event that are used as if nothing were censored.

There are three signs: the time's name, the indicator's name or labels, and a heap of rows at the longest time
that all lack the event. Any two are enough. So is a heap that the indicator all but spells out.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from distcde.data.column import Label, Name
from distcde.data.events import worded_event, words_of
from distcde.data.sample import Sample
from distcde.kernels.kinds import Bools, Floats
from distcde.kernels.limits import FEW, WORKING_VALUES

_ENDPOINTS = {"os", "pfs", "dfs", "rfs", "efs", "dss", "pfi", "dfi", "surv", "survival", "fu", "followup"}
_UNITS = {"days", "weeks", "months", "years", "yrs", "hours"}
_TIMES = {"time", "times", "t", "duration", "durat", "tenure", "futime", "dtime", "rtime", "stime", "etime"}
_TIMES |= {"survtime", "lenfol", "tte", "aval", "lifetime", "follow"}
_EVENTS = {"event", "e", "status", "delta", "fustat", "fstat", "observed", "cens", "censor", "censored"}
_EVENTS |= {"cnsr", "death", "dead", "died", "dth", "deceased", "alive", "mortality", "fail", "failed"}
_EVENTS |= {"failure", "relapse", "recur", "recurrence", "progression", "churn", "churned"}
_FILLERS = {"in", "of", "is", "up", "at", "last", "overall", "free", "vital", "obs", "flag", "indicator"}
# A name counts only if all its words are these, so that prothrombin_time and marital_status do not.
_VOCABULARY = _ENDPOINTS | _UNITS | _TIMES | _EVENTS | _FILLERS
# A table has thousands of pairs of columns at most, so a heap with this chance is no accident.
_NO_ACCIDENT = 1e-6
# An indicator spells out the heap if each of its levels lies on its own side in this share of rows.
_NEARLY_ALL = 0.9


def _named_as_time(name: Name) -> bool:
    words = words_of(name)
    if len(words) > 2 and words[0] in _UNITS | _TIMES and words[1] in ("to", "until"):
        return not _VOCABULARY.isdisjoint(words[2:])
    return set(words) <= _VOCABULARY and not (_TIMES | _UNITS | _ENDPOINTS).isdisjoint(words)


def _named_as_event(name: Name) -> bool:
    words = set(words_of(name))
    return words <= _VOCABULARY and not (_EVENTS | _ENDPOINTS).isdisjoint(words)


@dataclass(frozen=True, eq=False)
class _Suspect:
    """A column on the sample's rows, with NaN for gaps."""

    name: Name
    values: Floats
    levels: tuple[Label, ...] | None
    dates: bool

    def count(self) -> int:
        return len(np.unique(self.values[np.isfinite(self.values)]))

    def may_be_time(self) -> bool:
        return self.levels is None and not self.dates and not (self.values < 0).any() and self.count() > 3

    def may_be_event(self) -> bool:
        """A third code is usual for a competing risk."""
        return self.count() in (2, 3)

    def says_event(self) -> bool:
        return _named_as_event(self.name) or any(worded_event(each) is not None for each in self.levels or ())


def _censored_at_end(times: Floats, codes: Floats) -> tuple[Bools, Bools]:
    """The rows at the longest time, and all rows with the code that is commonest there."""
    last = times == times.max()
    values, counts = np.unique(codes[last], return_counts=True)
    return last, codes == values[counts.argmax()]


def _are_a_pair(time: _Suspect, event: _Suspect, harmless_if_complete: bool) -> bool:
    known = np.isfinite(time.values) & np.isfinite(event.values)
    if not known.any():
        return False
    times = time.values[known]
    last, censored = _censored_at_end(times, event.values[known])
    if censored.all() or (harmless_if_complete and last[censored].all()):
        return False
    # The last year of a panel is no commoner than the others, and a few ordered values are categories.
    counts = np.unique(times, return_counts=True)[1]
    heaped = len(np.unique(times[~censored])) > FEW and counts[-1] >= max(FEW, 2 * counts[:-1].max())
    if heaped and min(last[censored].mean(), 1 - last[~censored].mean()) >= _NEARLY_ALL:
        return True
    clean_heap = heaped and censored[last].all() and censored.mean() ** last.sum() < _NO_ACCIDENT
    return _named_as_time(time.name) + event.says_event() + int(clean_heap) >= 2


def _heaped(values: Floats) -> Bools:
    """Whether many rows have the largest value. Without its name, a time can show itself in no other way."""
    return (values == np.fmax.reduce(values, axis=-1, keepdims=True)).sum(axis=-1) >= FEW


def _closeness(sample: Sample, pair: tuple[Name, Name]) -> tuple[int, int]:
    """Of several endpoints, a time goes with the event whose name starts alike, or else with the nearest."""
    places = [sample.input_names.index(name) if name in sample.input_names else 0 for name in pair]
    time, event = map(str, pair)
    return sum(event.startswith(time[: end + 1]) for end in range(len(time))), -abs(places[1] - places[0] - 1)


def _partners(sample: Sample, role: str, of_time: bool) -> Iterator[_Suspect]:
    """All other columns of a small table; of a large one, a few whose names fit."""
    in_panel = any(sample.roles.get(each) for each in ("cluster", "unit"))
    open_roles = {"given", "outcome_covariates", role} | (set() if in_panel else {"time"})
    taken = {each.name for own, columns in sample.roles.items() if own not in open_roles for each in columns}
    names = [name for name in sample.input_names if name not in taken]
    if sample.in_memory and len(names) * sample.input_rows <= WORKING_VALUES:
        batches = [names]
    else:
        fitting = filter(_named_as_event if of_time else _named_as_time, names)
        batches = [[name] for name in list(fitting)[:FEW]]
    for batch in batches:
        raw = sample.input_columns(batch)
        numbers = raw.numbers[:, sample.rows]
        heaped = _heaped(numbers)
        for place, name in enumerate(batch):
            if of_time or heaped[place] or _named_as_time(name):
                yield _Suspect(name, numbers[place], raw.form(place).levels, raw.form(place).dates)


def time_and_event(sample: Sample, role: str) -> tuple[Name, Name] | None:
    """The names of a time and of its event, if a column in `role` seems to be one and no `event` is given."""
    if sample.roles.get("event"):
        return None
    targets = [
        _Suspect(each.name, each.values, each.encoding.levels, each.encoding.dates)
        for each in sample.roles[role]
    ]
    # Among very many responses, such as genes, only those with a fitting name are worth a search.
    if len(targets) > FEW:
        targets = [each for each in targets if _named_as_time(each.name) or each.says_event()]
    in_use = {*sample.names, *(each.name for each in sample.roles.get("given", ()))}
    for target in targets:
        pairs = []
        if target.may_be_event():
            # If all were followed to one end, the indicator is a sound outcome, though the time leaks it.
            times = [each for each in _partners(sample, role, of_time=False) if each.may_be_time()]
            pairs = [(each, target) for each in times if _are_a_pair(each, target, each.name not in in_use)]
        elif target.may_be_time() and (_named_as_time(target.name) or _heaped(target.values)):
            events = [each for each in _partners(sample, role, of_time=True) if each.may_be_event()]
            pairs = [(target, each) for each in events if _are_a_pair(target, each, False)]
        if pairs:
            return max(((time.name, event.name) for time, event in pairs), key=partial(_closeness, sample))
    return None


def censoring_warnings(sample: Sample, role: str, remedy: str) -> list[str]:
    """One warning or none. `remedy` is a sentence, in which {time} and {event} stand for the two names."""
    if (pair := time_and_event(sample, role)) is None:
        return []
    time, event = pair
    return [
        f"{time!r} and {event!r} look like a censored time and its event. Either one alone reflects how long "
        "each row was followed, so whatever goes with the length of follow-up, such as the date of "
        f"enrolment, will seem to matter. {remedy.format(time=repr(time), event=repr(event))}"
    ]
