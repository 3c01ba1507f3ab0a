import csv
import inspect
import io
import json
import shlex
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import distcde
from distcde.cli import main
from distcde.cli.messages import respell
from distcde.cli.output import write_csv
from tests.data.reading import mixed_frame

FRAME = mixed_frame(80)


def run(line, status=0):
    result = CliRunner().invoke(main, shlex.split(line), catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    FRAME.to_csv("data.csv", index=False)
    return tmp_path


@pytest.fixture
def calls(monkeypatch):
    """The arguments of each analysis, which then stops with an error instead of running."""
    seen = []

    def record(data, **options):
        seen.append(options)
        raise distcde.InputError("stopped")

    record.__name__ = "screen"
    for function in ("api.screen.screen", "api.fit_density.fit_density", "estimands.ate.estimate_ate"):
        monkeypatch.setattr(f"distcde.{function}", record)
    return seen


@pytest.mark.parametrize(
    ("command", "function"),
    [
        ("screen", "screen"),
        ("density", "fit_density"),
        ("ate", "estimate_ate"),
        ("convert", "convert"),
        ("qte", "estimate_quantile_effects"),
        ("dose", "estimate_dose_response"),
        ("cate", "estimate_cate"),
        ("late", "estimate_late"),
        ("iv", "estimate_iv"),
        ("survival", "estimate_survival"),
        ("did", "estimate_did"),
    ],
)
def test_options_mirror_pythons(command, function):
    keywords = set(inspect.signature(getattr(distcde, function)).parameters) - {"data"}
    assert keywords <= {option.name for option in main.commands[command].params}


@pytest.mark.parametrize("name", main.commands)
def test_the_examples_in_help_parse(name):
    examples = [line for line in run(f"{name} --help").stdout.splitlines() if f"  distcde {name}" in line]
    assert examples
    for example in examples:
        main.commands[name].make_context(name, shlex.split(example)[2:])


def test_help_imports_nothing_heavy():
    command = [sys.executable, "-X", "importtime", "-m", "distcde", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "click" in imported
    assert imported.isdisjoint({"numpy", "pandas", "dask", "numba"})


def test_only_typed_options_reach_python(calls):
    run(
        "ate data.csv --outcome y --outcome x --treatment d --kinds a=b=ordered --folds 3 --anchors all "
        "--trim 0.1 0.9 --stabilize --no-progress --seed 0",
        2,
    )
    assert calls == [
        {
            "outcome": ("y", "x"),
            "treatment": "d",
            "kinds": {"a=b": "ordered"},
            "folds": 3,
            "anchors": "all",
            "trim": (0.1, 0.9),
            "stabilize": True,
            "progress": False,
            "seed": 0,
        }
    ]


def test_screen_gives_pythons_numbers_from_a_file_and_from_its_store():
    line = "--response y --given kids --exclude 'inc*' --method paper --json"
    direct = run(f"screen data.csv {line} --output ranking.csv")
    expected = distcde.screen(FRAME, "y", given="kids", exclude="income", method="paper").rho.to_series()
    assert {row["covariate"]: row["rho"] for row in json.loads(direct.stdout)["covariates"]} == dict(expected)
    assert pd.read_csv("ranking.csv").rho.tolist() == pytest.approx(sorted(expected, reverse=True))
    assert "wrote ranking.csv" in direct.stderr
    run("convert data.csv data.zarr")
    assert run(f"screen data.zarr {line}").stdout == direct.stdout
    assert "--overwrite" in run("convert data.csv data.zarr", 2).stderr


def test_a_saved_density_predicts_and_reports(folder):
    summary = run("density data.csv --response y --method paper --output fit.nc").stdout
    assert run("report fit.nc --output fit.html").stdout == summary
    assert "<html" in (folder / "fit.html").read_text("utf-8")

    new = FRAME.head(3).assign(name=["=1+1", "-5", "Ann"], day="2020-02-29")
    new.iloc[:, ::-1].to_csv("new.csv", sep=";", decimal=",", index=False)
    run("predict fit.nc new.csv --keep name --keep day --output out.csv")
    out, fit = pd.read_csv("out.csv"), distcde.load("fit.nc")
    assert list(out) == ["row", "name", "day", "mean", "quantile_0.05", "quantile_0.5", "quantile_0.95"]
    assert out.name.tolist() == ["'=1+1", "-5", "Ann"]
    assert set(out.day) == {"2020-02-29"}
    np.testing.assert_allclose(out.iloc[:, 4:], fit.cde.quantile(new, [0.05, 0.5, 0.95]))

    asked = json.loads(run("predict fit.nc new.csv --cdf --y 0 --y 1.5 --sample 2 --json").stdout)
    assert list(asked) == ["row", "cdf_0", "cdf_1.5", "sample_0", "sample_1"]
    np.testing.assert_allclose(asked["cdf_1.5"], fit.cde.cdf(new, 1.5))


def test_a_discrete_response_predicts_probabilities():
    run("density data.csv --response région --method paper --output fit.zarr")
    out = pd.read_csv(io.StringIO(run("predict fit.zarr data.csv").stdout), index_col="row")
    assert set(out) == {f"probability_{level}" for level in FRAME["région"]}
    np.testing.assert_allclose(out.sum(axis=1), np.ones(80))


def test_ate_asks_for_the_treated_level_then_gives_pythons_estimate():
    frame = FRAME.assign(arm=["drug", "placebo"] * 40)
    frame.to_csv("trial.csv", index=False)
    line = "ate trial.csv --outcome y --treatment arm --covariates x --select none --folds 2"
    line += " --propensity-model kernel --outcome-model kernel"
    assert "--treated" in run(line, 2).stderr
    run(f"{line} --treated drug --output study.nc")
    options = {"select": "none", "folds": 2, "propensity_model": "kernel", "outcome_model": "kernel"}
    expected = distcde.estimate_ate(frame, "y", "arm", covariates="x", treated="drug", **options)
    np.testing.assert_allclose(distcde.load("study.nc").ate, expected.ate)


def test_demo_studies_401k_eligibility(calls):
    run("demo", 2)
    assert (calls[0]["outcome"], calls[0]["treatment"]) == ("nettfa", "e401k")
    assert "p401k" not in calls[0]["covariates"]


def test_warnings_go_to_standard_error_in_the_commands_own_terms():
    FRAME.assign(id=range(80)).to_csv("data.csv", index=False)
    result = run("screen data.csv --response y --method paper --json")
    assert json.loads(result.stdout)["rows"] == 80
    assert "distcde: warning: These covariates go up by one" in result.stderr
    assert "with --exclude." in result.stderr


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("screen data.csv --response incme", "Did you mean 'income'?"),
        ("screen dta.csv --response y", "Did you mean data.csv?"),
        ("screen data.csv --response y --anchors few", "--anchors must be"),
        ("screen data.csv --response y --sheet a", "--sheet does not apply"),
        ("screen data.csv --response y --workers 1 --scheduler-file s.json", "only one of"),
        ("screen data.csv --response y --memory-limit 1GB", "--workers"),
        ("screen data.csv --response y --workers 1 --memory-limit lots", "such as 4GB"),
        ("screen data.csv --response y --scheduler-file s.json --tls-cert data.csv", "--tls-ca-file"),
        ("screen data.csv --response y --scheduler-file s --tls-cert data.csv --tls-ca-file data.csv", "PEM"),
        ("predict data.csv data.csv", "not a result"),
        ("predict fit.nc data.csv --y 1", "--pdf"),
        ("report absent.nc", "no file"),
    ],
)
def test_bad_input_is_one_message_and_status_2(line, message):
    result = run(line, 2)
    assert result.stdout == ""
    assert len(result.stderr.splitlines()) == 1
    assert message in result.stderr


@pytest.mark.parametrize(
    "destination",
    ["--output absent/r.nc", "--output r.txt", "--output data.csv", "--report absent/r.html", "--report ."],
)
def test_a_bad_destination_is_found_before_the_work(calls, folder, destination):
    run(f"screen data.csv --response y {destination}", 2)
    assert not calls
    assert [path.name for path in folder.iterdir()] == ["data.csv"]


def test_options_in_messages_are_respelt_but_names_are_not():
    message = """Column 'seed=1' of the data's: exclude=['a b', "it's"], """
    message += """kinds={'x': "unordered"}, trim=(0.1, 0.9)"""
    assert respell(message + ", `header_row`, `other` or treated=.", main.commands["ate"]) == (
        """Column 'seed=1' of the data's: --exclude 'a b' --exclude 'it'"'"'s', --kinds x=unordered, """
        "--trim 0.1 0.9, --header-row, `other` or --treated."
    )


def test_no_text_reaches_a_spreadsheet_as_a_formula():
    texts = ["=A1", "+A1", "-A1", "@A1", " =A1", "\t=A1", "a\r=A1"]
    write_csv({"=name": texts, "number": [-1.5] * 7}, "out.csv")
    with open("out.csv", newline="") as file:
        rows = list(csv.reader(file))
    assert [row[0] for row in rows] == [*(f"'{text}" for text in ["=name", *texts[:-1]]), "a\n=A1"]
    assert rows[1][1] == "-1.5"


def test_codes_and_a_known_propensity_are_typed_as_a_warning_spells_them(calls):
    advice = respell("""missing_codes={'a b': [-99, 999]} and effect='att'""", main.commands["ate"])
    assert advice == "--missing-codes 'a b=-99' --missing-codes 'a b=999' and --effect att"
    start = "ate data.csv --outcome y --treatment d"
    run(f"{start} {advice.replace(' and', '')} --missing-codes NA --propensity 0.5", 2)
    run(f"{start} --missing-codes -99 --propensity p", 2)
    assert [(each["missing_codes"], each["propensity"]) for each in calls] == [
        ({"a b": [-99, 999], "*": ["NA"]}, 0.5),
        ([-99], "p"),
    ]
