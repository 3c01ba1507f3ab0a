"""Record what R's did and survey, and DoubleML, give on the rows of tests/estimands.

RSCRIPT=path/to/Rscript python -m benchmarks.record_references [PART ...]

The named parts of tests/estimands/recorded.json are replaced; by default all. Nothing here calls
distcde. Most entries alternate an estimate and its standard error.
"""

import argparse
import json
import os
import subprocess
import tempfile
from pathlib import Path

import numpy as np
from sklearn.linear_model import LinearRegression, LogisticRegression

from tests.estimands.rows import COVARIATES, cross_sections, panel, survey

RECORDED = Path(__file__).parents[1] / "tests/estimands/recorded.json"


def from_r(package, rows):
    with tempfile.TemporaryDirectory() as folder:
        rows.to_csv(path := Path(folder, "rows.csv"), index=False)
        command = [os.environ.get("RSCRIPT", "Rscript"), Path(__file__).with_suffix(".R"), package, path]
        printed = subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout
    found = {"versions": {}}
    for name, *fields in (line.split("\t") for line in printed.splitlines()):
        if name == "version":
            found["versions"][fields[0]] = fields[1]
        else:
            found[name] = [float(each) for each in fields]
    return found


def from_doubleml():
    import doubleml

    rows = survey()
    splits = [(np.flatnonzero(rows.fold != held), np.flatnonzero(rows.fold == held)) for held in range(3)]
    linear, logistic = LinearRegression(), LogisticRegression(solver="newton-cholesky", tol=1e-12)

    def fitted(model, outcome, treatment, *learners, instrument=None, **options):
        data = doubleml.DoubleMLData(rows, outcome, treatment, x_cols=COVARIATES, z_cols=instrument)
        return model(data, *learners, **options).set_sample_splitting(splits).fit()

    def irm(outcome="y", **options):
        return fitted(doubleml.DoubleMLIRM, outcome, "d", linear, logistic, **options)

    def statistics(*models):
        return [float(each) for model in models for each in (model.coef[0], model.se[0])]

    def bounds(model):
        found = model.sensitivity_analysis(cf_y=0.1, cf_d=0.05, rho=0.8).sensitivity_params
        return [float(found[name][side][0]) for name in ("theta", "ci") for side in ("lower", "upper")]

    arms = [fitted(doubleml.DoubleMLAPO, "y_arm", "arm", linear, logistic, arm) for arm in range(3)]
    late = fitted(doubleml.DoubleMLIIVM, "y_took", "took", linear, logistic, logistic, instrument="d")
    slope = fitted(doubleml.DoubleMLPLR, "y_dose", "dose", linear, linear)
    return {
        "versions": {"doubleml": doubleml.__version__},
        "ate": statistics(irm()),
        "att": statistics(irm(score="ATTE")),
        "hajek": statistics(irm(normalize_ipw=True)),
        "ate bounds": bounds(irm()),
        "arm_mean": statistics(*arms),
        "late": statistics(late),
        "itt": statistics(irm("y_took")),
        "slope": statistics(slope),
        "slope bounds": bounds(slope),
    }


def as_text(recorded):
    """JSON with an entry on each line."""

    def entries(part):
        return ",\n".join(f"    {json.dumps(name)}: {json.dumps(each)}" for name, each in part.items())

    return (
        "{\n" + ",\n".join(f'  "{name}": {{\n{entries(recorded[name])}\n  }}' for name in recorded) + "\n}\n"
    )


def main():
    sources = {
        "did": lambda: from_r("did", panel()),
        "sections": lambda: from_r("did", cross_sections()),
        # R's errors allow for fitting the models, which costs nothing only if every period has the same mix.
        "stationary": lambda: from_r("stationary", panel().drop(columns="id")),
        "survey": lambda: from_r("survey", survey()),
        "doubleml": from_doubleml,
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="|".join(sources))
    parts = parser.parse_args().parts or list(sources)
    if unknown := set(parts) - set(sources):
        parser.error(f"there is no part {unknown.pop()!r}")
    recorded = json.loads(RECORDED.read_text()) if RECORDED.exists() else {}
    RECORDED.write_text(as_text(recorded | {name: sources[name]() for name in parts}))


if __name__ == "__main__":
    main()
