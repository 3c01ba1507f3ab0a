"""Relatives and ancestries in a screen, and tables that only resemble them."""

import numpy as np
import pandas as pd
import pytest
from bed_reader import to_bed
from scipy.signal import lfilter

import distcde
from distcde.linear import kinship
from distcde.selection import relatives
from tests.selection.conftest import fit, prose, screen, table, warned

N, P = 480, 400
NULLS = slice(P // 2, P)


@pytest.fixture(autouse=True)
def few_groups(monkeypatch):
    """Each group has a set-up of its own, which would take most of the time here."""
    monkeypatch.setattr(relatives, "_MOST_GROUPS", 6)


@pytest.fixture(scope="module")
def siblings():
    """Shuffled families of twelve. Homes and the first half of the variants move y, and x0 most of all."""
    rng = np.random.default_rng(0)
    parents, family = rng.random((N // 12, 2, 2, P)) < 0.3, rng.permutation(N) // 12
    x = np.where(rng.random((N, 2, P)) < 0.5, parents[family, :, 0], parents[family, :, 1]).sum(axis=1)
    y = x[:, 0] + x[:, 1 : P // 2] @ rng.normal(size=P // 2 - 1) / 14 + rng.normal(size=N // 12)[family]
    age = rng.normal(size=N)
    return table(x, y=y + age + rng.normal(size=N) / 2, age=age)


def rejected(result):
    return (result.screen_p_value.values[..., NULLS] < 0.05).mean(axis=-1)


def test_relatives_are_seen_corrected_and_told(siblings, tmp_path):
    found, naive = (screen(siblings, given="age", relatedness=each) for each in ("auto", False))
    assert 0.015 < rejected(found) < 0.09 < 0.2 < rejected(naive)
    assert found.screen_p_value.argmin("covariate") == 0
    assert found.cde.diagnostics["relatedness"]["close_pairs"] == pytest.approx(N * 11 / 2, rel=0.1)
    assert warned(found, "relatedness=False")
    distcde.save(found, tmp_path / "screen.nc")
    assert "allow for relatives" in prose(distcde.load(tmp_path / "screen.nc"))
    np.testing.assert_array_equal(found.rho, naive.rho)
    assert "relatedness" not in screen(siblings.iloc[:, -60:], given="age", method="paper").cde.diagnostics


def test_slopes_keep_their_scale_and_their_errors_are_right(siblings):
    moved = siblings.assign(z=siblings.y + siblings.x100, case=siblings.y - siblings.age > 0.6)
    found = screen(moved, ["y", "z", "case"], given="age")
    slopes = found.coefficient.sel(covariate="x100")
    assert slopes.sel(response="z") - slopes.sel(response="y") == pytest.approx(1, abs=0.15)
    deviates = (found.coefficient / found.coefficient_std_error).values[:, NULLS]
    np.testing.assert_allclose(deviates.std(axis=1), 1, atol=0.15)
    assert "relatives for y, z and case" in prose(found)


def test_classes_gaps_and_weights_are_corrected_too(siblings):
    rng = np.random.default_rng(1)
    frame = siblings.assign(
        y=siblings.y.mask(rng.random(N) < 0.2),
        kind=pd.qcut(siblings.y - siblings.age, 3, labels=list("cab")).astype(str),
        weight=rng.uniform(1, 2, N),
    )
    frame.iloc[:20, 300:P] = np.nan
    found = screen(frame, ["y", "kind"], given="age", weights="weight", missing="skip")
    assert rejected(found).max() < 0.1


def test_a_fit_selects_no_variant_that_only_runs_in_families(siblings):
    frame = siblings.drop(columns=siblings.columns[1 : P // 2])
    assert len(fit(frame, given="age", relatedness=False, refine="none").cde.selected) > 4
    assert fit(frame, given="age").cde.selected == ["age", "x0"]


def test_ancestry_is_corrected_unless_it_is_given():
    rng = np.random.default_rng(2)
    origin = rng.integers(0, 2, N)
    frame = table(
        rng.binomial(2, rng.uniform(0.2, 0.6, (2, P))[origin]), y=origin / 1.5 + rng.normal(size=N), w=origin
    )
    assert (
        rejected(screen(frame, exclude="w"))
        < 0.1
        < 0.2
        < rejected(screen(frame, exclude="w", relatedness=False))
    )
    assert "relatedness" not in screen(frame, given="w").cde.diagnostics


@pytest.mark.parametrize("columns", ["independent", "linked", "linked and shuffled", "factors", "items"])
def test_unrelated_rows_are_left_alone_however_many_columns_matter(columns):
    rng = np.random.default_rng(3)
    x = rng.normal(size=(N, 200))
    if "linked" in columns:
        x = lfilter([0.3], [1, -0.95], x)[:, rng.permutation(200) if "shuffled" in columns else slice(None)]
    elif columns != "independent":
        x += rng.normal(size=(N, 3)) @ rng.normal(size=(3, 200)) / 2
    x = x if columns == "factors" else np.digitize(x, [0, 1])
    found = screen(table(x, y=x @ rng.normal(size=200) / 10 + rng.normal(size=N) / 2))
    assert not {"relatedness", "adopted"} & set(found.cde.diagnostics)


@pytest.mark.parametrize("columns", ["ratings", "counts"])
def test_a_factor_that_ratings_or_sparse_counts_share_is_no_ancestry(columns):
    rng = np.random.default_rng(6)
    factor = rng.normal(size=(N, 1))
    x = 1 + np.digitize(factor / 3 + rng.normal(size=(N, P)), [-0.7, 0.7])
    if columns == "counts":
        x = rng.poisson(np.exp(factor / 2 + 0.7 * rng.normal(size=P) - 2.5))
    assert "relatedness" not in screen(table(x, y=factor[:, 0] + rng.normal(size=N))).cde.diagnostics


def test_variants_that_differ_between_cases_and_controls_are_no_ancestry():
    rng, y = np.random.default_rng(5), np.arange(N) % 2
    found = screen(table(rng.binomial(2, rng.uniform(0.3, 0.5, (2, 200))[y]), y=y))
    assert "relatedness" not in found.cde.diagnostics


def test_asked_for_it_gains_power_from_what_the_other_columns_predict():
    rng = np.random.default_rng(4)
    x = rng.normal(size=(N, 30))
    frame = table(x, y=x.sum(axis=1) + rng.normal(size=N))
    asked, plain = (screen(frame, relatedness=each) for each in (True, "auto"))
    assert asked.screen_evidence.median() > 2 * plain.screen_evidence.median()
    assert asked.coefficient.mean() == pytest.approx(1, abs=0.1)
    assert not asked.cde.diagnostics["warnings"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"relatedness": "yes"}, 'must be "auto", True or False'),
        ({"relatedness": True, "method": "paper"}, "has none"),
        ({"relatedness": True, "frequencies": "x0"}, "twins"),
    ],
)
def test_what_cannot_apply_is_refused(siblings, options, message):
    with pytest.raises(distcde.InputError, match=message):
        screen(siblings, **options)


@pytest.fixture
def from_bed(siblings, tmp_path):
    path = tmp_path / "study.bed"
    to_bed(path, siblings.iloc[:, :P].to_numpy("int8", copy=True), {"chromosome": np.arange(P) % 4 + 1})
    return lambda **options: screen(path, siblings.y.to_numpy(), **options)


def test_a_file_leaves_out_chromosomes_and_need_not_be_held(from_bed, monkeypatch, tmp_path):
    held = from_bed()
    assert "own chromosome" in prose(held)
    assert held.cde.diagnostics["relatedness"]["groups"] == 4
    monkeypatch.setattr(kinship, "HELD_VALUES", 0)
    streamed = from_bed(checkpoint=tmp_path / "kept")
    np.testing.assert_allclose(streamed.screen_evidence, held.screen_evidence, atol=0.02)
    monkeypatch.setattr(relatives, "MOST_VALUES", 0)  # one group at a time
    assert np.corrcoef(from_bed().screen_evidence, held.screen_evidence)[0, 1] > 0.97


@pytest.mark.slow
def test_workers_give_the_same_answer(from_bed, monkeypatch, request):
    monkeypatch.setattr(kinship, "HELD_VALUES", 0)
    here = from_bed()
    request.getfixturevalue("client")
    np.testing.assert_allclose(from_bed().screen_evidence, here.screen_evidence, atol=0.02)
