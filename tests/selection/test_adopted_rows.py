"""What a screen or a fit corrects by itself: undeclared clusters, repeats, series and row numbers."""

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

import distcde
from tests.selection.conftest import fit, prose, screen, table, warned


def panel(people=60, years=6, p=12, seed=0):
    """Shuffled. Every x is much alike within a person, and `free` is not."""
    rng = np.random.default_rng(seed)
    person = rng.permutation(people * years) // years
    z = rng.normal(size=(people, p + 1))[person] + rng.normal(size=(len(person), p + 1)) / 2
    return table(z[:, 1:], y=z[:, 0], key=person, free=rng.normal(size=len(person)))


def repeats():
    frame = panel(100, 1, 10).drop(columns="free")
    return frame.loc[frame.index.repeat(3)].sample(frac=1, random_state=0)


def series():
    x = lfilter([1], [1, -0.85], np.random.default_rng(1).normal(size=(400, 11)), axis=0)
    return table(x[:, 1:], y=x[:, 0], key=np.arange(400))


@pytest.mark.parametrize(
    ("frame", "hidden", "role", "words"),
    [
        (panel(), [], "cluster", "60 clusters of key"),
        (panel(p=90), ["key"], "cluster", "60 sets of similar rows"),
        (repeats(), ["key"], "cluster", "100 sets of equal rows"),
        (series(), ["key"], "time", "blocks of neighbouring rows"),
        (series().sample(frac=1, random_state=0), [], "time", "blocks along key"),
    ],
)
def test_what_is_found_gives_the_p_values_of_declaring_it(frame, hidden, role, words):
    found, declared = screen(frame, exclude=hidden), screen(frame, **{role: "key"})
    names = frame.filter(like="x").columns
    np.testing.assert_allclose(found.screen_p_value.loc[names], declared.screen_p_value.loc[names], rtol=1e-3)
    assert words in prose(found)
    assert warned(found, "relatedness=False")


@pytest.mark.parametrize("options", [{"relatedness": False}, {"method": "paper"}])
def test_it_can_be_turned_off_and_then_warns(options):
    found = screen(panel(), **options)
    assert "adopted" not in found.cde.diagnostics
    assert warned(found, "p-values are too small")


def test_near_copies_of_genotypes_are_clusters_though_whitening_cannot_mend_them():
    rng, copy = np.random.default_rng(2), np.arange(240) % 80
    x = rng.integers(0, 3, (80, 90))[copy] + (rng.random((240, 90)) < 0.05) / 2
    found = screen(table(np.minimum(x, 2), y=rng.normal(size=80)[copy]).sample(frac=1, random_state=0))
    assert (found.screen_p_value < 0.05).mean() < 0.12


def test_a_covariate_that_does_not_follow_the_units_loses_nothing():
    frame = panel(14, 20).eval("y = y + 0.35 * free")
    found, naive, declared = (
        screen(frame, **each) for each in ({}, {"relatedness": False}, {"cluster": "key"})
    )
    assert found.cde.diagnostics["units"] == 14
    own, before, clustered = (each.screen_evidence.loc["free"] for each in (found, naive, declared))
    assert own == before > clustered + 1
    assert fit(frame).cde.selected == ["free"]


def test_a_fit_adopts_the_units_but_keeps_a_factor_that_it_can_learn():
    frame = panel(p=30).eval("y = y + 2 * x7")
    assert len(fit(frame, relatedness=False, refine="none").cde.selected) > 3
    assert fit(frame).cde.selected == ["x7"]
    stores = fit(panel(12, 30).assign(key=lambda own: own.key.map("store {}".format)))
    assert stores.cde.selected == ["key"]
    assert "learns each level of key" in prose(stores)


def test_a_fit_learns_a_numbered_key_that_recurs():
    rng, hour = np.random.default_rng(6), np.arange(480) % 24
    y = 3 * np.isin(hour, [8, 17, 18]) + rng.normal(size=480)
    found = fit(table(rng.normal(size=(480, 2)), y=y, hour=hour, rush=np.isin(hour, [7, 8, 17, 18])))
    assert found.cde.diagnostics["adopted"]["column"] == "hour"
    assert "hour" in found.cde.selected
    assert fit(panel(40, 12).eval("y = y + x0").sort_values("key")).cde.selected == ["x0"]


@pytest.mark.parametrize("seed", range(4))
def test_clusters_of_unequal_sizes_are_no_series(seed):
    rng = np.random.default_rng(seed)
    key = rng.integers(0, 30, 900)
    z = rng.normal(size=(30, 9))[key] + rng.normal(size=(900, 9))
    assert screen(table(z[:, 1:], y=z[:, 0], key=key)).cde.diagnostics["units"] == 30


def test_irregular_times_order_a_series_but_whole_amounts_do_not():
    rng, frame = np.random.default_rng(7), series()
    times, prices = (np.sort(np.rint(1e6 * each)) for each in (rng.random(400), rng.lognormal(size=400)))
    timed, priced = (
        screen(frame.assign(key=each).sample(frac=1, random_state=0)) for each in (times, prices)
    )
    assert timed.cde.diagnostics["adopted"]["column"] == "key"
    assert "adopted" not in priced.cde.diagnostics
    assert warned(priced, "p-values are too small")


def test_a_measurement_is_never_taken_for_a_key():
    frame = panel()
    found = screen(frame.assign(key=np.random.default_rng(3).normal(size=60)[frame.key]))
    assert warned(found, "p-values are too small")
    assert "adopted" not in found.cde.diagnostics


@pytest.mark.parametrize("response", ["y", "label"])
@pytest.mark.parametrize("shuffled", [False, True])
def test_the_number_of_a_sorted_row_is_set_aside(response, shuffled):
    rng = np.random.default_rng(4)
    x = rng.normal(size=(200, 2))
    y = x[:, 0] + rng.normal(size=200)
    y = y if response == "y" else np.array(list("bca"))[np.digitize(y, [-1, 1])]
    frame = table(x, y=y).sort_values("y").assign(id=np.arange(200) + 1001)
    frame = frame.sample(frac=1, random_state=0) if shuffled else frame
    found = fit(frame)
    assert found.cde.selected == ["x0"]
    assert found.status.loc["id"] == "row number"
    assert warned(found, "Set aside as a row number")
    assert not warned(found, "go up by one")
    assert screen(frame, kinds={"id": "continuous"}).screen_p_value.loc["id"] < 1e-20


def test_a_time_with_a_trend_is_no_row_number_and_each_response_is_judged_alone():
    rng, t = np.random.default_rng(5), np.arange(200)
    frame = pd.DataFrame({"t": t, "y": t / 20 + rng.normal(size=200), "rank": np.sort(rng.normal(size=200))})
    found = screen(frame.assign(x=rng.normal(size=200)), ["rank", "y"]).sel(covariate="t")
    assert np.isnan(found.screen_p_value.loc["rank"])
    assert found.screen_p_value.loc["y"] < 1e-20
    assert found.status == "ok"


@pytest.mark.parametrize("noise", [0, 0.02])
def test_the_time_of_a_growth_curve_is_no_row_number(noise):
    rng, day = np.random.default_rng(8), np.arange(60)
    y = np.exp(day / 40) + noise * rng.normal(size=60)
    assert np.mean(np.diff(y) > 0) >= 0.9
    assert fit(table(rng.normal(size=(60, 2)), y=y, day=day)).cde.selected == ["day"]


def test_the_number_of_a_row_that_was_sorted_within_groups_is_set_aside():
    rng = np.random.default_rng(9)
    frame = table(rng.normal(size=(120, 2)), y=rng.normal(size=120), site=np.arange(120) % 4)
    assert screen(frame.sort_values(["site", "y"]).assign(id=np.arange(120))).status.loc["id"] == "row number"


@pytest.mark.parametrize("seed", range(4))
def test_a_site_is_adopted_though_many_columns_describe_it(seed):
    rng, site = np.random.default_rng(seed), np.arange(450) // 15
    frame = pd.DataFrame(rng.normal(size=(30, 20))[site]).add_prefix("x")
    # With a column that differs from row to row, no rows are equal.
    frame = frame.assign(site=site, own=rng.normal(size=450))
    frame["y"] = rng.normal(size=30)[site] + rng.normal(size=450)
    with pytest.warns(distcde.DistcdeWarning, match="'site'.* were taken as the independent units"):
        found = distcde.screen(frame, "y")
    assert np.mean(found.screen_p_value[:20] < 0.05) < 0.25
