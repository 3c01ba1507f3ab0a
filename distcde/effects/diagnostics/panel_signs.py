"""Whether a table that was given as independent rows is a panel in which units start a treatment."""

from math import log

import numpy as np
from scipy.special import gammaln

from distcde.data.column import Column, reading_order
from distcde.data.sample import Sample
from distcde.data.scan import SHARED_LEVELS
from distcde.data.sweeps import Columns, Steps
from distcde.effects.diagnostics.diagnostic import FALSE_ALARMS, Diagnostic
from distcde.kernels.kinds import Bools, Ints, Kind
from distcde.kernels.limits import FEW, HELD_VALUES
from distcde.kernels.ranks import value_codes
from distcde.selection.numerics.screened_rows import CHECKED_COLUMNS


def check_panel(sample: Sample, treated: Bools) -> Steps[list[Diagnostic]]:
    if sample.roles["frequencies"]:
        return []
    columns = yield from _possible_keys(sample)
    for unit in columns:
        units = value_codes(unit.values)
        sizes = np.bincount(units)
        if not FEW < len(sizes) <= SHARED_LEVELS * sample.n:
            continue
        # By chance, every unit's treated rows come last in one of all the ways to arrange them.
        ones = np.bincount(units, treated)
        log_arrangements = np.sum(gammaln(sizes + 1) - gammaln(ones + 1) - gammaln(sizes - ones + 1))
        if log_arrangements < log(len(columns) ** 2 / FALSE_ALARMS):
            continue
        for time in columns:
            if _starts_and_stays(units, sizes.max(), time, treated):
                message = (
                    f"This looks like a panel in which units of {unit.name!r} start the treatment at some "
                    f"{time.name!r}, and stay treated. Comparing treated with untreated rows then mixes the "
                    "effect with differences between units and with trends. Use "
                    f"estimate_did(unit={unit.name!r}, time={time.name!r}, first_treated=...), unless a "
                    "unit's rows end with its event, as in survival data."
                )
                return [Diagnostic("panel", message)]
    return []


def _possible_keys(sample: Sample) -> Steps[list[Column]]:
    """Ids and periods lead a table or end it, so only those columns of whole numbers or labels are read."""
    coded = np.flatnonzero((sample.whole_numbers | (sample.kinds == Kind.UNORDERED)) & (sample.distinct > 1))
    many_levelled = coded[sample.distinct[coded] > FEW]
    most = int(np.clip(HELD_VALUES // (2 * sample.n), 3, CHECKED_COLUMNS))
    named = [each for role in ("cluster", "time", "given") for each in sample.roles[role]][:most]
    if not len(many_levelled) and not named:
        return []
    positions = np.unique(np.r_[coded[:most], many_levelled[:most], coded[-3:]])
    return named + (yield Columns(sample, positions.tolist()))


def _starts_and_stays(units: Ints, longest: int, time: Column, treated: Bools) -> bool:
    """Units share their periods, have one row in each, and never go back to being untreated."""
    seen, places = np.unique(time.values, return_inverse=True)
    if not longest <= len(seen) <= 2 * longest:
        return False
    places = np.argsort(reading_order(time.encoding, seen))[places]
    order = np.lexsort((places, units))
    same_unit = np.diff(units[order]) == 0
    one_row_a_period = np.all(np.diff(places[order])[same_unit] > 0)
    never_stops = np.all(np.diff(treated[order].astype(np.int64))[same_unit] >= 0)
    return bool(one_row_a_period and never_stops)
