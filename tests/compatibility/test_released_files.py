"""What a release stored still opens whole. Each file under saved/ was written once."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import distcde
from distcde.results.variables import FORMAT_VERSION

SAVED = Path(__file__).parent / "saved"
RELABELLED = {
    "confounder": "both",
    "possible instrument": "treatment only",
    "outcome predictor": "outcome only",
    "irrelevant": "neither",
    "set aside": "set aside",
}
pytestmark = pytest.mark.filterwarnings("error::distcde.DistcdeWarning")


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    copy = shutil.copytree(SAVED / "format1", tmp_path_factory.mktemp("saved") / "format1")
    shutil.unpack_archive(copy / "stores.zip", copy)
    return copy


@pytest.fixture(scope="module")
def answers(folder):
    return json.loads((folder / "answers.json").read_text("utf-8"))


@pytest.mark.parametrize("version", range(1, 4))
def test_fits_of_every_format_version_still_open_and_answer(version):
    folder = SAVED / f"format{version}"
    expected = pd.read_csv(folder / "predictions.csv")
    results = {
        path.stem: distcde.load(path) for path in folder.glob("*.nc") if path.stem in ("fit", "screen")
    }
    np.testing.assert_allclose(results["fit"].cde.logpdf(expected), expected.logpdf, rtol=1e-6)
    for result in results.values():
        assert result.format_version == version
        assert "dose" in str(result.cde.summary())


def assert_holds_table(results, path):
    """Every cell that the release printed is there in its column, in order. Rows may have been added."""
    stored = pd.read_csv(path, index_col=0, dtype=str, keep_default_na=False)
    found = distcde.effects_table(results, digits=3, format="frame")
    assert found.columns.tolist() == stored.columns.tolist()
    for heading, cells in stored.items():
        remaining = iter(found[heading])
        assert all(cell in remaining for cell in cells if cell), heading


def test_every_format_version_has_its_files():
    assert {path.name for path in SAVED.iterdir()} == {f"format{at + 1}" for at in range(FORMAT_VERSION)}


def test_effects_of_the_fourth_format_give_the_table_and_answers_that_they_did(tmp_path):
    shutil.unpack_archive(SAVED / "format4" / "results.zip", tmp_path)
    results = {path.stem: distcde.load(path) for path in sorted(tmp_path.glob("*.nc"))}
    assert {each.result for each in results.values()} == {
        "study",
        "arms",
        "qte",
        "dose",
        "cate",
        "late",
        "did",
    }
    assert all("dose" in str(each.cde.summary()) for each in results.values())
    assert_holds_table(results, SAVED / "format4" / "table.csv")
    expected = pd.read_csv(SAVED / "format4" / "effects.csv")
    found = results["cate"].cde.effect(expected)[:, 0, :2]
    np.testing.assert_allclose(found, expected[["estimate", "std_error"]], rtol=1e-6)


def test_a_stored_shape_gives_the_means_and_intervals_that_it_did():
    expected, cde = (
        pd.read_csv(SAVED / "format3" / "predictions.csv"),
        distcde.load(SAVED / "format3" / "fit.nc").cde,
    )
    new = expected.assign(dose=expected.far_dose)
    with pytest.warns(distcde.DistcdeWarning, match="outside the training range"):
        found = np.c_[cde.mean(new), cde.interval(new)]
    np.testing.assert_allclose(found, expected[["mean", "low", "high"]], rtol=1e-5)


def test_a_fit_of_the_first_format_has_calibrated_intervals(folder):
    fit = distcde.load(folder / "fit.nc")
    rows = pd.read_csv(folder / "predictions.csv")
    np.testing.assert_allclose(
        fit.cde.interval(rows, 0.8), fit.cde.quantile(rows, [0.1, 0.9]), atol=0.3 * fit.response.std().item()
    )


def test_a_stored_study_still_adds_up(folder):
    study = distcde.load(folder / "study.nc")
    estimate = (study.score * study.weight).sum("obs") / study.weight.sum()
    np.testing.assert_allclose(estimate, study.ate.sel(statistic="estimate"))
    assert len(study.cde.balance()) > 0
    assert "ATE" in distcde.effects_table(study, format="frame").index
    assert "dose" in str(study.cde.summary())


@pytest.mark.parametrize(
    "name", ["fit.nc", "study.nc", "screen.nc", "levels.nc", "survey.zarr", "density.zarr"]
)
def test_nothing_that_was_stored_is_lost(folder, name, tmp_path):
    options = {"engine": "zarr", "consolidated": False} if name.endswith("zarr") else {"engine": "h5netcdf"}
    stored, loaded = xr.load_dataset(folder / name, **options), distcde.load(folder / name)
    for key, variable in stored.variables.items():
        expected = np.vectorize(RELABELLED.get)(variable.values) if key == "role" else variable.values
        np.testing.assert_equal(loaded[key].values.tolist(), expected.tolist())
    assert json.loads(stored.attrs["settings"]).items() <= loaded.cde.settings.items()
    assert "<img" in loaded.cde.report(tmp_path / "page.html").read_text("utf-8")


def test_stored_fits_predict_as_they_did(folder, answers):
    rows = pd.read_csv(folder / "table.csv").head(5)
    density, levels = (distcde.load(folder / name).cde for name in ("density.zarr", "levels.nc"))
    np.testing.assert_allclose(density.quantile(rows, [0.1, 0.9]), answers["quantile"], rtol=1e-6)
    np.testing.assert_allclose(levels.probability(rows), answers["probability"], rtol=1e-6)


def test_a_stored_study_gives_the_bounds_and_balance_that_it_did(folder, answers):
    study = distcde.load(folder / "survey.zarr").cde
    np.testing.assert_allclose(study.sensitivity().to_dataarray()[:7], answers["sensitivity"], rtol=1e-6)
    np.testing.assert_allclose(study.balance(folder / "table.csv").smd_after, answers["smd_after"], rtol=1e-6)


def test_a_converted_store_is_still_its_table(folder, answers):
    options = {"method": "paper", "missing": "impute", "exclude": "site"}
    with pytest.warns(distcde.DistcdeWarning, match="Imputed"):
        stored, direct = (
            distcde.screen(folder / name, "y", **options) for name in ("table.zarr", "table.csv")
        )
    xr.testing.assert_allclose(stored, direct)
    np.testing.assert_allclose(stored.rho, answers["rho"], atol=1e-6)


def test_outcomes_with_rows_of_their_own_give_the_table_and_bounds_that_they_did():
    study = distcde.load(SAVED / "format5" / "study.nc")
    assert_holds_table(study, SAVED / "format5" / "table.csv")
    bounds = pd.read_csv(SAVED / "format5" / "bounds.csv")
    np.testing.assert_allclose(study.cde.sensitivity().robustness_value, bounds.robustness_value, rtol=1e-6)
    assert "order has 64; clicks has 80" in " ".join(str(study.cde.summary()).split())


def test_groups_of_the_sixth_format_give_the_table_and_roles_that_they_did():
    found = distcde.load(SAVED / "format6" / "late.nc")
    assert_holds_table(found, SAVED / "format6" / "table.csv")
    assert found.role.sel(outcome="y").values.tolist() == ["both", "neither", "outcome only"]


def test_a_censored_fit_gives_the_survival_that_it_did():
    rows = pd.read_csv(SAVED / "format7" / "predictions.csv")
    found = distcde.load(SAVED / "format7" / "fit.nc").cde.survival(rows, [0.2, 1.0])
    np.testing.assert_allclose(found, rows[["early", "late"]], rtol=1e-6)


def test_survival_instruments_and_cross_sections_give_the_table_that_they_did(tmp_path):
    shutil.unpack_archive(SAVED / "format7" / "effects.zip", tmp_path)
    results = {path.stem: distcde.load(path) for path in sorted(tmp_path.glob("*.nc"))}
    assert [each.result for each in results.values()] == ["did", "iv", "survival"]
    assert all("dose" in str(each.cde.summary()) for each in results.values())
    assert_holds_table(results, SAVED / "format7" / "table.csv")


def test_rows_effects_classes_tilts_and_joint_fits_give_the_answers_that_they_did(tmp_path):
    shutil.unpack_archive(SAVED / "format8" / "results.zip", tmp_path)
    rows = pd.read_csv(SAVED / "format8" / "predictions.csv")
    results = {path.stem: distcde.load(path) for path in tmp_path.glob("*.nc")}
    assert {each.format_version for each in results.values()} == {8}
    effects = results["cate"].cde.effect(rows)[:, 0, :2]
    np.testing.assert_allclose(effects, rows[["effect", "effect_error"]], rtol=1e-6)
    for name, y in {"classes": [*"abcabc"], "tilt": 0.5, "copula": 0, "chains": 0}.items():
        np.testing.assert_allclose(results[name].cde.logpdf(rows.assign(y=y)), rows[name], rtol=1e-5)


def test_earlier_roles_are_relabelled_once_and_for_good(tmp_path):
    study = distcde.load(SAVED / "format5" / "study.nc")
    assert study.role.values.ravel().tolist() == ["outcome only"] * 2
    assert set(study.role.values.ravel()) <= set(RELABELLED.values())
    distcde.save(study, tmp_path / "again.nc")
    xr.testing.assert_identical(distcde.load(tmp_path / "again.nc"), study)
    assert study.format_version == 6


def test_a_store_of_joined_genotypes_keeps_its_loci_labels_and_values(tmp_path):
    shutil.unpack_archive(SAVED / "format5" / "store.zip", tmp_path)
    rows = pd.read_csv(SAVED / "format5" / "store.csv", index_col="iid")
    stored = distcde.screen(tmp_path / "study.zarr", rows.height[::-1], method="paper")
    assert stored.chromosome.values.tolist() == ["1", "1", "X", ""]
    np.testing.assert_allclose(stored.rho, distcde.screen(rows, "height", method="paper").rho, atol=1e-6)
