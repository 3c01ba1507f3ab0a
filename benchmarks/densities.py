"""The default density beside NGBoost and FlexCode.

python -m benchmarks.densities DATA_FOLDER [shapes | design | concrete | power ...] [--replications 20]

DATA_FOLDER holds uci/ (concrete and power with Gal's published splits) and small/ (geyser and Italy).
"""

import io
import time
from contextlib import redirect_stdout
from functools import partial

import numpy as np
import pandas as pd
from scipy.signal import find_peaks
from scipy.stats import norm

import distcde
from benchmarks.common import replicate, run_parts, show


def mean_and_error(values):
    return f"{np.mean(values):.4g} ± {values.sem():.2g}"


def timed(function):
    start = time.process_time()
    return function(), time.process_time() - start


def ngboost(x, y, seed):
    """NGBoost's defaults, with a faster rate and the number of trees chosen on a fifth of the rows."""
    from ngboost import NGBRegressor

    model = NGBRegressor(
        n_estimators=2000,
        learning_rate=0.1,
        early_stopping_rounds=20,
        validation_fraction=0.2,
        verbose=False,
        random_state=seed,
    )
    with redirect_stdout(io.StringIO()):  # It announces its validation set whatever `verbose` says.
        model.fit(x, y)

    def predict(new):
        parameters = model.pred_dist(new, max_iter=model.best_val_loss_itr + 1).params
        return norm(parameters["loc"][:, None], parameters["scale"][:, None])

    return predict


def flexcode_density(x, y, new, grid):
    """FlexCode on LightGBM, with its number of cosines chosen on a fifth of the rows."""
    import flexcode
    from flexcode.regression_models import CustomModel
    from lightgbm import LGBMRegressor

    trees = {"n_estimators": 40, "learning_rate": 0.08, "num_leaves": 8, "max_bin": 32, "verbose": -1}
    model = flexcode.FlexCodeModel(
        CustomModel, 16, "cosine", regression_params={**trees, "n_jobs": 1}, custom_model=LGBMRegressor
    )
    cut = len(y) * 4 // 5
    model.fit(x[:cut], y[:cut])
    model.tune(x[cut:], y[cut:])
    density, own_grid = model.predict(new, n_grid=200)
    return np.array([np.interp(grid, own_grid.ravel(), row, left=0, right=0) for row in density])


def uci(data, folder, replications):
    def run(data, seed):
        frame = pd.read_csv(folder / "uci" / f"{data}.csv")
        splits = pd.read_csv(folder / "uci" / f"{data}_test_rows.csv")
        held_out = frame.index.isin(splits.test_row[splits.split == seed])
        train, test = frame[~held_out], frame[held_out]
        fit, seconds = timed(lambda: distcde.fit_density(train, "y", progress=False))
        judged = fit.cde.evaluate(test, levels=0.9)
        peer, peer_seconds = timed(lambda: ngboost(train.drop(columns="y").values, train.y.values, seed))
        return {
            "distcde": float(judged.log_score),
            "NGBoost": peer(test.drop(columns="y").values).logpdf(test[["y"]].values).mean(),
            "90% coverage": judged.coverage.item(),
            "distcde s": seconds,
            "NGBoost s": peer_seconds,
        }

    runs = replicate("uci", run, [{"data": data}], min(replications, 20))
    table = runs.drop(columns="seed").groupby("data").agg(mean_and_error).reset_index()
    show(f"Held-out mean log density, {runs.seed.nunique()} splits", table)


def shapes(folder, _):
    rows = []
    cases = [("geyser", "duration", "waiting", [80, 85]), ("Italy", "gdp", "year", [1980, 1995])]
    for name, response, covariate, values in cases:
        frame = pd.read_csv(folder / "small" / f"{name}.csv")
        grid = np.linspace(frame[response].min(), frame[response].max(), 400)
        for tune in (True, False):
            fit = distcde.fit_density(frame, response, covariates=[covariate], tune=tune, progress=False)
            for value, density in zip(values, fit.cde.pdf({covariate: values}, grid).values, strict=True):
                modes = grid[find_peaks(density, prominence=0.1 * density.max())[0]].round(1).tolist()
                rows.append({"data": name, "tune": tune, "at": f"{covariate}={value}", "modes": modes})
    show("Modes that stand out by a tenth of the peak", rows)


def design(_, replications):
    def run(seed):
        train, test = (distcde.datasets.simulate(1, n, 100, 2 * seed + k) for k, n in enumerate((1000, 300)))
        grid = np.linspace(-12, 12, 241)
        truth = norm.pdf(grid, distcde.datasets.true_mean(test)[:, None])
        x, y, new = train.drop(columns="y").values, train.y.values, test.drop(columns="y").values
        fit = distcde.fit_density(train, "y", given="w", progress=False)
        densities = {
            "distcde": fit.cde.pdf(test, grid).values,
            "NGBoost": ngboost(x, y, seed)(new).pdf(grid),
            "FlexCode": flexcode_density(x, y, new, grid),
        }
        errors = {name: np.trapezoid((each - truth) ** 2, grid).mean() for name, each in densities.items()}
        return errors | {"90% coverage": fit.cde.evaluate(test, levels=0.9).coverage.item()}

    runs = replicate("design-density", run, [{}], replications).drop(columns="seed")
    ratio = runs.distcde.mean() / runs[["NGBoost", "FlexCode"]].mean().min()
    show(
        "Integrated squared error, Design 1, n=1,000, p=100", [{**runs.apply(mean_and_error), "ratio": ratio}]
    )


if __name__ == "__main__":
    parts = {"shapes": shapes, "design": design} | {
        data: partial(uci, data) for data in ("concrete", "power")
    }
    run_parts(__doc__, parts, 20)
