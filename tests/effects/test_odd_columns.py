"""Each oddity is corrected, refused or named with its remedy; and ordinary tables raise no alarm."""

import dask
import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import distcde
from distcde.effects.numerics.oddities import missing_codes

pytestmark = pytest.mark.filterwarnings("ignore::distcde.DistcdeWarning")
N = 800


def table(seed=0, risk=0.0, **more):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=N)
    d = 1 * (rng.random(N) < expit(0.7 * x + risk))
    return pd.DataFrame({"x": x, "d": d, "y": d + x + 2 * risk + rng.normal(size=N), **more})


STORE = np.random.default_rng(1).integers(0, 60, N)
LEVELS = np.random.default_rng(2).normal(size=60)[STORE]
GAPS = np.arange(N) % 20 == 0
SORTED = table(wave=np.arange(N) % 3).sort_values(["wave", "y"]).assign(id=np.arange(N) * 2)
TOGETHER = table(store=STORE).assign(d=STORE % 2, y=lambda f: f.d + LEVELS + f.x)
CASES = {
    "imputed_confounder": (
        table().assign(y=lambda f: f.y + 2 * f.x, x=lambda f: f.x.mask(f.index % 4 == 0)),
        {"missing": "impute"},
        'missing="drop"',
        {"missing": "drop"},
    ),
    "repeated_rows": (
        table(person=np.arange(N)).iloc[np.arange(N) // 3],
        {"exclude": "person"},
        "`cluster`",
        {"cluster": "person"},
    ),
    "row_number": (SORTED, {}, "exclude=['id']", {"exclude": "id"}),
    "codes_as_numbers": (
        table(0, LEVELS, store=STORE),
        {},
        """kinds={'store': "unordered"}""",
        {"kinds": {"store": "unordered"}},
    ),
    "missing_code": (
        table().assign(y=lambda f: f.y.mask(GAPS, -99)),
        {},
        "missing_codes={'y': [-99]}",
        {"missing_codes": {"y": [-99]}, "missing": "drop"},
    ),
    "unadjusted_factor": (
        table(0, LEVELS, store=STORE),
        {"cluster": "store"},
        "given=['store']",
        {"given": "store"},
    ),
    "undeclared_clusters": (TOGETHER, {}, "cluster='store'", {"cluster": "store"}),
    "wrong_propensity": (table(), {"propensity": 0.5}, "along 'x'", {"propensity": None}),
}


@pytest.mark.parametrize("kind", CASES)
@pytest.mark.slow
def test_the_cause_comes_first_and_its_remedy_works(kind):
    frame, options, advice, remedy = CASES[kind]
    before = distcde.estimate_ate(frame, "y", "d", **options, debias=False)
    assert before.cde.diagnostics["warning_kinds"][0] == kind
    assert advice in before.cde.diagnostics["warnings"][0]
    assert str(before.cde.summary()).splitlines()[3].startswith("Warning.")
    after = distcde.estimate_ate(frame, "y", "d", **options | remedy)
    assert set(after.cde.diagnostics["warning_kinds"]) <= {"note"}
    assert abs(after.ate[0, 0] - 1) < 3 * after.ate[0, 1]


@pytest.mark.parametrize(
    "kind", ["repeated_rows", "row_number", "codes_as_numbers", "unadjusted_factor", "undeclared_clusters"]
)
def test_what_is_detected_is_corrected_as_its_remedy_would(kind):
    frame, options, _, remedy = CASES[kind]
    found = distcde.estimate_ate(frame, "y", "d", folds=2, **options)
    assert set(kinds_of(found)) - {"note"} == {"corrected"}
    assert found.cde.diagnostics["warnings"][0] in " ".join(str(found.cde.summary()).split())
    by_hand = distcde.estimate_ate(frame, "y", "d", folds=2, **options | remedy).ate.values[0]
    # Derived clusters are numbered in another order, which gives other folds.
    np.testing.assert_allclose(found.ate[0, :4], by_hand[:4], atol=by_hand[1] * ("cluster" in remedy) + 1e-9)
    assert found.ate[0, 1] == pytest.approx(by_hand[1], rel=0.25)


@pytest.mark.parametrize(
    ("kind", "choice"),
    [("row_number", {"given": "id"}), ("codes_as_numbers", {"kinds": {"store": "continuous"}})],
)
def test_the_users_own_choice_is_not_overruled(kind, choice):
    assert kind in kinds_of(distcde.estimate_ate(CASES[kind][0], "y", "d", folds=2, **choice))


def test_a_time_that_confounds_is_not_taken_for_a_row_number():
    trend = np.linspace(-1.5, 1.5, N)
    study = distcde.estimate_ate(table(0, trend, day=np.arange(N)), "y", "d", folds=2)
    assert study.in_propensity.sel(covariate="day") == 1
    assert abs(study.ate[0, 0] - 1) < 3 * study.ate[0, 1]


def test_rows_numbered_in_the_very_order_of_the_outcome_are_not_refused():
    frame = table().sort_values("y").assign(id=np.arange(N))
    study = distcde.estimate_ate(frame, "y", "d", folds=2)
    assert study.covariate.values.tolist() == ["x"]


def test_a_quantity_that_names_the_clusters_is_still_adjusted_for():
    treated = np.random.default_rng(3).random(60) < expit(2 * LEVELS[np.unique(STORE, return_index=True)[1]])
    frame = table(wealth=LEVELS).assign(d=1 * treated[STORE])
    frame["y"] = frame.d + 3 * LEVELS + np.random.default_rng(4).normal(size=60)[STORE] + frame.x
    study = distcde.estimate_ate(frame, "y", "d")
    assert study.cde.diagnostics["counts"]["clusters"] == 60
    assert study.unadjusted[0, 0] > 3
    assert abs(study.ate[0, 0] - 1) < min(2.5 * study.ate[0, 1], 1)


@pytest.mark.parametrize("cluster", [STORE, pd.Series(STORE, name="shop")])
def test_clusters_from_outside_the_table_are_adjusted_for_too(cluster):
    study = distcde.estimate_ate(table(0, LEVELS), "y", "d", cluster=cluster, covariates="x", folds=2)
    assert len(study.cde.diagnostics["fixed_effects"]) == 1


def test_an_amendment_that_leaves_no_estimate_says_both():
    frame = TOGETHER.assign(store=STORE % 8, d=1 * (STORE % 8 == 0), y=lambda f: f.x + STORE % 8 % 3 * 2.0)
    with pytest.raises(distcde.InputError, match=r"taken as clusters.*But then: .* only 1 cluster"):
        distcde.estimate_ate(frame.assign(store=(frame.store + 3) % 8), "y", "d", folds=2)


@pytest.mark.slow
def test_workers_amend_a_call_on_a_file_alike(client, tmp_path):
    TOGETHER.to_parquet(tmp_path / "stores.parquet")
    found = distcde.estimate_ate(tmp_path / "stores.parquet", "y", "d", folds=2)
    with dask.config.set(scheduler="synchronous"):
        np.testing.assert_allclose(
            found.ate, distcde.estimate_ate(TOGETHER, "y", "d", folds=2).ate, atol=1e-6
        )
    assert "corrected" in kinds_of(found)


def test_a_missing_code_is_refused_until_the_user_says_what_it_is():
    frame = CASES["missing_code"][0]
    for codes in (None, [999], {"x": [-99]}):
        with pytest.raises(distcde.InputError, match=r"'y' holds -99.*missing_codes=\{'y': \[\]\}"):
            distcde.estimate_ate(frame, "y", "d", folds=2, missing_codes=codes)
    for codes in ({"y": []}, []):
        study = distcde.estimate_ate(frame, "y", "d", folds=2, missing_codes=codes)
        assert study.observed.min() == -99
        assert "missing_code" not in kinds_of(study)


@pytest.mark.parametrize("arms", [{"d": lambda f: 2 * f.a + f.b}, {"d": lambda f: f.a * f.b}])
def test_columns_that_together_give_away_the_arm_are_refused(arms):
    frame = table(a=STORE % 2, b=STORE // 2 % 2).assign(**arms)
    with pytest.raises(
        distcde.InputError, match=r"Together, the values of '[ab]', '[ab]' give away .* every row"
    ):
        distcde.estimate_ate(frame, "y", "d", control=0, folds=2)


def test_a_cut_off_is_named_as_a_design_and_not_as_a_column_to_drop():
    with pytest.raises(distcde.InputError, match="regression discontinuity") as error:
        distcde.estimate_ate(table().assign(d=lambda f: 1 * (f.x > 0.3)), "y", "d", folds=2)
    assert "exclude" not in str(error.value)


def test_the_harm_of_imputing_is_told_of_a_doses_slope():
    frame = table().assign(d=lambda f: f.x + np.random.default_rng(3).normal(size=N))
    frame = frame.assign(y=frame.y + frame.d + 2 * frame.x, x=frame.x.mask(frame.index % 4 == 0))
    diagnostics = distcde.estimate_dose_response(frame, "y", "d", missing="impute").cde.diagnostics
    message = diagnostics["warnings"][diagnostics["warning_kinds"].index("imputed_confounder")]
    assert "without them the slope would be" in message


def panel():
    rng, (state, year) = np.random.default_rng(0), np.divmod(np.arange(1200), 20)
    d, drift = 1 * (year >= rng.integers(4, 16, 60)[state]), rng.normal(size=(60, 20)).cumsum(axis=1).ravel()
    return pd.DataFrame({"state": state.astype(str).astype(object) + "s", "d": d, "y": d + drift})


@pytest.mark.parametrize(
    ("frame", "options", "advice"),
    [
        (panel(), {"given": "state"}, "levels of 'state'"),
        (TOGETHER.sort_values("store"), {"exclude": "store"}, "runs of neighbouring rows"),
        (
            TOGETHER.assign(store=STORE % 8, y=lambda f: f.y / 3 + STORE % 8 % 3 * 2.0),
            {},
            "a value of 'store'",
        ),
    ],
)
def test_dependent_rows_are_seen_in_other_ways_too(frame, options, advice):
    diagnostics = distcde.estimate_ate(frame, "y", "d", **options).cde.diagnostics
    assert diagnostics["warning_kinds"].count("corrected") == 1
    assert advice in diagnostics["warnings"][diagnostics["warning_kinds"].index("corrected")]
    assert diagnostics["counts"]["clusters"] <= 60


@pytest.mark.parametrize(
    ("frame", "options", "kinds"),
    [
        (table().sort_values("d"), {}, []),
        (table(k=1 + np.arange(N) % 3), {"frequencies": "k"}, []),
        (
            table(region=STORE % 12).assign(
                y=lambda f: (2 * LEVELS[f.region] + f.y / 9).round(), x=lambda f: (9 * f.x).round()
            ),
            {"kinds": {"region": "unordered"}},
            [],
        ),
        (
            table().assign(
                x=lambda f: (65 + 9 * f.x).round(),
                d=lambda f: 1 * ((f.x > 64) ^ (f.index % 14 == 0) & (abs(f.x - 65) < 9)),
            ),
            {},
            ["near_copy", "overlap"],
        ),
    ],
    ids=["sorted by arm", "frequencies", "a factor decides a coarse outcome", "a threshold"],
)
def test_what_only_looks_like_dependent_rows_is_not_called_so(frame, options, kinds):
    assert set(distcde.estimate_ate(frame, "y", "d", **options).cde.diagnostics["warning_kinds"]) <= set(
        kinds
    )


def kinds_of(study):
    return study.cde.diagnostics["warning_kinds"]


def test_copies_are_seen_among_coarse_covariates_and_when_few(quick):
    coarse = table().assign(x=lambda f: f.x.round())
    assert kinds_of(quick(coarse)) == []
    assert kinds_of(quick(pd.concat([coarse, coarse[:200]]))) == ["repeated_rows"]
    assert kinds_of(quick(pd.concat([table(), table()[:80]]))) == ["repeated_rows"]


def test_copies_count_only_if_they_lie_in_different_clusters(quick):
    twice = pd.concat([table(), table()], ignore_index=True)
    assert kinds_of(quick(twice.assign(c=twice.index % N), cluster="c")) == []
    assert kinds_of(quick(twice.assign(c=twice.index // 2), cluster="c"))[0] == "repeated_rows"


def test_a_large_effect_on_a_rounded_outcome_makes_no_copies(quick):
    frame = table().assign(x=lambda f: (9 * f.x).round(), y=lambda f: (f.y / 2 + 4 * f.d + f.x / 3).round())
    assert kinds_of(quick(frame)) == []


@pytest.mark.parametrize("order", [["x"], ["store", "y"], ["store", "d"], ["y", "d"]])
def test_sorting_makes_no_clusters(order, quick):
    frame = table(store=STORE % 8).assign(y=lambda f: 1 * (f.y > 0.5))
    assert kinds_of(quick(frame.sort_values(order))) == []


def test_a_declared_factor_whose_levels_no_rows_share_is_refused():
    with pytest.raises(distcde.InputError, match="'x' is declared unordered, but has 800 levels"):
        distcde.estimate_ate(table(), "y", "d", kinds={"x": "unordered"})


def test_a_confounder_that_was_set_aside_is_named(quick):
    firm = np.arange(6600) // 6
    rng = np.random.default_rng(0)
    risk = rng.normal(size=1100)[firm]
    d = 1 * (rng.random(6600) < expit(risk))
    study = quick(
        pd.DataFrame(
            {"x": rng.normal(size=6600), "d": d, "y": d + risk, "firm": firm.astype(str).astype(object) + "f"}
        )
    )
    assert study.cde.diagnostics["warnings"][0].startswith("The models did not adjust for 'firm'")
    assert "debias=True" in study.cde.diagnostics["warnings"][0]


@pytest.mark.parametrize("seed", range(4))
def test_coarse_and_heaped_columns_are_not_odd(seed):
    rng = np.random.default_rng(seed)
    age, visits = rng.integers(18, 100, N), rng.poisson(6, N)
    spending = np.minimum(rng.lognormal(6, 1, N).round(), 999) * (rng.random(N) < 0.6)
    d = 1 * (rng.random(N) < expit((age - 60) / 30))
    frame = pd.DataFrame(
        {"age": age, "square": age**2, "visits": visits, "spending": spending, "store": STORE, "d": d}
    )
    frame = frame.assign(ill=rng.random(N) < expit((age - 60) / 10), hours=rng.poisson(age / 20) * 10)
    assert distcde.estimate_ate(frame, ["ill", "hours"], "d", folds=3).cde.diagnostics["warnings"] == []


@pytest.mark.parametrize("times", [1, 2, 3])
def test_copies_are_seen_among_rows_so_coarse_that_many_coincide(quick, times):
    rng = np.random.default_rng(0)
    a, b, d = rng.integers(0, 3, 600), rng.integers(0, 3, 600), rng.integers(0, 2, 600)
    frame = pd.DataFrame({"a": a, "b": b, "d": d, "y": (3 * d + a + rng.normal(size=600)).round(1)})
    kinds = quick(pd.concat([frame] * times, ignore_index=True)).cde.diagnostics["warning_kinds"]
    assert ("repeated_rows" in kinds) == (times > 1)


def test_a_missing_code_in_a_dose_is_refused():
    frame = table().assign(d=lambda f: (40 + 9 * f.x).round().mask(GAPS, -99), x=STORE % 2)
    with pytest.raises(distcde.InputError, match="'d' holds -99"):
        distcde.estimate_dose_response(frame, "y", "d", folds=2)


def test_codes_are_named_in_runs_and_one_that_a_list_leaves_out_still_warns():
    scale = np.where(GAPS, 8 + STORE % 2, 1 + STORE % 5)
    with pytest.raises(distcde.InputError, match=r"missing_codes=\{'y': \[8, 9\]\}"):
        distcde.estimate_ate(table().assign(y=scale), "y", "d", folds=2)
    frame = table().assign(y=lambda f: f.y.mask(GAPS, -98 - STORE % 2))
    study = distcde.estimate_ate(frame, "y", "d", folds=2, missing="drop", missing_codes={"y*": [-99]})
    assert "holds -98" in study.cde.diagnostics["warnings"][0]


@pytest.mark.parametrize(
    "values",
    [
        np.tile([92, 95, 99], 99),
        np.tile([12, 25, 31, 88], 99),
        np.r_[-1, -1, 0, 0, 0, 1, 1, 1, np.arange(70)],
    ],
    ids=["three years", "four weights", "a count that thins out"],
)
def test_ordinary_values_are_no_codes(values):
    assert missing_codes(1.0 * values) == []


def test_clusters_that_one_outcome_shows_hold_for_the_rows_of_the_others():
    frame = TOGETHER.assign(few=TOGETHER.y.where(np.arange(N) % 3 == 0))
    found, declared = (
        distcde.estimate_ate(frame, ["few", "y"], "d", folds=2, missing="drop", **more)
        for more in ({}, {"cluster": "store"})
    )
    assert len(np.unique(found.cluster.sel(outcome="y"))) == 60
    assert found.ate[1, 1] > 0.9 * declared.ate[1, 1]


def test_groups_that_were_treated_whole_are_clusters_though_their_outcomes_are_not_alike():
    frame = table(school=STORE % 30, size=LEVELS[STORE % 30]).assign(
        d=lambda f: 1 * (LEVELS[f.school + 30] > 0)
    )
    study = distcde.estimate_ate(frame, "y", "d", folds=2)
    assert study.cde.diagnostics["counts"]["clusters"] == 30


def test_a_table_sorted_by_arm_and_outcome_is_not_made_a_series():
    frame = table(region=STORE % 8).sort_values(["region", "d", "y"])
    assert distcde.estimate_ate(frame, "y", "d", folds=2).cde.diagnostics["counts"]["clusters"] is None


def test_pairs_get_no_fixed_effects_unasked_since_feedback_would_bias_them():
    rng = np.random.default_rng(0)
    y = rng.normal(size=(700, 2))
    d = rng.random((700, 2)) < expit(np.c_[np.zeros(700), -2 * y[:, 0]])
    frame = pd.DataFrame({"mother": np.arange(1400) // 2, "d": 1 * d.ravel(), "y": y.ravel()})
    study = distcde.estimate_ate(frame, "y", "d", cluster="mother", folds=2)
    assert abs(study.ate[0, 0]) < 2 * study.ate[0, 1]
    assert "Only you can know" in study.cde.diagnostics["warnings"][0]
