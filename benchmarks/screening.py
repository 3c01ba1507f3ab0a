"""Selection away from the paper's assumptions: dependent rows, small samples, hidden signals, forecasts.

python -m benchmarks.screening [dependent | undeclared | hidden | near_copies ...] [--replications 100]
python -m benchmarks.screening forecasts --data FOLDER

FOLDER holds riboflavin.csv (from R's hdi), and prostate.csv.gz and lymphoma.csv.gz (from scikit-feature),
each with the response in `y`.
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.signal import lfilter
from sklearn.linear_model import LassoCV, LogisticRegression, RidgeCV
from sklearn.metrics import accuracy_score, r2_score
from sklearn.model_selection import KFold, StratifiedKFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import distcde
from benchmarks.common import rate, replicate, show

# Apart from the seeds that were used while the code was written.
_FIRST_SEED = 10_000
_QUICK = {"anchors": 16, "progress": False}


def table(x, **others):
    return pd.concat([pd.DataFrame(x).add_prefix("x"), pd.DataFrame(others)], axis=1)


def panel(rng, p, people=300, years=8):
    person = np.repeat(np.arange(people), years)
    y = rng.normal(size=people)[person] + 0.7 * rng.normal(size=len(person))
    return table(rng.normal(size=(people, p))[person], w=rng.normal(size=len(y)), y=y, key=person), "cluster"


def series(rng, p, n=1000, memory=0.9):
    x = lfilter([1], [1, -memory], rng.normal(size=(n, p + 1)), axis=0)
    return table(x[:, 1:], w=rng.normal(size=n), y=x[:, 0], key=np.arange(n)), "time"


def copies(rng, p):
    frame = table(
        rng.normal(size=(250, p)), w=rng.normal(size=250), y=rng.normal(size=250), key=np.arange(250)
    )
    return frame.loc[frame.index.repeat(4)].reset_index(drop=True), "cluster"


def independent(rng, p, by=()):
    """With shared causes and whole numbers, and perhaps sorted: all of which can look like dependence."""
    x = rng.normal(size=(1000, p)) + rng.normal(size=(1000, 1))
    x[:, :10], w = np.round(5 * x[:, :10]), rng.normal(size=1000)
    frame = table(x, w=w, y=0.2 * x[:, 0] + x[:, 20] + w + rng.normal(size=1000), key=np.arange(1000))
    return frame.sort_values(list(by)), None


DEPENDENT = {
    "panel": panel,
    "panel, 30 clusters": lambda rng, p: panel(rng, p, 30, 20),
    "series": series,
    "copies": copies,
}
INDEPENDENT = {
    "independent": independent,
    "independent, sorted by y": lambda rng, p: independent(rng, p, ["y"]),
    "independent, sorted by a cause": lambda rng, p: independent(rng, p, ["x0"]),
}


def _rng(seed):
    return np.random.default_rng(_FIRST_SEED + seed)


def _selected(frame, **options):
    return distcde.fit_density(frame, "y", tune=False, **options, **_QUICK)


def dependent(options):
    def run(design, seed):
        frame, role = DEPENDENT[design](_rng(seed), 2000)
        fit = _selected(frame, given="w", **{role: "key"})
        return {"rejected": float((fit.screen_p_value < 0.05).mean()), "nothing": int(not fit.selected.any())}

    runs = replicate("dependent", run, [{"design": name} for name in DEPENDENT], options.replications)
    summary = runs.groupby("design", sort=False).agg(
        rejected=("rejected", lambda each: f"{each.mean():.3f} ± {each.sem():.3f}"), nothing=("nothing", rate)
    )
    show("2,000 columns of noise, with the dependence declared", summary.reset_index())


def undeclared(options):
    def run(design, seed):
        frame, _ = (DEPENDENT | INDEPENDENT)[design](_rng(seed), 100)
        ranked = distcde.screen(frame, "y", given="w", exclude="key", **_QUICK)
        return {"warns": int(any("look dependent" in each for each in ranked.cde.diagnostics["warnings"]))}

    runs = replicate(
        "undeclared", run, [{"design": name} for name in DEPENDENT | INDEPENDENT], options.replications
    )
    show(
        "Warnings of dependent rows, with nothing declared",
        runs.groupby("design", sort=False).warns.agg(rate).reset_index(),
    )


def _either(a, b):
    return 1.0 * ((a > 0) ^ (b > 0))


# Rows, columns, the true covariates, and y from them and the noise.
HIDDEN = {
    "x + 0.1·noise": (25, 2000, 1, lambda x, noise: x[0] + 0.1 * noise),
    "nothing": (25, 2000, 0, lambda x, noise: noise),
    "sin(12x) + 0.3·noise": (1000, 20, 1, lambda x, noise: np.sin(12 * x[0]) + 0.3 * noise),
    "exclusive-or + 0.5·noise": (1000, 200, 2, lambda x, noise: _either(x[0], x[1]) + 0.5 * noise),
    "exclusive-or, a tenth flipped": (
        1000,
        200,
        2,
        lambda x, noise: _either(_either(x[0], x[1]), noise - 1.28),
    ),
}


def hidden(options):
    def run(signal, seed):
        (n, p, count, response), rng = HIDDEN[signal], _rng(seed)
        x, true = rng.normal(size=(p, n)), rng.permutation(p)[:count]
        found = set(_selected(table(x.T, y=response(x[true], rng.normal(size=n)))).cde.selected)
        truth = {f"x{each}" for each in true}
        return {"found": int(found >= truth), "exactly": int(found == truth)}

    runs = replicate("hidden", run, [{"signal": name} for name in HIDDEN], options.replications)
    show(
        "Signals that are hard to see",
        runs.groupby("signal", sort=False)[["found", "exactly"]].agg(rate).reset_index(),
    )


def near_copies(options):
    def run(n, seed):
        rng = _rng(seed)
        x = np.sqrt(0.95) * np.repeat(rng.normal(size=(n, 10)), 10, axis=1) + np.sqrt(0.05) * rng.normal(
            size=(n, 100)
        )
        true = rng.integers(100)
        fit = _selected(table(x, y=0.5 * x[:, true] + rng.normal(size=n)))
        named = fit.selected.values | (fit.stands_in_for.values != "")
        return {"selected": int(fit.selected[true]), "named": int(named[true]), "listed": int(named.sum())}

    runs = replicate("near_copies", run, [{"n": n} for n in (300, 1000, 4000)], options.replications)
    summary = runs.groupby("n").agg(
        selected=("selected", rate), named=("named", rate), listed=("listed", "mean")
    )
    show("One cause among ten blocks of ten columns correlated at 0.95", summary.reset_index())


def _forecast(train, test, goal, labels):
    kinds = {"y": "unordered"} if labels else {}
    fit = distcde.fit_density(train, "y", goal=goal, kinds=kinds, progress=False).cde
    advised = any('goal="predict"' in each for each in fit.diagnostics["warnings"])
    return (fit.probability(test).idxmax("level") if labels else fit.mean(test)).values, advised


def forecasts(options):
    def run(data, seed):
        frame, labels = pd.read_csv(Path(options.data) / data), not data.startswith("riboflavin")
        peers = {"lasso": LassoCV(cv=5, tol=1e-2), "ridge": RidgeCV(np.geomspace(0.1, 1e5, 25))}
        splitter, score = KFold(5, shuffle=True, random_state=seed), r2_score
        if labels:
            peers = {"ridge": LogisticRegression(max_iter=1000)}
            splitter, score = StratifiedKFold(4, shuffle=True, random_state=seed), accuracy_score
        x, advice = frame.drop(columns="y").to_numpy(), []
        predicted = {name: frame.y.to_numpy(copy=True) for name in ("explain", "predict", *peers)}
        for train, test in splitter.split(x, frame.y):
            for goal in ("predict", "explain"):
                predicted[goal][test], advised = _forecast(frame.iloc[train], frame.iloc[test], goal, labels)
            advice.append(advised)
            for name, peer in peers.items():
                predicted[name][test] = (
                    make_pipeline(StandardScaler(), peer).fit(x[train], frame.y[train]).predict(x[test])
                )
        return {name: score(frame.y, values) for name, values in predicted.items()} | {
            "advises": np.mean(advice)
        }

    cells = [{"data": name} for name in ("riboflavin.csv", "prostate.csv.gz", "lymphoma.csv.gz")]
    runs = replicate("forecasts", run, cells, min(options.replications, 5))
    show(
        "Cross-validated R² or accuracy, over draws of the folds",
        runs.drop(columns="seed").groupby("data", sort=False).mean().reset_index(),
    )


if __name__ == "__main__":
    parts = {part.__name__: part for part in (dependent, undeclared, hidden, near_copies, forecasts)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts)[:-1])
    parser.add_argument("--replications", type=int, default=100)
    parser.add_argument("--data")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    for name in arguments.parts:
        parts[name](arguments)
