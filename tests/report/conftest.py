import warnings

import matplotlib
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import distcde

matplotlib.use("agg")


def quietly(function, *args, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", distcde.DistcdeWarning)
        return function(*args, progress=False, **options)


@pytest.fixture
def ax():
    return Figure().add_subplot()


@pytest.fixture(scope="session")
def ranked(data):
    return quietly(distcde.screen, data, "y", given="w")


@pytest.fixture(scope="session")
def fit(data):
    return quietly(distcde.fit_density, data, "y", given="w", tune=False)


@pytest.fixture(scope="session")
def paper_fit(data):
    return quietly(distcde.fit_density, data.drop(columns="twin"), "y", method="paper")


@pytest.fixture(scope="session")
def empty_fit(data):
    return quietly(distcde.fit_density, data[["y", "noise1", "noise2"]], "y", tune=False)


@pytest.fixture(scope="session")
def hostile_fit(data):
    """A discrete response, and names and levels that HTML, mathtext, legends and terminals would act on."""
    frame = pd.DataFrame(
        {
            "_y": pd.cut(data["y"], 3, labels=["_low", r"$\nonsense$", "<b>high"]).astype(str),
            "<script>alert(1)</script>": data["a"],
            r"$\frac{$": data["b"].map({"low": "_low", "high": "=1+1"}),
            "red\x1b[31m\nline": data["noise1"],
            "long " * 40 + "end": data["noise2"].mask(data.index < 5),
        }
    )
    return quietly(distcde.fit_density, frame, "_y", tune=False, missing="impute")


@pytest.fixture(scope="session")
def study(trial):
    from sklearn.linear_model import LinearRegression, LogisticRegression

    return quietly(
        distcde.estimate_ate,
        trial,
        ["wage", "job"],
        "d",
        covariates=["confounder", "predictor", "noise"],
        by="group",
        folds=2,
        repeats=2,
        trim=(0.05, 0.95),
        propensity_model=LogisticRegression(),
        outcome_model=LinearRegression(),
    )


@pytest.fixture(scope="session")
def wide(fit):
    """A fit with 100,000 candidates, made by copying a noise column's entries."""
    copied = fit.isel(covariate=np.r_[: fit.sizes["covariate"], np.zeros(100_000, dtype=int)])
    names = [*fit["covariate"].values, *(f"gene{place}" for place in range(100_000))]
    return copied.assign_coords(covariate=np.array(names, dtype=object))
