"""Hidden signals, and what tells a reader how far to trust a list."""

import numpy as np
import pytest

import distcde
from distcde.data.preparation import prepare
from distcde.data.sweeps import follow
from distcde.density.index import IndexFitter
from distcde.engine.runner import Runner
from distcde.selection import pair_search
from tests.selection.conftest import fit, prose, screen, table, warned


def draw(n, p, seed=0):
    rng = np.random.default_rng(seed)
    return rng.normal(size=(n, p)), rng.normal(size=n)


def test_a_strong_predictor_is_found_in_few_rows():
    x, noise = draw(25, 2000)
    assert fit(table(x, y=x[:, 5] + 0.1 * noise)).cde.selected == ["x5"]


@pytest.mark.parametrize("analysis", [screen, fit])
def test_a_sample_too_small_to_find_anything_says_so(analysis):
    x, _ = draw(12, 3000)
    result = analysis(table(x, y=np.arange(12) % 2))
    assert warned(result, "not even a perfect predictor")
    assert "too small" in prose(result)
    assert "no covariate is related" not in prose(result)
    x, noise = draw(500, 10)
    assert not warned(result := analysis(table(x, y=noise)), "too small")
    assert "under about 0.1" in prose(result)


def test_a_pair_that_matters_only_together_is_found_up_to_the_limit(monkeypatch):
    x, noise = draw(500, 40)
    frame = table(x, y=2 * ((x[:, 3] > 0) ^ (x[:, 30] > 0)) + x[:, 9] / 2 + noise)
    frame["x3"] = np.where(frame.x3 > 0, "yes", "no")
    found = fit(frame)
    assert sorted(found.cde.selected) == ["x3", "x30", "x9"]
    assert "together with x30" in found.cde.diagnostics["reasons"]["x3"]
    monkeypatch.setattr(pair_search, "MOST_PAIRED", 39)
    assert fit(frame).cde.diagnostics["pairs_searched"] is False


@pytest.mark.parametrize(
    ("columns", "response"),
    [
        (lambda rng: rng.binomial(2, 0.5, (900, 10)), lambda a, b: (a + b) % 2),
        (lambda rng: rng.choice(list("abcd"), (900, 10)), lambda a, b: a == b),
        (lambda rng: rng.normal(size=(900, 10)), lambda a, b: (abs(a) > 0.674) ^ (b > 0)),
    ],
)
def test_pairs_of_genotypes_words_and_bends_are_found(columns, response):
    x = columns(rng := np.random.default_rng(1))
    assert sorted(fit(table(x, y=response(x[:, 3], x[:, 7]) + rng.normal(size=900) / 5)).cde.selected) == [
        "x3",
        "x7",
    ]


def test_every_one_of_several_pairs_is_found():
    x, noise = draw(1000, 14)
    y = np.sign(x[:, 0:10:2] * x[:, 1:10:2]).sum(axis=1) + noise
    assert set(fit(table(x, y=y)).cde.selected) == {f"x{j}" for j in range(10)}


def test_near_copies_stand_in_only_while_the_data_cannot_tell():
    x, noise = draw(300, 12)
    frame = table(
        x, y=x[:, 0] + noise, near=x[:, 0] + x[:, 1] / 100, far=x[:, 0] + 0.9 * x[:, 2], twin=-np.exp(x[:, 0])
    )
    found = fit(frame)
    (chosen,), named = found.cde.selected, found.stands_in_for.to_series()
    assert {chosen, *named.index[named == chosen]} == {"x0", "near", "twin"}
    assert set(named) == {"", chosen}
    assert f"cannot tell {chosen} from" in prose(found)


def test_halves_select_a_cause_often_and_split_the_vote_of_near_copies():
    x, noise = draw(300, 10)
    frame = table(x, y=x[:, 0] + x[:, 1] + noise, near=x[:, 1] + x[:, 2] / 200, flat=1.0)
    shares = fit(frame, resamples=12).selection_frequency.to_series()
    assert shares["x0"] == 1
    assert shares["x1"] + shares["near"] == pytest.approx(1, abs=0.1)
    assert shares["x3":"x9"].max() < 0.3
    assert np.isnan(shares["flat"])
    with pytest.raises(distcde.InputError, match="needs 20 rows"):
        fit(frame.head(15), resamples=5)


@pytest.mark.parametrize("cut", [None, -1.0, 1.0])
def test_the_direction_is_signed_and_given_w(cut):
    x, noise = draw(600, 3)
    y = 2 * x[:, 0] - x[:, 1] + noise / 2
    frame = table(
        x[:, 1:],
        w=x[:, 0],
        y=y if cut is None else y > cut,
        masked=x[:, 1] + 3 * x[:, 0],
        word=list("abc") * 200,
    )
    direction = screen(frame, given="w").direction.to_series()
    assert max(direction["x0"], direction["masked"]) < -0.3
    assert abs(direction["x1"]) < 0.15
    assert np.isnan(direction["word"])


def test_the_summary_ranks_by_evidence_even_where_p_values_underflow():
    x, noise = draw(6000, 3)
    ranked = screen(table(x, y=noise, good=noise + x[:, 0] / 2, best=noise + x[:, 1] / 9))
    assert ranked.screen_p_value[3:].max() == 0
    ranked["rho"] = ranked.rho.copy(data=[0.9, 0.8, 0.7, 0.2, 0.1])
    assert ranked.cde.summary().to_frame().index[:2].tolist() == ["best", "good"]


@pytest.mark.slow
def test_worker_processes_agree_with_one_thread(request, tmp_path):
    x, noise = draw(240, 60)
    y = x[:, :40].sum(axis=1) / 3 + 3 * x[:, 50] * x[:, 51] + noise / 3
    frame = table(x, y=y, t=np.arange(240), weight=1 + np.arange(240) % 3, near=x[:, 50] + x[:, 0] / 99)
    frame.to_parquet(tmp_path / "whole.parquet")
    frame.assign(x4=frame.x4.mask(noise > 1)).to_parquet(tmp_path / "gaps.parquet")
    rows = {"time": "t", "weights": "weight"}

    def results():
        fitted = fit(tmp_path / "whole.parquet", resamples=2, **rows)
        screened = screen(tmp_path / "gaps.parquet", ["y", "x0"], missing="skip", **rows)
        with Runner(progress=False) as runner:
            sample = prepare(runner, tmp_path / "whole.parquet", roles={"response": "y", "given": "t"})
            slopes = follow(runner, IndexFitter(runner, sample, 0).fit())[0].slopes
        parts = (fitted.selected, fitted.selection_frequency, fitted.stands_in_for != "", fitted.cv)
        return np.concatenate(
            [np.ravel(each) for each in (*parts, screened.screen_evidence, screened.rho, slopes)]
        )

    here = results()
    request.getfixturevalue("client")
    np.testing.assert_allclose(results(), here, atol=1e-5)


def test_a_covariate_that_the_index_carries_stays_selected():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(150, 60))
    frame = table(x, y=x[:, 0] + x.sum(axis=1) / 8 + rng.normal(size=150) / 3)
    found = fit(frame, goal="predict", tune=True, adjust=False)
    assert found.predictor.values.tolist() == ["(index)"]
    assert found.selected.loc["x0"]
    assert "x0" in found.cde.selected
    assert "the index carries it" in found.cde.summary().to_frame().reason["x0"]
