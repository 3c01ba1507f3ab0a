"""A linear index as variables of a fit, and back."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from distcde.data.column import Encoding
from distcde.density.index import Index
from distcde.kernels.kinds import Kind
from distcde.kernels.standardised import Terms
from distcde.results.variables import Contents, Variable, name_labels

INDEX = {
    "index": Variable(("index",), "linear index of many columns, which the model uses as a regressor"),
    "index_coefficient": Variable(("index", "term"), "slope of the index on the standardised term"),
    "index_intercept": Variable(("index",), "the index where every term is at its mean"),
    "term_column": Variable(("term",), "column that the term is made from"),
    "term_level": Variable(("term",), "code of the level that the term marks; NaN for a number"),
    "term_mean": Variable(("term",), "mean of the term in the training rows"),
    "term_scale": Variable(("term",), "standard deviation of the term in the training rows"),
}


def add_index(contents: Contents, index: Index) -> dict[str, Any]:
    """Add the index's arrays to `contents`, and return what is saved as JSON.

    That holds the encodings of all columns but the plain numeric ones, which may be very many.
    """
    terms = index.terms
    names = [encoding.name for encoding in index.encodings]
    contents.coords.update(index=name_labels(index.names), term_column=name_labels(names)[terms.columns])
    contents.values.update(index_coefficient=index.slopes, index_intercept=index.intercepts)
    contents.values.update(term_level=terms.levels, term_mean=terms.centres, term_scale=terms.scales)
    mixed = len({type(name) for name in names}) > 1
    coded = {
        str(each.name): each.to_json()
        for each in index.encodings
        if each != Encoding(each.name, each.kind) or (mixed and isinstance(each.name, int))
    }
    return {"shape": index.slopes.shape, "coded": coded}


def read_index(ds: xr.Dataset, record: Mapping[str, Any]) -> Index:
    names = ds["term_column"].values
    starts = np.r_[True, names[1:] != names[:-1]]
    encodings = [
        Encoding.from_json(record["coded"][str(name)])
        if str(name) in record["coded"]
        else Encoding(name, Kind.CONTINUOUS)
        for name in names[starts].tolist()
    ]
    terms = Terms(np.cumsum(starts) - 1, *(ds[f"term_{key}"].values for key in ("level", "mean", "scale")))
    slopes = ds["index_coefficient"].transpose("index", "term").values
    intercepts = ds["index_intercept"].values
    if list(slopes.shape) != record["shape"]:
        raise ValueError("its index has been cut")
    if not all(np.isfinite(each).all() for each in (slopes, intercepts, terms.centres, terms.scales)):
        raise ValueError("its index holds values that are not numbers")
    return Index(ds["index"].values.tolist(), encodings, terms, slopes, intercepts)
