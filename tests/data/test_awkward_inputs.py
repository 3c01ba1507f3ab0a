"""Inputs that break tools like this one, through the public functions."""

import subprocess
import sys
from decimal import Decimal

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import distcde
from distcde import DistcdeWarning, InputError
from tests.data.reading import contents, mixed_frame, sample_of

N = 100
FRAME = mixed_frame(N)
CODES = np.random.default_rng(5).integers(0, 3, N)


def screen(data, response="y", **options):
    return distcde.screen(data, response, **{"method": "paper", **options})


def fit(data, response="y", **options):
    return distcde.fit_density(data, response, **{"method": "paper", **options})


def by_name(result, variable):
    return result[variable].to_series().to_dict()


def with_cell(column, value, row=41):
    frame = FRAME.astype({column: object})
    frame.loc[row, column] = value
    return frame


@pytest.mark.parametrize("method", ["paper", "auto"])
def test_a_covariate_of_mostly_zeros_gets_a_positive_bandwidth(method):
    frame = FRAME.assign(amount=np.where(np.arange(N) < 85, 0, FRAME.income))
    result = fit(frame, given="amount", method=method)
    assert 0 < result.bandwidth.sel(regressor="amount") < np.inf
    assert np.isfinite(result.cde.logpdf(frame)).all()


def test_constant_empty_and_identifying_columns_are_set_aside():
    with pytest.warns(DistcdeWarning, match="identifiers.*'id'"):
        result = screen(FRAME.assign(one=1, none=np.nan, blank=None, id=[f"p{row}" for row in range(N)]))
    aside = {"one": "constant", "none": "empty", "blank": "empty", "id": "identifier"}
    assert by_name(result, "status") == dict.fromkeys(FRAME.columns[1:], "ok") | aside
    assert result.rho.sel(covariate=list(aside)).isnull().all()


def test_a_column_that_is_constant_inside_a_fold_does_no_harm():
    frame = FRAME.assign(d=[0, 1] * 50, rare=np.arange(N) == 7)
    study = distcde.estimate_ate(frame, "y", "d", covariates=["x", "rare"], method="paper", folds=2)
    assert np.isfinite(study.ate).all()


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (FRAME.assign(y=3.0), {}, "'y'.* constant.* 100 rows"),
        (FRAME.head(5), {}, "'y' has only 5 rows"),
        (with_cell("income", "refused"), {}, "'income' holds numbers, but data row 42 has 'refused'"),
        (FRAME.assign(dose=FRAME.income.where(CODES == 0, "<LOD")), {}, "'dose' holds numbers.*'<LOD'"),
        (FRAME.assign(paid=["$5", "€7.5"] * 50), {}, "'paid'"),
        (FRAME.assign(day=["01/02/2024", "03/04/2024"] * 50), {}, "'day'.*day cannot be told"),
        (FRAME.rename(columns={"kids": "x"}), {}, "Duplicate column names: 'x'"),
        (FRAME, {"given": "incme"}, "Did you mean 'income'"),
        (FRAME, {"exclude": "gene_*"}, "No column matches"),
        (FRAME, {"given": "y"}, "'y' has two roles"),
        (FRAME, {"given": "x", "covariates": ["x"]}, "'x' has two roles"),
        (FRAME, {"kinds": {"région": "continuous"}}, "'région' is declared continuous"),
        (FRAME, {"kinds": {"x": "unordered"}}, "'x' is declared unordered.* levels"),
        (FRAME, {"pool": 1000}, "`pool` is 1000"),
        (FRAME.y, {}, "not a table"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_input_is_refused_with_the_column_and_the_cause(data, options, message):
    with pytest.raises(InputError, match=message):
        fit(data, **options)


@pytest.mark.parametrize("gap", [np.nan, pd.NA, None, np.inf, ".", "NA", "n/a", "#N/A"], ids=repr)
@pytest.mark.parametrize("column", ["y", "income"])
def test_gaps_and_their_markers_are_refused_by_default(column, gap):
    with pytest.raises(InputError, match=rf"1 of 100 rows .*'{column}' \(1\).*missing=\"drop\""):
        screen(with_cell(column, gap))


def test_a_gap_in_the_treatment_is_refused():
    with pytest.raises(InputError, match=r"'d' \(1\).*missing=\"drop\""):
        distcde.estimate_ate(FRAME.assign(d=pd.array([0, 1] * 49 + [1, None])), "y", "d")


def test_dropping_equals_the_complete_rows_and_is_recorded():
    with pytest.warns(DistcdeWarning, match="Dropped 1 of 100 rows"):
        result = screen(with_cell("income", np.nan), missing="drop")
    xr.testing.assert_equal(result.rho, screen(FRAME.drop(41)).rho)
    assert result.cde.diagnostics["input"]["dropped_for"] == {"income": 1}


def test_imputing_keeps_the_gaps_visible_and_is_recorded():
    gaps = FRAME.x > 0.3
    frame = FRAME.assign(income=FRAME.income.mask(gaps)).drop(columns="x")
    with pytest.warns(DistcdeWarning, match="Imputed"):
        result = fit(frame, missing="impute")
    assert "income (missing)" in result.cde.selected
    assert result.cde.diagnostics["input"]["imputed"] == {"income": gaps.sum()}
    filled = contents(frame, missing="impute")["income"][1]
    assert filled == pytest.approx(frame.income.fillna(frame.income.median()).tolist())


def test_the_codes_of_an_unordered_column_do_not_matter():
    first, *others = (
        fit(FRAME.assign(g=np.array(codes)[CODES], y=FRAME.y + 3 * (CODES == 1)), kinds={"g": "unordered"})
        for codes in ([0, 1, 2], [9000, 10, 500], ["c", "a", "b"])
    )
    assert "g" in first.cde.selected
    for other in others:
        xr.testing.assert_equal(
            other[["rho", "bandwidth", "cv", "density"]], first[["rho", "bandwidth", "cv", "density"]]
        )


def test_every_type_of_column_works_under_its_own_name():
    words, days = pd.Series(np.array(["a", "b", "c"])[CODES]), FRAME.x.rank()
    typed = {
        "unordered": [words.astype(object), words.astype("category"), words.astype("string[pyarrow]")],
        "ordered": [CODES, CODES.astype("int8"), pd.array(CODES, "Int64"), pd.array(CODES, "int32[pyarrow]")],
        "continuous": [
            days,
            days.astype("float32"),
            pd.to_datetime(days, unit="D"),
            pd.to_timedelta(days, "h"),
        ],
    }
    typed["ordered"].append(pd.Categorical(words, ordered=True))
    columns = [(kind, column) for kind, group in typed.items() for column in group]
    frame = pd.DataFrame({99: FRAME.y, 50: CODES > 0, **dict(enumerate(column for _, column in columns))})
    result = screen(frame, 99)
    assert by_name(result, "kind") == {50: "unordered", **dict(enumerate(kind for kind, _ in columns))}
    assert (result.rho.to_series().drop(50).groupby([kind for kind, _ in columns]).nunique() == 1).all()


def test_sorted_rows_with_an_odd_index_keep_their_labels():
    frame = FRAME.assign(d=np.arange(N) >= 50, y=FRAME.y + 5 * (np.arange(N) >= 50))
    frame.index = np.arange(N) // 2 * 7
    study = distcde.estimate_ate(frame, "y", "d", covariates="x", method="paper", folds=2)
    assert study.obs_label.values.tolist() == frame.index.tolist()
    assert abs(study.ate.sel(outcome="y", statistic="estimate") - 5) < 0.6


@pytest.mark.parametrize("method", ["paper", "auto"])
def test_shifts_change_nothing_and_densities_rescale(method):
    moved = FRAME.assign(x=2e6 + 20 * FRAME.x, y=1000 * FRAME.y)
    before, after = fit(FRAME, method=method), fit(moved, method=method)
    assert before.cde.selected == after.cde.selected
    np.testing.assert_allclose(after.rho, before.rho, atol=1e-5)
    np.testing.assert_allclose(1000 * after.cde.pdf(moved), before.cde.pdf(FRAME), rtol=1e-3)


@pytest.fixture(scope="module")
def regional():
    return fit(FRAME, given=["région", "x"], covariates="kids")


def test_new_rows_are_matched_by_name_and_label(regional):
    rows = np.flatnonzero(FRAME["région"] != FRAME["région"][0])[::-1]
    new = FRAME.iloc[rows, ::-1].assign(extra="?")
    new["région"] = pd.Categorical(new["région"], sorted(set(new["région"]), reverse=True))
    np.testing.assert_allclose(regional.cde.pdf(new), regional.cde.pdf(FRAME)[rows], rtol=1e-6)
    with pytest.raises(InputError, match="lack 'x'"):
        regional.cde.pdf(new.drop(columns="x"))


@pytest.mark.parametrize(("column", "value"), [("région", "Corse"), ("x", 60.0)])
def test_a_new_row_outside_the_data_gets_a_value_and_a_warning(regional, column, value):
    with pytest.warns(DistcdeWarning, match=f"'{column}'"):
        assert np.isfinite(regional.cde.logpdf(FRAME.head(1).assign(**{column: value}))).all()


def test_read_only_arrays_work_and_no_input_is_changed():
    numbers = np.vstack([FRAME.y, FRAME.x, CODES + 10, np.where(CODES == 0, np.nan, FRAME.income)])
    original = numbers.copy()
    for writeable in (True, False):
        numbers.flags.writeable = writeable
        with pytest.warns(DistcdeWarning, match="Imputed"):
            assert 1 in fit(numbers.T, 0, kinds={2: "unordered"}, missing="impute").cde.selected
        np.testing.assert_array_equal(numbers, original)


@pytest.mark.parametrize("name", ["fit.nc", "fit.zarr"])
def test_odd_names_survive_saving(tmp_path, name):
    frame = FRAME.set_axis(["net worth", "a/b", "=SUM(A1)", "<script>", "région"], axis=1)
    result = fit(frame, "net worth", given=["=SUM(A1)", "<script>"])
    distcde.save(result, tmp_path / name)
    loaded = distcde.load(tmp_path / name)
    assert loaded.covariate.values.tolist() == ["a/b", "région"]
    np.testing.assert_array_equal(loaded.cde.pdf(frame), result.cde.pdf(frame))
    assert "<script>" not in loaded.cde.summary()._repr_html_()


@pytest.mark.parametrize("name", ["fit.nc", "fit.zarr"])
def test_an_empty_selection_is_the_marginal_density(tmp_path, name):
    result = fit(FRAME.drop(columns="x"), method="auto")
    distcde.save(result, tmp_path / name)
    loaded = distcde.load(tmp_path / name)
    assert loaded.cde.selected == []
    xr.testing.assert_identical(loaded, result)
    assert np.ptp(loaded.cde.pdf(FRAME, 0.0).values) == 0


@pytest.mark.slow
def test_a_script_needs_no_main_guard(tmp_path):
    FRAME.to_csv(tmp_path / "data.csv", index=False)
    script = "import distcde\nprint(distcde.screen('data.csv', 'y', method='paper').rho.idxmax().item())"
    (tmp_path / "script.py").write_text(script)
    done = subprocess.run([sys.executable, "script.py"], cwd=tmp_path, capture_output=True, text=True)
    assert done.stdout == "x\n", done.stderr


def test_a_series_from_elsewhere_is_aligned_by_label_or_refused():
    elsewhere = FRAME.y.sample(frac=1, random_state=0)
    assert contents(FRAME.drop(columns="y"), elsewhere) == contents(FRAME)
    with pytest.raises(InputError, match="lacks 1 of the data's 100 row labels"):
        screen(FRAME.drop(columns="y"), elsewhere[1:])


def test_mappings_and_datasets_are_tables():
    expected = contents(FRAME)
    assert contents(FRAME.to_dict("list")) == contents(xr.Dataset.from_dataframe(FRAME)) == expected
    with pytest.raises(InputError, match="same number of rows"):
        screen({"y": np.arange(20.0), "x": np.arange(21.0)})


def test_a_dask_frame_whose_rows_move_between_reads_is_refused():
    shuffled = dd.from_pandas(FRAME, npartitions=2).map_partitions(lambda part: part.sample(frac=1))
    with pytest.raises(InputError, match="another row order"):
        sample_of(shuffled)


@pytest.mark.parametrize("hold", [np.ma.asarray, lambda array: da.from_array(array, 30, asarray=False)])
@pytest.mark.parametrize("values", [CODES, CODES / 7, 10**18 + CODES], ids=["whole", "float", "long"])
def test_masked_values_are_missing_and_the_rest_stay_apart(hold, values):
    gaps = np.arange(N) % 70 == 0
    masked = hold(np.ma.array(np.where(gaps, -99, values), mask=gaps))
    found = contents({"y": FRAME.y.values, "x": masked}, missing="drop")
    assert found == contents({"y": FRAME.y.values[~gaps], "x": values[~gaps]})


@pytest.mark.parametrize("sign", [1, -1])
def test_long_ids_stay_apart_as_decimals_and_as_text(sign, tmp_path):
    frame = FRAME[["y"]].assign(firm=sign * (10**18 + CODES))
    frame.to_csv(tmp_path / "t.csv", index=False)
    frame.assign(firm=[Decimal(each) for each in frame.firm]).to_parquet(tmp_path / "t.parquet", index=False)
    for name in ("t.csv", "t.parquet"):
        assert contents(tmp_path / name)["firm"] == ("unordered", list(map(str, frame.firm)))
