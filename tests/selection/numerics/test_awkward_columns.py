"""Whatever the columns and the design, the test gives p-values and raises no numerical warning."""

import numpy as np
import pytest

from distcde.kernels.kinds import Kind
from distcde.kernels.row_design import RowDesign
from distcde.selection.numerics.dependence import DependenceTest
from distcde.selection.numerics.response_side import Target

pytestmark = pytest.mark.filterwarnings("error")


def column(rng, n):
    normal, codes = rng.normal(size=n), rng.integers(0, rng.integers(2, max(n // 3, 3)), n)
    numbers = [
        normal,
        1e9 + normal,
        1e-30 * normal,
        1e30 * normal,
        np.exp(6 * normal),
        np.maximum(normal, 1),
        np.arange(n),
    ]
    few = [codes, codes % 2, codes % 3 - 1, np.arange(n) == 0, np.arange(n) > 1]
    options = [(each, Kind.CONTINUOUS) for each in numbers] + [(each, Kind.ORDERED) for each in few]
    values, kind = [*options, (codes, Kind.UNORDERED), (codes % 3, Kind.UNORDERED)][rng.integers(14)]
    return 1.0 * values, kind


@pytest.mark.parametrize("seed", [*range(60), 144, 500, 872, 2002, 3139])
def test_p_values_are_p_values(seed):
    rng = np.random.default_rng(seed)
    n, given = rng.choice([10, 13, 40, 300, 1100]), rng.choice([0, 0, 1, 3, 8])
    block, kinds = map(np.array, zip(*(column(rng, n) for _ in range(13 + given)), strict=True))
    varied = np.ptp(block, axis=1) > 0
    block, kinds = block[varied], kinds[varied]
    units = np.arange(n) * rng.integers(5, n) // n
    weights = rng.lognormal(size=n) if rng.random() < 0.3 else None
    design = RowDesign(weights, *[(), (), (units,), (units, np.linspace(0, 0.99, n))][rng.integers(4)])
    z = slice(1, 1 + given)
    target = Target(
        block[0], kinds[0], block[z], kinds[z], design, kinds[0] == Kind.CONTINUOUS and seed % 5 == 0
    )
    gappy = np.where(
        rng.random((4, n)) < [[0.1], [0.5], [0.95], [1]], np.nan, rng.normal(size=(4, n)).round(seed % 3)
    )
    block, kinds = np.vstack([block, gappy, np.ones(n)]), np.r_[kinds, [Kind.CONTINUOUS] * 5]
    found = DependenceTest(target).measure(block, kinds)
    varies = np.fmin.reduce(block, axis=1) < np.fmax.reduce(block, axis=1)
    assert np.array_equal(~np.isnan(found.log_p), varies)
    assert np.isfinite(found.log_p[varies]).all()
    assert (found.log_p[varies] <= 0).all()
    assert not np.isinf([found.coefficient, found.coefficient_std_error]).any()
    assert np.array_equal(np.isnan(found.coefficient), np.isnan(found.coefficient_std_error))
    # The given columns themselves add nothing, and the last few are noise.
    assert not (np.r_[found.log_p[z], found.log_p[-5:]] < np.log(1e-5)).any()
