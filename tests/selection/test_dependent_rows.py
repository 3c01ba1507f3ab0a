"""Clusters, series, weights and frequencies: declared, and left undeclared."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.signal import lfilter

import distcde
from distcde.estimators import ConditionalDensity, Selector
from tests.selection.conftest import fit, prose, quietly, screen, table, warned


def panel(people=60, years=6, p=150):
    rng, person = np.random.default_rng(0), np.repeat(np.arange(people), years)
    y = rng.normal(size=people)[person] + 0.5 * rng.normal(size=len(person))
    return table(rng.normal(size=(people, p))[person], y=y, key=person)


def series(n=600, p=150):
    x = lfilter([1], [1, -0.85], np.random.default_rng(1).normal(size=(n, p + 1)), axis=0)
    return table(x[:, 1:], y=x[:, 0], key=pd.date_range("2001", periods=n))


def copies():
    rng = np.random.default_rng(2)
    frame = table(rng.integers(0, 3, (100, 150)), y=rng.normal(size=100), key=np.arange(100))
    return frame.loc[frame.index.repeat(4)]


@pytest.mark.parametrize(("design", "role"), [(panel, "cluster"), (series, "time"), (copies, "cluster")])
def test_noise_stays_noise_once_the_dependence_is_declared(design, role):
    frame = design().sample(frac=1, random_state=0)
    naive, declared = screen(frame, relatedness=False), fit(frame, **{role: "key"})
    assert (naive.screen_p_value < 0.05).mean() > 0.25
    assert warned(naive, f"`{role}=`")
    assert 0.005 < (declared.screen_p_value < 0.05).mean() < 0.1
    assert declared.cde.selected == []
    assert "key" not in declared.covariate
    assert not warned(declared, "look dependent")
    assert "as independent" in prose(declared)
    assert fit(frame.assign(y=frame.y + 2 * frame.x7), **{role: "key"}).cde.selected == ["x7"]


@pytest.mark.parametrize("method", ["auto", "paper"])
def test_the_order_of_the_table_is_enough_for_a_warning(method):
    assert warned(screen(series(p=5), exclude="key", method=method), "neighbouring rows are alike")


@pytest.mark.parametrize("order", [[], ["y"], ["age"], ["region", "y"], ["region", "age"]])
def test_independent_rows_raise_no_alarm_however_they_are_sorted(order):
    rng = np.random.default_rng(3)
    age, region = rng.integers(18, 90, 800), rng.integers(0, 6, 800)
    y = age / 20 + (age > 65) + region / 3 + rng.normal(size=800)
    frame = table(
        rng.integers(0, 4, (800, 8)),
        y=y,
        age=age,
        square=age**2,
        region=region,
        echo=y + rng.normal(size=800),
    )
    assert not warned(screen(frame.sort_values(order)), "look dependent")


def test_time_runs_within_few_clusters_and_gives_way_to_many():
    frame = series(p=3).assign(
        key=np.arange(600) % 200, site=np.arange(600) // 200, firm=np.arange(600) // 20
    )
    few, many = (
        screen(frame, time="key", cluster=each, covariates="x*").cde.diagnostics for each in ("site", "firm")
    )
    assert few["units"] * few["block_length"] == pytest.approx(600)
    assert few["units"] > 6
    assert (many["units"], many["block_length"]) == (30, None)


def test_tuning_does_not_learn_the_people_of_a_panel():
    frame = panel(40, 8, 1)
    naive, declared = (
        fit(frame, given="x0", tune=True, adjust=False, **each)
        for each in ({"exclude": "key", "relatedness": False}, {"cluster": "key"})
    )
    assert declared.bandwidth.item() > 10 * naive.bandwidth.item()


def test_weights_make_the_population_what_is_tested_and_fitted(tmp_path):
    rng = np.random.default_rng(4)
    x, y = rng.normal(size=(4000, 3)), rng.normal(size=4000)
    chance = np.where((x[:, 0] > 0) & (y > 0), 0.6, 0.1)
    frame = table(x, y=y, weight=1 / chance)[rng.random(4000) < chance]
    assert fit(frame, exclude="weight").cde.selected == ["x0"]
    assert fit(frame, weights="weight").cde.selected == []
    distcde.save(fit(frame, weights="weight", given="x0", tune=True), tmp_path / "fit.nc")
    assert (
        abs(distcde.load(tmp_path / "fit.nc").cde.mean({"x0": [1.0]}))
        < 0.2
        < frame.y[frame.x0 > 0].mean() / 2
    )
    shares = fit(frame.assign(y=frame.y > 0), weights="weight", tune=True).cde.probability(frame.head(1))
    assert shares.sel(level=True).item() == pytest.approx(np.average(frame.y > 0, weights=frame.weight))


def test_whole_weights_and_frequencies_give_the_expanded_tables_numbers():
    rng = np.random.default_rng(5)
    frame = table(rng.normal(size=(60, 3)), y=rng.normal(size=60), count=rng.integers(0, 4, 60))
    expanded = frame.loc[frame.index.repeat(frame["count"])].drop(columns="count")
    counted = screen(frame, frequencies="count")
    xr.testing.assert_allclose(counted, screen(expanded, relatedness=False))
    assert not warned(counted, "look dependent")
    fixed = {"bandwidths": {"y": 0.5, "x0": 0.7}, "method": "paper", "anchors": "all"}
    weighted, plain = fit(frame, weights="count", **fixed), fit(expanded, **fixed)
    np.testing.assert_allclose(weighted.cde.pdf(frame), plain.cde.pdf(frame))
    exact = {"method": "paper", "anchors": "all"}
    frame, expanded = (each.assign(y=1.0 * (each.y > 0)) for each in (frame, expanded))
    np.testing.assert_allclose(
        screen(frame, weights="count", **exact).rho, screen(expanded, **exact).rho, atol=1e-6
    )


@pytest.mark.parametrize(
    ("column", "role", "message"),
    [
        (np.arange(360) % 3, "cluster", "leaves 3 independent clusters"),
        (np.ones(360), "time", "leaves 1 independent blocks"),
        (["early", "late", "noon"] * 120, "time", "labels with no order"),
        (np.arange(360) - 1, "weights", "negative"),
        (1 * (np.arange(360) < 5), "weights", "Only 5 rows"),
    ],
)
def test_roles_that_cannot_be_met_are_refused(column, role, message):
    with pytest.raises(distcde.InputError, match=message):
        screen(panel(p=2).assign(key=column), **{role: "key"})


def test_few_clusters_are_warned_of():
    assert warned(screen(panel(8, p=2), cluster="key"), "only about 8 independent clusters")


def test_the_estimators_take_a_column_or_its_values():
    frame = panel(p=30)
    X, y = frame.drop(columns="y"), frame.y + 2 * frame.x3
    named, given = Selector(cluster="key").fit(X, y), Selector().fit(X.drop(columns="key"), y, cluster=X.key)
    assert named.get_feature_names_out().tolist() == given.get_feature_names_out().tolist() == ["x3"]
    with pytest.raises(distcde.InputError, match="Keep one"):
        ConditionalDensity(cluster="key").fit(X, y, cluster=X.key)


def test_a_study_reports_p_values_that_heed_its_clusters():
    frame = panel(p=60)
    d = frame.y + np.random.default_rng(6).normal(size=360) > 0
    study = quietly(
        distcde.estimate_ate,
        frame.assign(d=d),
        "y",
        "d",
        cluster="key",
        folds=2,
        propensity_model="kernel",
        outcome_model="kernel",
    )
    assert (study.screen_p_value < 0.05).mean() < 0.13
    assert (study.outcome_screen_p_value < 0.05).mean() < 0.13


def shared_time(kind):
    """Unrelated columns, and the options that leave what they share unaccounted for."""
    rng, clock = np.random.default_rng(7), np.arange(400)
    if kind == "shocks":
        firm, year = np.divmod(clock, 10)
        z = rng.normal(size=(40, 31))[firm] + rng.normal(size=(10, 31))[year]
        options, keys = {"cluster": "firm", "time": "t"}, {"firm": firm, "t": year}
    else:
        z = (
            np.sin(2 * np.pi * clock[:, None] / 12 + rng.uniform(0, 6, 31))
            if kind == "season"
            else clock[:, None] / 100
        )
        options, keys = {"time": "t"}, {"t": clock}
    z = z + rng.normal(size=(400, 31))
    return table(z[:, 1:], y=z[:, 0], **keys), options


@pytest.mark.parametrize("kind", ["shocks", "season", "trend"])
def test_findings_that_rest_on_what_all_rows_share_in_time_are_named(kind):
    frame, options = shared_time(kind)
    assert warned(screen(frame, **options), "rests on")
    held = screen(
        frame.assign(y=frame.y + frame.x4, fixed=frame.t % 12 if kind == "season" else frame.t),
        given="fixed",
        **options,
    )
    assert held.covariate[held.screen_q_value < 0.01].values.tolist() == ["x4"]
    assert not warned(held, "rests on")


def test_a_panel_with_only_its_time_declared_is_asked_for_its_clusters():
    frame = panel(40, 30, 20).assign(year=np.arange(1200) % 30)
    assert warned(screen(frame, time="year", exclude="key"), "`cluster=`.")
    assert not warned(screen(frame, time="key", exclude="year"), "look dependent")


def test_a_few_duplicates_are_seen_and_shared_haplotypes_are_no_duplicates():
    rng = np.random.default_rng(8)
    frame = table(rng.normal(size=(300, 5)), y=rng.normal(size=300))
    assert warned(screen(pd.concat([frame, frame[:40]])), "remove duplicates")
    x = (rng.random((20, 60)) < 0.3)[rng.integers(0, 20, (2, 600))].sum(axis=0)
    assert not warned(screen(table(x, y=x[:, 5] - x[:, 9] + rng.normal(size=600))), "look dependent")


@pytest.mark.parametrize("batches", [12, 20, 40])
def test_a_given_code_is_held_fixed_though_it_is_a_number(batches):
    for rng in map(np.random.default_rng, range(4)):
        batch = rng.integers(0, batches, 600)
        z = rng.normal(size=(batches, 31))[batch] + rng.normal(size=(600, 31))
        assert screen(table(z[:, 1:], y=z[:, 0], batch=batch), given="batch").screen_p_value.min() > 1e-4


def test_pairs_of_rows_and_copies_with_a_binary_response_are_seen():
    rng, pair = np.random.default_rng(9), np.arange(600) // 2
    z = 1.5 * rng.normal(size=(300, 7))[pair] + rng.normal(size=(600, 7))
    assert warned(screen(table(z[:, 1:], y=z[:, 0])), "neighbouring rows are alike")
    frame = table(rng.normal(size=(400, 6)), y=rng.random(400) < 0.5)
    assert warned(screen(pd.concat([frame, frame[:60]])), "remove duplicates")
