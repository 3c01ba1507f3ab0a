"""Clusters or a series that the user did not declare, taken up for the candidates that they can mislead."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import kolmogorov, ndtr

from distcde.data.column import Column, Name
from distcde.data.feature_blocks import BYTES_PER_VALUE
from distcde.data.sample import Sample
from distcde.data.sweeps import Columns, Load, Steps, Sweep
from distcde.kernels.kinds import Floats, Ints, Kind
from distcde.kernels.limits import CLEAR_Z, DISCOVERY_RATE, FEW, LEAST_DRAWS, MANY
from distcde.kernels.ranks import group_ids, value_codes
from distcde.kernels.row_design import effective_size
from distcde.linear.kinship import standard_scores
from distcde.selection.declared_rows import Declared, in_units
from distcde.selection.diagnostics import Undeclared
from distcde.selection.numerics.basis import holds_every_level
from distcde.selection.numerics.row_dependence import Grouping, intraclass_correlation
from distcde.selection.p_values import Tester


@dataclass(frozen=True, eq=False)
class Adopted:
    """
    Attributes
    ----------
    before, rows : as they were declared; and with the units that were found
    affected : the candidates that are alike within those units. The test of any other needs no units
    factor : the key, if a model can learn its levels. As a candidate, it is then not affected
    """

    before: Declared
    rows: Declared
    affected: Ints
    factor: Name | None


def adopt(rows: Declared, found: Undeclared) -> Steps[Adopted | None]:
    """None if the key is a measurement, or the units would be too few to test anything with."""
    sample, factor = rows.sample, None
    if found.equal_in:
        codes = yield from _equal_rows(sample, found.equal_in, rows.given)
    elif found.families is not None:
        codes = found.families
    elif found.key is None:
        codes = np.arange(sample.n)
    else:
        key = next((each for each in rows.given if each.name == found.key), None)
        key = key or (yield Columns(sample, [sample.names.index(found.key)]))[0]
        if not _names_or_counts(key, found.serial):
            return None
        codes = value_codes(key.values)
        factor = key.name if _may_be_covariate(key, int(codes.max()) + 1) else None
    clusters, times = (None, 1.0 * codes) if found.serial else (codes, None)
    sample, facts = yield from in_units(sample, clusters, times)
    if facts["effective_units"] < LEAST_DRAWS:
        return None

    following = yield from _following(sample)
    affected = following[[sample.names[each] != factor for each in following]]
    facts["adopted"] = {
        "role": "time" if found.serial else "cluster",
        "column": found.key,
        "repeats": bool(found.equal_in),
        "design_effect": found.inflation,
        "affected": len(affected),
    }
    kept = {key: value for key, value in rows.facts.items() if key != "block_length"}
    warning = _message(found, facts["units"], facts["effective_units"], bool(sample.roles["time"]))
    return Adopted(rows, Declared(sample, kept | facts, [*rows.warnings, warning]), affected, factor)


def _names_or_counts(key: Column, serial: bool) -> bool:
    """Whether a column holds labels, or else numbers that were handed out or ticked off, with no heap.

    Rows that share a measurement are alike if it moves both the response and other columns, in however
    independent a sample. Only the user can know whether it also marks a group.
    """
    if key.kind == Kind.UNORDERED:
        return True
    levels, counts = np.unique(key.values, return_counts=True)
    steps = np.diff(levels)
    whole = np.array_equal(levels, np.rint(levels))
    handed_out = whole and (not serial or _may_be_times(levels))
    regular = key.encoding.dates or handed_out or np.allclose(steps, steps[0], 0.01)
    return regular and FEW * effective_size(counts) >= len(levels)


def _may_be_times(levels: Floats) -> bool:
    """Times mostly go by one step, or else fill their range evenly. A price thins out in its tail."""
    steps = np.diff(levels)
    gap = np.abs((levels - levels[0]) / np.ptp(levels) - np.linspace(0, 1, len(levels))).max()
    return bool(np.median(steps) == steps.min() or kolmogorov(gap * np.sqrt(len(levels))) > ndtr(-CLEAR_Z))


def _may_be_covariate(key: Column, levels: int) -> bool:
    """Whether a model can learn each level: it has many rows, or is a label that the test can hold fixed."""
    n = len(key.values)
    # Levels that keep coming back, as hours do, will be in new rows too. Those that come in turn will not.
    recurs = np.count_nonzero(np.diff(key.values)) > 2 * levels
    least_rows = FEW if recurs else MANY
    return levels * least_rows <= n or (key.kind == Kind.UNORDERED and holds_every_level([levels], n))


def _equal_rows(sample: Sample, positions: Sequence[int], given: Sequence[Column]) -> Steps[Ints]:
    """A tall table's columns are read a few at a time."""
    codes = group_ids([each.values for each in given], sample.n)
    for start in range(0, len(positions), FEW):
        columns = yield Columns(sample, positions[start : start + FEW])
        codes = group_ids([codes, *(each.values for each in columns)], sample.n)
    return value_codes(codes)


def _follows_task(load: Load, kinds: Ints, units: Grouping) -> Floats:
    scores = standard_scores(load.with_gaps()).astype(np.float64)
    return np.max([np.abs(intraclass_correlation(each, units)[1]) for each in (scores, scores**2)], axis=0)


def _following(sample: Sample) -> Steps[Ints]:
    """The candidates whose mean or spread differs between the units by more, or less, than chance gives."""
    cost = Tester.of(sample, sample.roles["response"][0], []).cost(len(sample.usable))
    cost = replace(cost, column_bytes=BYTES_PER_VALUE * sample.working_rows)
    units = Grouping, sample.design.unit_codes(sample.n)
    blocks = yield Sweep("check-units", sample, sample.usable, _follows_task, cost, units)
    # The usual evidence is enough, since doubt should favour the safer test.
    return np.concatenate([block[2 * ndtr(-z) < DISCOVERY_RATE] for block, (z,) in blocks])


def _message(found: Undeclared, units: int, effective: float, has_time: bool) -> str:
    kind = "blocks of neighbours" if found.serial else "sets of equal rows" if found.equal_in else "groups"
    message = (
        f"{found.description}, which would make some tests' variance about {found.inflation:.1f} times too "
        f"small. So the {units:,} {kind} were taken as the independent units."
    )
    if effective < FEW:
        message += " With so few, all but strong dependence will be missed."
    return f"{message} {found.remedy(has_time)} To take the rows as independent, give relatedness=False."
