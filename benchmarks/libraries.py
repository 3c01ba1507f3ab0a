"""Four parts of distcde against the libraries that offer the same, on one core. PyTorch is optional.

python -m benchmarks.libraries [trees] [network] [parquet] [text]

`ratio` is CPU time over distcde's. `error` is the RMSE against the true mean or probability on new rows.
"""

import multiprocessing
import resource
import sys
import tempfile
import time
import warnings
from functools import partial
from importlib.util import find_spec
from pathlib import Path

import lightgbm as lgb
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq
from scipy.special import expit
from sklearn.ensemble import HistGradientBoostingClassifier, HistGradientBoostingRegressor
from sklearn.neural_network import MLPRegressor

from benchmarks.common import one_core, show
from distcde.data.sources.opening import open_table
from distcde.learners.network import fit_network
from distcde.learners.stack.features import Coding
from distcde.learners.stack.ridge import RidgeTarget as Target
from distcde.learners.stack.trees import TreeEffort, fit_forest

FOLDS, COLUMNS = 4, 10
ARROW_OPTIONS = pyarrow.csv.ReadOptions(use_threads=False, block_size=2**26)  # small blocks slow a wide file


def race(fits, n, binary, seeds):
    """Each `fit(x, y, new, binary, seed)` predicts `new`. They take turns on Friedman's first function."""
    rows = []
    for seed in range(seeds + 1):
        rng, size = np.random.default_rng(seed), n if seed else 64  # seed 0 only compiles and warms up
        x = rng.uniform(size=(size + 2000, COLUMNS))
        index = 10 * np.sin(np.pi * x[:, 0] * x[:, 1]) + 20 * (x[:, 2] - 0.5) ** 2 + x[:, 3:5] @ [10, 5]
        truth = expit((index - 14) / 3) if binary else (index - 14) / 3
        y = 1.0 * rng.binomial(1, truth) if binary else rng.normal(truth)
        for name, fit in fits.items():
            start = time.process_time()
            error = np.sqrt(np.mean((fit(x[:size], y[:size], x[size:], binary, seed) - truth[size:]) ** 2))
            rows.append({"by": name, "s": time.process_time() - start, "error": error})
    runs = pd.DataFrame(rows[len(fits) :]).groupby("by", sort=False)
    table = runs.mean().assign(**{"s.e.": runs.error.sem()}).reset_index()
    return table.assign(ratio=table.s / table.s[0], n=n, response="binary" if binary else "numeric")


def boosted(booster, x, y, new, binary, seed):
    """All get the same bins, folds and effort, predict out of fold, and average the folds' models."""
    coding, folds = Coding.learn(x, np.zeros(COLUMNS, int), int(len(y) ** 0.5)), np.arange(len(y)) % FOLDS
    effort = TreeEffort(3 if len(y) < 2000 else 4, 0.15, 300, patience=20)
    index = booster(coding, coding.bins(x), y, coding.bins(new), binary, folds, effort, seed)[0]
    return expit(index) if binary else index


def our_trees(coding, bins, y, new, binary, folds, effort, seed):
    target, rng = Target(y, np.ones(len(y)), binary), np.random.default_rng(seed)
    forest, held_out = fit_forest(coding, bins, target, folds, effort, rng)
    return forest.index(new), held_out


def lightgbm_trees(coding, bins, y, new, binary, folds, effort, seed):
    row = np.var(y) if binary else 1.0  # the curvature of a typical row
    options = {"objective": "binary" if binary else "l2", "eta": effort.rate, "max_depth": effort.depth}
    options |= {"num_leaves": 2**effort.depth, "lambda_l2": 5 * row, "min_hessian": 3 * row, "min_data": 3}
    options |= {"subsample": 0.6, "subsample_freq": 1, "feature_fraction": 0.7, "seed": seed}
    options |= {"num_threads": 1, "force_col_wise": True, "verbose": -1}
    splits = [(np.flatnonzero(folds != k), np.flatnonzero(folds == k)) for k in range(FOLDS)]
    data, stop = lgb.Dataset(bins.astype(np.float32), y), lgb.early_stopping(effort.patience, verbose=False)
    result = lgb.cv(options, data, effort.rounds, splits, callbacks=[stop], return_cvbooster=True)
    predict = [
        partial(model.predict, raw_score=True, num_threads=1) for model in result["cvbooster"].boosters
    ]
    return np.mean([f(new) for f in predict], axis=0), [f(bins[folds == k]) for k, f in enumerate(predict)]


def sklearn_trees(coding, bins, y, new, binary, folds, effort, seed):
    """Each fold stops by itself (`X_val` needs 1.7): lockstep by `warm_start` would bin again every time."""
    options = {"learning_rate": effort.rate, "max_iter": effort.rounds, "max_depth": effort.depth}
    options |= {"l2_regularization": 5 * (np.var(y) if binary else 1.0), "min_samples_leaf": 5}
    options |= {"max_features": 0.7, "early_stopping": True, "n_iter_no_change": effort.patience}
    make, predict = HistGradientBoostingClassifier if binary else HistGradientBoostingRegressor, []
    for out in folds == np.arange(FOLDS)[:, None]:
        model = make(**options, random_state=seed).fit(bins[~out], y[~out], X_val=bins[out], y_val=y[out])
        predict.append(model.decision_function if binary else model.predict)
    return np.mean([f(new) for f in predict], axis=0), [f(bins[folds == k]) for k, f in enumerate(predict)]


def trees():
    boosters = {"distcde": our_trees, "LightGBM": lightgbm_trees, "scikit-learn": sklearn_trees}
    fits = {name: partial(boosted, booster) for name, booster in boosters.items()}
    cases = [(n, binary, seeds) for n, seeds in ((800, 10), (20_000, 3)) for binary in (False, True)]
    show("Boosted trees", pd.concat(race(fits, *case) for case in cases))


def our_network(x, y, new, binary, seed):
    return fit_network(x, y, np.ones(len(y)), binary, seed).predict(new)


def standardised(fit, x, y, new, binary, seed):
    x, new = ((each - x.mean(axis=0)) / x.std(axis=0) for each in (x, new))
    return y.mean() + y.std() * fit(x, (y - y.mean()) / y.std(), new, seed)


def sklearn_network(x, y, new, seed):
    model = MLPRegressor(hidden_layer_sizes=(64, 32), alpha=0, batch_size=32, max_iter=100, random_state=seed)
    return model.set_params(n_iter_no_change=100).fit(x, y).predict(new)


def torch_network(x, y, new, seed):
    import torch
    from torch import nn

    torch.set_num_threads(1)
    torch.manual_seed(seed)
    x, y, new = (torch.tensor(each, dtype=torch.float32) for each in (x, y[:, None], new))
    model = nn.Sequential(nn.Linear(COLUMNS, 64), nn.ReLU(), nn.Linear(64, 32), nn.ReLU(), nn.Linear(32, 1))
    adam = torch.optim.Adam(model.parameters(), fused=True)
    for rows in (rows for _ in range(100) for rows in torch.randperm(len(y)).split(32)):
        adam.zero_grad()
        nn.functional.mse_loss(model(x[rows]), y[rows]).backward()
        adam.step()
    return model(new).detach().numpy()[:, 0]


def network():
    fits = {"distcde": our_network, "scikit-learn": partial(standardised, sklearn_network)}
    if find_spec("torch"):
        fits["PyTorch"] = partial(standardised, torch_network)
    show("The network", race(fits, 800, False, 5))


def our_client(path, blocks):
    table = open_table(path)
    return [table.reader(block) for block in blocks]


def our_worker(readers):
    return sum(reader.read().numbers.sum(dtype=float) for reader in readers)


def arrow_worker(path, blocks):
    file = pq.ParquetFile(path, pre_buffer=False)  # once, which is never more work than `metadata=`
    tables = (file.read([f"x{j}" for j in block], use_threads=False) for block in blocks)
    return sum(np.array([c.to_numpy() for c in table.columns]).sum(dtype=float) for table in tables)


def measured(job, *arguments):
    peak, start = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss, time.process_time()
    result, seconds = job(*arguments), time.process_time() - start
    grown = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - peak
    return result, {"s": seconds, "peak MB added": grown / (1e6 if sys.platform == "darwin" else 1e3)}


def parquet(n=400, p=50_000):
    values, rows = np.random.default_rng(0).random((p, n), np.float32), []
    table, blocks = pa.table({f"x{j}": values[j] for j in range(p)}), np.arange(p).reshape(-1, 1000)
    context = multiprocessing.get_context("forkserver")  # a fresh process for each job, with its own peak
    context.set_forkserver_preload(["distcde.data.sources.opening", "lightgbm", "sklearn.ensemble"])
    with tempfile.TemporaryDirectory() as folder, context.Pool(1, maxtasksperchild=1) as pool:
        for groups in (2, 8):
            path = f"{folder}/{groups}.parquet"
            pq.write_table(table, path, row_group_size=n // groups, use_dictionary=False)
            readers, client = pool.apply(measured, (our_client, path, blocks))
            total, ours = pool.apply(measured, (our_worker, readers))
            expected, arrow = pool.apply(measured, (arrow_worker, path, blocks))
            assert np.isclose(total, expected)
            costs = {"distcde, worker": ours, "distcde, client, once": client, "pyarrow, worker": arrow}
            rows += [
                {"row groups": groups, "by": k, **v, "ratio": v["s"] / ours["s"]} for k, v in costs.items()
            ]
    show(f"Parquet, {n} rows of {p:,} columns, read in blocks of 1,000", rows)


READERS = {
    "distcde": open_table,
    "pandas": pd.read_csv,
    "pandas, sep=None": partial(pd.read_csv, sep=None, engine="python"),
    "pyarrow": partial(pyarrow.csv.read_csv, read_options=ARROW_OPTIONS),
}


def reads_right(read, path, frame):
    try:
        table = read(path)
        if read is open_table:
            table = pd.DataFrame(table.read(range(len(table.names))).numbers.T, columns=table.names)
        table = table.to_pandas() if isinstance(table, pa.Table) else table
        return list(table) == list(frame) and np.allclose(table, frame, equal_nan=True)
    except (ValueError, TypeError):
        return False


def text():
    frame = pd.DataFrame({"größe": [1.5, np.nan, *np.arange(30) / 4], "pay": 1200.25 * np.arange(1, 33)})
    csv, plain = partial(frame.to_csv, index=False), frame.to_csv(index=False)
    variants = {"plain": plain, "tabs": csv(sep="\t"), "; and decimal commas": csv(sep=";", decimal=",")}
    variants |= {"title rows": "Table 1\n\n" + plain, "footnote": plain + "\nSource: a survey\n"}
    variants |= {"thousands separators": csv(float_format="{:,.2f}".format), "all quoted": csv(quoting=1)}
    variants |= {f"{word} for missing": csv(na_rep=word) for word in ("NA", "#N/A", ".", "?")}
    files = {name: content.encode() for name, content in variants.items()}
    files |= {encoding: plain.encode(encoding) for encoding in ("utf-8-sig", "cp1252", "utf-16")}
    right = []
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "table.csv"
        for name, content in files.items():
            path.write_bytes(content)
            right.append({"file": name} | {k: reads_right(read, path, frame) for k, read in READERS.items()})
    total = {"file": "in all", **pd.DataFrame(right)[list(READERS)].sum()}
    show("Read right, told nothing of the file", [*right, total])


if __name__ == "__main__":
    warnings.filterwarnings("ignore", "Stochastic Optimizer")  # the 100 epochs are meant
    parts = {part.__name__: part for part in (trees, network, parquet, text)}
    with one_core():
        for name in sys.argv[1:] or parts:
            parts[name]()
