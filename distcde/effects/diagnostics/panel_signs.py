"""Whether a table that was given as independent rows is a panel in which units start a treatment."""

import numpy as np
from scipy.special import gammaln

from distcde.data.column import Column, reading_order
from distcde.data.sample import Sample
from distcde.data.scan import SHARED_LEVELS
from distcde.data.sweeps import Columns, Steps
from distcde.effects.diagnostics.diagnostic import Diagnostic
from distcde.kernels.kinds import Bools, Ints, Kind
from distcde.kernels.ranks import value_codes

_FEWEST_UNITS, _MOST_SUSPECTS, _CELLS = 11, 12, 2**24
# The log of the odds against every unit's treated rows coming last by chance.
_EVIDENCE = 14.0


def check_panel(sample: Sample, treated: Bools) -> Steps[list[Diagnostic]]:
    """Ids and periods lead a table, so only its first columns of whole numbers or labels are read."""
    if sample.roles["frequencies"]:
        return []
    coded = np.flatnonzero((sample.whole_numbers | (sample.kinds == Kind.UNORDERED)) & (sample.distinct > 1))
    most = int(np.clip(_CELLS // sample.n, 3, _MOST_SUSPECTS))
    named = [each for role in ("cluster", "time", "given") for each in sample.roles[role]][:most]
    many = coded[sample.distinct[coded] >= _FEWEST_UNITS]
    if not len(many) and not named:
        return []
    columns = named + (
        yield Columns(sample, np.unique(np.r_[coded[:most], many[:most], coded[-3:]]).tolist())
    )
    for unit in columns:
        units = value_codes(unit.values)
        sizes, ones = np.bincount(units), np.bincount(units, treated)
        if (
            _FEWEST_UNITS <= len(sizes) <= SHARED_LEVELS * sample.n
            and np.sum(gammaln(sizes + 1) - gammaln(ones + 1) - gammaln(sizes - ones + 1)) > _EVIDENCE
        ):
            time = next(
                (each for each in columns if _starts_and_stays(units, sizes.max(), each, treated)), None
            )
            if time is not None:
                message = (
                    f"This looks like a panel in which units of {unit.name!r} start the treatment at some "
                    f"{time.name!r}, and stay treated. Comparing treated with untreated rows then mixes the "
                    "effect with differences between units and with trends. Use "
                    f"estimate_did(unit={unit.name!r}, time={time.name!r}, first_treated=...)."
                )
                return [Diagnostic("panel", message)]
    return []


def _starts_and_stays(units: Ints, longest: int, time: Column, treated: Bools) -> bool:
    """Units share their periods, have one row in each, and never go back to being untreated."""
    seen, places = np.unique(time.values, return_inverse=True)
    if not longest <= len(seen) <= 2 * longest:
        return False
    places = np.argsort(reading_order(time.encoding, seen))[places]
    order = np.lexsort((places, units))
    same = np.diff(units[order]) == 0
    return bool(np.all(np.diff(places[order])[same] > 0) and np.all(np.diff(1 * treated[order])[same] >= 0))
