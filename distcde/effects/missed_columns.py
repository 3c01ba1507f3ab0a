"""In a tall table, the candidates that all rows show to matter, though the sample for selection did not."""

from math import isqrt, log

import numpy as np

from distcde.data.sweeps import Columns, Fork, Steps
from distcde.effects.crossfit.cross_fit import CrossFit
from distcde.effects.diagnostics.diagnostic import FALSE_ALARMS
from distcde.kernels.kinds import Floats, Ints, Kind
from distcde.kernels.limits import FEW
from distcde.kernels.ranks import mid_ranks, value_codes
from distcde.kernels.row_design import RowDesign
from distcde.selection.numerics.response_side import Target
from distcde.selection.p_values import Tester


def missed_columns(fit: CrossFit, residuals: Floats) -> Steps[list[Ints]]:
    """Each row's bin in each such column, the strongest first. `residuals` are weighted, as (any, n)."""
    sample = fit.plan.sample
    in_use = {each.name for each in fit.used}
    unused = sample.recast(sample.usable[[sample.names[at] not in in_use for at in sample.usable]])
    if not len(unused.usable):
        return []
    design = RowDesign(None, fit.data.clusters)
    cut = log(FALSE_ALARMS / len(unused.usable))
    testers = [Tester(unused, Target.of_mean(each, design)) for each in residuals]
    log_p = np.fmin.reduce((yield Fork([each.full_pass([]) for each in testers])))
    found = [at for at in np.argsort(log_p, kind="stable")[:FEW].tolist() if log_p[at] < cut]
    bins = []
    for at in found:
        (column,) = yield Columns(sample, [at])
        bins.append(_bins(column.values, column.kind))
    return bins


def _bins(values: Floats, kind: int) -> Ints:
    """Levels, or √n bins of ranks: so many that they see a far tail, and so full that they add no noise."""
    codes, count = value_codes(values), isqrt(len(values))
    if kind == Kind.UNORDERED or codes.max() < count:
        return codes
    return value_codes(np.floor(count * mid_ranks(values[None])[0]))
