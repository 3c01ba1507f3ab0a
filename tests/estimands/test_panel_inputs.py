"""Tables that are no panel are refused at once, and for the right reason."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest

import distcde

ROLES = {"unit": "id", "time": "t", "first_treated": "start"}


@pytest.mark.parametrize(
    ("rows_each", "message"), [(1, "'id', the `unit`, has one row"), (2, "longer periods")]
)
def test_a_time_stamp_for_each_row_is_refused_before_any_large_array(rows_each, message):
    rows = np.arange(60_000)
    table = pd.DataFrame({"id": rows // rows_each, "t": rows + 1, "y": np.sin(rows)})
    tracemalloc.start()
    try:
        with pytest.raises(distcde.InputError, match=message):
            distcde.estimate_did(table.assign(start=30_000 * (table.id % 2)), "y", **ROLES)
        assert tracemalloc.get_traced_memory()[1] < 2**28
    finally:
        tracemalloc.stop()


def test_a_covariate_that_costs_the_controls_a_period_is_named():
    unit, step = np.divmod(np.arange(200), 2)
    table = pd.DataFrame({"id": unit, "t": step + 1, "start": 2 * (unit % 2), "y": np.sin(np.arange(200))})
    table["price"] = np.cos(unit).round(2)
    table.loc[(table.start == 0) & (table.t == 2), "price"] = np.nan
    with pytest.raises(
        distcde.InputError, match=r"exclude that column.*50 for missing values in 'price'"
    ) as caught:
        distcde.estimate_did(table, "y", missing="drop", **ROLES)
    assert "`unit`" not in str(caught.value)
    with pytest.warns(distcde.DistcdeWarning, match="Imputed"):
        assert np.isfinite(distcde.estimate_did(table, "y", missing="impute", folds=2, **ROLES).att).all()
