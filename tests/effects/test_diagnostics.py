"""`balance` and `sensitivity` of a study."""

import numpy as np
import pytest
from scipy.stats import ttest_ind

from distcde import InputError

pytestmark = pytest.mark.filterwarnings("ignore::distcde.DistcdeWarning")


@pytest.fixture(scope="module")
def table(draw):
    frame = draw(500)
    frame.loc[:19, "y"] = np.nan
    return frame.assign(region=np.resize(["south", "east", "north"], 500), left_out=frame.confounder**3)


@pytest.fixture(scope="module")
def study(table, quick):
    return quick(table, exclude="left_out", missing="drop", given="region", select="treatment", pool=2)


def test_balance_matches_a_direct_calculation(study, table):
    rows, m = table[20:], study.propensity.values
    x, d = rows.confounder, rows.d == 1
    found = study.cde.balance().sel(covariate="confounder")
    pooled = np.sqrt((x[d].var() + x[~d].var()) / 2)
    after = np.average(x[d], weights=1 / m[d]) - np.average(x[~d], weights=1 / (1 - m[~d]))
    assert found.smd_before.item() == pytest.approx((x[d].mean() - x[~d].mean()) / pooled)
    assert found.smd_after.item() == pytest.approx(after / pooled)
    assert abs(found.smd_after) < 0.2 < 0.6 < found.smd_before
    np.testing.assert_allclose(found["mean"], [x.mean(), x[d].mean(), x[~d].mean()])
    np.testing.assert_allclose(found.outcome_sd[0], [rows.y.std(), rows.y[d].std(), rows.y[~d].std()])
    assert found.p_value.item() == pytest.approx(ttest_ind(x[d], x[~d], equal_var=False).pvalue)

    inside = (m >= 0.3) & (m < 0.4)
    subclass = found.sel(subclass="[0.3, 0.4)")
    expected = ttest_ind(x[inside & d], x[inside & ~d], equal_var=False).pvalue
    assert subclass.subclass_p_value.item() == pytest.approx(expected)
    assert subclass.subclass_count.values.tolist() == [inside.sum(), (inside & d).sum(), (inside & ~d).sum()]

    on_treated = study.cde.balance(effect="att").smd_after.sel(covariate="confounder").item()
    assert on_treated == pytest.approx((x[d].mean() - np.average(x[~d], weights=(m / (1 - m))[~d])) / pooled)


def test_balance_reads_further_columns_from_the_studys_own_table(study, table):
    held, every = study.cde.balance(), study.cde.balance(table)
    levels = ["region=east", "region=north", "region=south"]
    assert every.covariate.values.tolist() == [*levels, "confounder", "instrument", "predictor", "noise"]
    assert "noise" not in held.covariate
    np.testing.assert_allclose(every.smd_after.sel(covariate=held.covariate), held.smd_after)
    assert study.cde.balance(table, covariates="left_out").smd_before.item() > 0.3
    with pytest.raises(InputError, match=r"not the table.*480 rows, not 500"):
        study.cde.balance(table[20:])
    with pytest.raises(InputError, match=r"not the table.*'d' differs"):
        study.cde.balance(table[::-1])


def test_a_confounder_as_strong_as_the_robustness_value_just_reaches_the_null(study):
    values = study.cde.sensitivity(null=5)
    assert 0 < values.robustness_value_ci < values.robustness_value < 1
    for name, bound in (("robustness_value", "upper"), ("robustness_value_ci", "ci_upper")):
        share = values[name].item()
        assert study.cde.sensitivity(cf_y=share, cf_d=share)[bound].item() == pytest.approx(5)
    none = study.cde.sensitivity(cf_y=0)
    assert none.ci_lower < none.lower == study.ate[0, 0] == none.upper < none.ci_upper


@pytest.mark.parametrize(
    ("method", "options", "message"),
    [
        ("sensitivity", {"cf_y": 3}, "`cf_y` must be a share"),
        ("sensitivity", {"correlation": "high"}, "`correlation` must be from -1 to 1"),
        ("sensitivity", {"effect": "late"}, "`effect` must be one of"),
        ("balance", {"subclasses": 0}, "`subclasses` must be a whole number from 1 to 100"),
        ("balance", {"covariates": "noise"}, "Pass the study's table as `data`"),
    ],
)
def test_bad_options_are_refused(study, method, options, message):
    with pytest.raises(InputError, match=message):
        getattr(study.cde, method)(**options)
