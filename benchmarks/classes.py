"""Held-out log loss of class probabilities, beside tuned logistic regression and LightGBM.

    python -m benchmarks.classes DATA [design] [second] [unseen] [wide] [default] [kernel] [peers]

DATA holds `small/churn.csv`, `uci/wine_red.csv`, `wide/` and, in `classes/`, what class_data.R writes.
Every row is tested once, in one of three stratified folds that all methods share. The classifiers were
designed on the sets of `design` and `wide`, and revised once after a run of `second`. Those of `unseen` were
listed before that revision, and run only after it.

The peers' results are kept in scratch/class_peers.jsonl, so that they run once. Ours are never kept.
"""

import time
import warnings
from functools import cache, partial

import lightgbm
import numpy as np
import pandas as pd
from sklearn import datasets
from sklearn.compose import make_column_selector, make_column_transformer
from sklearn.impute import SimpleImputer
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import StratifiedKFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler

import distcde
from benchmarks.common import one_core, replicate, run_parts, show

FOLDS = 3
# Each set's file and response; those without a file come with scikit-learn.
DESIGN = {
    "churn": ("small/churn.csv", "churn"),
    "digits": None,
    "vehicle": ("classes/Vehicle.csv", "Class"),
    "attrition": ("classes/attrition.csv", "Attrition"),
    "wine quality": ("uci/wine_red.csv", "y"),
}
SECOND = {
    "credit": ("classes/credit_data.csv", "Status"),
    "breast_cancer": None,
    "job length": ("classes/hpc_data.csv", "class"),
    "splice junctions": ("classes/DNA.csv", "Class"),
    "soybean": ("classes/Soybean.csv", "Class"),
    "leaves": ("classes/leaf_id_flavia.csv", "species"),
}
UNSEEN = {
    "satellite": ("classes/Satellite.csv", "classes"),
    "glass": ("classes/Glass.csv", "Type"),
    "ionosphere": ("classes/Ionosphere.csv", "Class"),
    "votes": ("classes/HouseVotes84.csv", "Class"),
    "remote work": ("classes/stackoverflow.csv", "Remote"),
}
WIDE = {"prostate": ("wide/prostate.csv.gz", "y"), "lymphoma": ("wide/lymphoma.csv.gz", "y")}
SETS = DESIGN | SECOND | UNSEEN | WIDE
# Leaves, least rows in a leaf, and the share of columns that a split may choose from.
TREE_SHAPES = [(4, 10, 0.5), (12, 5, 0.3), (31, 20, 0.8)]


@cache
def table(folder, name):
    """The covariates, and the classes as codes. Repeated rows are dropped, lest they straddle a split."""
    if SETS[name] is None:
        frame, response = getattr(datasets, f"load_{name}")(as_frame=True).frame, "target"
    else:
        frame, response = pd.read_csv(folder / SETS[name][0]), SETS[name][1]
    frame = frame.drop_duplicates().reset_index(drop=True)
    x = frame.drop(columns=response)
    for column in x.select_dtypes(exclude="number"):
        x[column] = x[column].fillna("unknown").astype("category")
    return x, np.unique(frame[response], return_inverse=True)[1]


def folds(y, count):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about classes with fewer rows than there are folds
        return list(StratifiedKFold(count, shuffle=True, random_state=0).split(y, y))


def losses(probabilities, classes, y):
    """A class that the training rows lacked costs every method the same."""
    own = (probabilities * (np.asarray(classes) == y[:, None])).sum(axis=1)
    return -np.log(np.where(np.isin(y, classes), np.maximum(own, 1e-15), 1e-3))


def logistic(x, y, new):
    """A ridge penalty from 15, by five-fold log loss."""
    numbers = make_pipeline(SimpleImputer(strategy="median", add_indicator=True), StandardScaler())
    coder = make_column_transformer(
        (OneHotEncoder(handle_unknown="ignore"), make_column_selector(dtype_include="category")),
        remainder=numbers,
        sparse_threshold=0,
    )
    terms, new_terms = coder.fit_transform(x), coder.transform(new)
    if terms.shape[1] > len(terms):  # The same model, in the span of the rows.
        axes = np.linalg.svd(terms, full_matrices=False)[2].T
        terms, new_terms = terms @ axes, new_terms @ axes
    strengths = np.geomspace(1e-3, 1e4, 15)
    totals = np.zeros(len(strengths))
    for inside, outside in folds(y, 5):
        model = LogisticRegression(max_iter=500, warm_start=True)
        for place, strength in enumerate(strengths):
            model.set_params(C=strength).fit(terms[inside], y[inside])
            totals[place] += losses(model.predict_proba(terms[outside]), model.classes_, y[outside]).sum()
    model = LogisticRegression(C=strengths[totals.argmin()], max_iter=2000).fit(terms, y)
    return model.predict_proba(new_terms)


def boosted(x, y, new):
    """The shape of the trees and their number by four-fold log loss; then a fit to all the rows."""
    y = np.unique(y, return_inverse=True)[1]
    count = int(y.max()) + 1
    shared = {"objective": "binary"} if count == 2 else {"objective": "multiclass", "num_class": count}
    shared |= {"learning_rate": 0.06, "max_bin": 127, "num_threads": 1, "verbose": -1, "seed": 0}
    shared |= {"bagging_fraction": 0.8, "bagging_freq": 1, "max_delta_step": 4}
    x, new = (each.set_axis(range(x.shape[1]), axis=1) for each in (x, new))
    tried = []
    for leaves, least, share in TREE_SHAPES:
        options = shared | {"num_leaves": leaves, "min_data_in_leaf": least, "feature_fraction_bynode": share}
        stop = [lightgbm.early_stopping(25, verbose=False)]
        curve, _ = lightgbm.cv(options, lightgbm.Dataset(x, y), 1500, folds(y, 4), callbacks=stop).values()
        tried.append((curve[-1], len(curve), options))
    _, rounds, options = min(tried, key=lambda each: each[0])
    found = lightgbm.train(options, lightgbm.Dataset(x, y), rounds).predict(new)
    return np.column_stack([1 - found, found]) if count == 2 else found


def ours(x, y, new, kind, **chosen):
    options = {"kinds": {"y": kind}, "whole": False, "missing": "impute", "progress": False}
    fit = distcde.fit_density(x.assign(y=y), "y", **options, **chosen)
    return fit.cde.probability(new).sortby("level").values


def scored(method, folder, name, fold):
    x, y = table(folder, name)
    inside, outside = folds(y, FOLDS)[fold]
    start = time.process_time()
    with one_core(), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        probabilities = method(x.iloc[inside], y[inside], x.iloc[outside])
    loss = losses(probabilities, np.unique(y[inside]), y[outside]).mean()
    return {"loss": loss, "seconds": time.process_time() - start}


def peers(folder, name):
    def run(seed, name, peer):
        return scored({"logistic": logistic, "LightGBM": boosted}[peer], folder, name, seed)

    cells = [{"name": name, "peer": peer} for peer in ("logistic", "LightGBM")]
    return replicate("class_peers", run, cells, FOLDS).groupby("peer")[["loss", "seconds"]].mean()


def compare(names, folder, _, **chosen):
    rows = []
    for name in names:
        x, y = table(folder, name)
        method = partial(ours, kind="ordered" if name == "wine quality" else "unordered", **chosen)
        own = pd.DataFrame([scored(method, folder, name, fold) for fold in range(FOLDS)]).mean()
        others = peers(folder, name)
        rows.append(
            {"data": name, "rows": len(x), "columns": x.shape[1], "classes": y.max() + 1, "distcde": own.loss}
            | others.loss.to_dict()
            | {"over the better": own.loss / others.loss.min(), "CPU s": own.seconds}
            | {"LightGBM's, with tuning": others.seconds["LightGBM"]}
        )
    show(f"Held-out log loss, with {chosen}", rows)


if __name__ == "__main__":
    parts = {
        "design": partial(compare, DESIGN, goal="predict"),
        "second": partial(compare, SECOND, goal="predict"),
        "unseen": partial(compare, UNSEEN, goal="predict"),
        "wide": partial(compare, WIDE, goal="predict"),
        "default": partial(compare, DESIGN | WIDE, goal="explain"),
        "kernel": partial(compare, DESIGN, adjust=False),
        "peers": lambda folder, _: [peers(folder, name) for name in SETS],
    }
    run_parts(__doc__, parts, FOLDS)
