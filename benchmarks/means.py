"""Conditional means where a log score hardly sees them, beside a GLM that is told the right link and column.

python -m benchmarks.means DATA_FOLDER [shapes | sizes | forecasts] [--replications 5]

DATA_FOLDER is not read. An error is the root mean square of fitted less true mean, over the standard
deviation of the true means: 1 is what ignoring the covariates gives.
"""

import warnings

import numpy as np
import pandas as pd
from scipy.special import expit

import distcde
from benchmarks.common import replicate, run_parts, show

QUANTILES = np.arange(1, 20) / 20


def beta(size):
    return lambda x: expit(0.7 * x), lambda m, rng: rng.beta(size * m, size * (1 - m)), "logit"


def growth(x):
    return np.exp(x / 2)


def gamma(shape):
    return growth, lambda m, rng: rng.gamma(shape, m / shape), "log"


LINE = (np.positive, lambda m, rng: rng.normal(m), "identity")
# Name: the mean as a function of x, a draw with that mean, and the link of the GLM.
DESIGNS = {
    "beta, a + b = 0.2": beta(0.2),
    "beta, a + b = 1": beta(1.0),
    "beta, piled at 1": (lambda x: expit(2 + 0.7 * x), beta(1.0)[1], "logit"),
    "gamma 0.1": gamma(0.1),
    "gamma 0.3": gamma(0.3),
    "gamma 2": gamma(2.0),
    "gamma 0.1, negated": (lambda x: -growth(x), lambda m, rng: -rng.gamma(0.1, -10 * m), "log"),
    "gamma, x moves its shape": (growth, lambda m, rng: rng.gamma(0.15 * m, 1 / 0.15), "log"),
    "gamma 0.3, wavy": (lambda x: np.exp(np.sin(2 * x)), gamma(0.3)[1], "log"),
    "log-normal 1.5": (growth, lambda m, rng: m * rng.lognormal(-1.125, 1.5, len(m)), "log"),
    "Pareto 2.5": (growth, lambda m, rng: 1.5 * m * rng.pareto(2.5, len(m)), "log"),
    "Student 2": (np.positive, lambda m, rng: m + rng.standard_t(2, len(m)), "identity"),
    "zeros and gamma 0.3": (
        growth,
        lambda m, rng: (rng.random(len(m)) < 0.5) * rng.gamma(0.3, m / 0.15),
        "log",
    ),
    "overdispersed count": (
        lambda x: 5 * growth(x),
        lambda m, rng: rng.poisson(rng.gamma(0.3, m / 0.3)),
        "log",
    ),
    "line, y = 1e6": LINE,
    "line, y = -1e6": LINE,
    "line, y = 100": LINE,
    "line, x = 1e6": LINE,
    "gamma 2, y = 1e6": gamma(2.0),
    "gamma 2, x = -1e6": gamma(2.0),
}


def glm(train, link, weights):
    """Quasi-likelihood on x alone. It gets the outliers too."""
    import statsmodels.api as sm

    family = {
        "identity": sm.families.Gaussian(),
        "logit": sm.families.Binomial(),
        "log": sm.families.Tweedie(var_power=1.99),
    }[link]
    sign = -1 if link == "log" and train.y.max() <= 0 else 1
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            fit = sm.GLM(sign * train.y, sm.add_constant(train.x), family, var_weights=weights).fit()
        except ValueError:  # An outlier makes it diverge.
            return lambda x: np.full(len(x), np.nan)
    return lambda x: sign * fit.predict(sm.add_constant(x))


def run(design, seed, n=1000, goal="explain", weighted=False):
    mean, draw, link = DESIGNS[design]
    rng = np.random.default_rng([seed, n])
    # Weighted rows are drawn with a chance that falls with the response, which the weights undo.
    size = 2 * n if weighted else n
    train = pd.DataFrame(rng.normal(size=(size, 3)), columns=["x", "a", "b"])
    train["y"] = draw(mean(train.x.values), rng)
    weights = None
    if weighted:
        chance = np.where(train.y > train.y.mean(), 0.25, 0.55)
        kept = rng.random(size) < chance
        train, weights = train[kept].assign(weight=1 / chance[kept]), 1 / chance[kept]
    column, _, outlier = design.rpartition(", ")[2].partition(" = ")
    if column in ("x", "y"):
        train.loc[train.index[0], column] = float(outlier)
    test = pd.DataFrame(rng.normal(size=(1000, 3)).clip(-2.5, 2.5), columns=["x", "a", "b"])
    truth = mean(test.x.values)
    options = {"goal": goal, "weights": "weight" if weighted else None, "progress": False}
    cde = distcde.fit_density(train, "y", **options).cde
    found = {"distcde": cde.mean(test).values, "GLM": glm(train, link, weights)(test.x.values)}
    row = {name: np.sqrt(np.mean((each - truth) ** 2)) / truth.std() for name, each in found.items()}
    # The expected pinball loss, over that of the true quantiles.
    draws = np.array([draw(truth[:200], rng) for _ in range(400)]).T
    losses = []
    for quantiles in (cde.quantile(test[:200], QUANTILES).values, np.quantile(draws, QUANTILES, axis=1).T):
        errors = draws[:, :, None] - quantiles[:, None]
        losses.append(np.mean(errors * (QUANTILES - (errors < 0))))
    return row | {"pinball ratio": losses[0] / losses[1], "x found": "x" in cde.selected}


def table(title, cells, replications):
    runs = replicate("means", run, cells, replications)
    keys = list(cells[0])
    show(
        f"{title}; {replications} runs",
        runs.drop(columns="seed").groupby(keys, sort=False).mean().reset_index(),
    )


MAIN = ("beta, a + b = 0.2", "gamma 0.1", "line, y = 1e6")


def shapes(_, replications):
    table("1,000 rows", [{"design": design} for design in DESIGNS], replications)


def sizes(_, replications):
    table("Other sizes", [{"design": design, "n": n} for design in MAIN for n in (100, 10_000)], replications)


def forecasts(_, replications):
    options = [{"goal": "predict", "weighted": False}, {"goal": "explain", "weighted": True}]
    table(
        "Goals and weights", [{"design": design, **each} for design in MAIN for each in options], replications
    )


if __name__ == "__main__":
    run_parts(__doc__, {part.__name__: part for part in (shapes, sizes, forecasts)}, 5)
