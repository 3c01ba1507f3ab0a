"""Each oddity is named first, with an option that really mends it; and ordinary tables raise no alarm."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import distcde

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
    before = distcde.estimate_ate(frame, "y", "d", **options)
    assert before.cde.diagnostics["warning_kinds"][0] == kind
    assert advice in before.cde.diagnostics["warnings"][0]
    assert str(before.cde.summary()).splitlines()[3].startswith("Warning.")
    after = distcde.estimate_ate(frame, "y", "d", **options | remedy)
    assert set(after.cde.diagnostics["warning_kinds"]) <= {"note"}
    assert abs(after.ate[0, 0] - 1) < 3 * after.ate[0, 1]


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
        (panel(), {"given": "state"}, "cluster='state'"),
        (TOGETHER.sort_values("store"), {"exclude": "store"}, "runs of neighbouring rows"),
        (
            TOGETHER.assign(store=STORE % 8, y=lambda f: f.y / 3 + STORE % 8 % 3 * 2.0),
            {},
            "cluster='store'",
        ),
    ],
)
def test_dependent_rows_are_seen_in_other_ways_too(frame, options, advice):
    diagnostics = distcde.estimate_ate(frame, "y", "d", **options).cde.diagnostics
    assert diagnostics["warning_kinds"][0] == "undeclared_clusters"
    assert advice in diagnostics["warnings"][0]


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
    assert study.cde.diagnostics["warnings"][0].startswith("Column 'firm' is not adjusted for")
    assert "default method and learners" in study.cde.diagnostics["warnings"][0]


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
