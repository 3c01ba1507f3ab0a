"""The classifiers of a response with levels as plain arrays and JSON, and back."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from distcde.density.numerics.discrete import Classifier, ClassMixture, DiscreteDistribution
from distcde.density.numerics.distribution import Distribution
from distcde.learners.classes.pool import ClassPool
from distcde.results.stored_model import pack_stacks, unpack_arrays
from distcde.results.variables import Contents, Variable

CLASSIFIERS = {
    "held_out_probability": Variable(
        ("learnt_obs", "learnt_level"), "the classifiers' probability of the level, learnt without the row"
    ),
    "learnt_obs": Variable(("learnt_obs",), "place among `obs` of a row that the classifiers learnt from"),
}


def add_classifiers(contents: Contents, model: ClassMixture) -> dict[str, Any]:
    """Add the classifiers' arrays to `contents`, and return what is saved as JSON."""
    pools = {f"classifier{place}": each.pool for place, each in enumerate(model.classifiers)}
    layout, contents.values["learner"] = pack_stacks(pools)
    contents.values["held_out_probability"] = model.held_out
    contents.coords["learnt_obs"] = np.argsort(model.core.training.places)[model.places]
    parts = [{"columns": each.columns.tolist(), "share": each.share} for each in model.classifiers]
    return {"kernel_columns": model.kernel_columns, "layout": layout, "parts": parts}


def read_classifiers(ds: xr.Dataset, record: Mapping[str, Any], kernel: Distribution) -> ClassMixture:
    """Raises KeyError, TypeError or ValueError if a part is missing or changed."""
    if not isinstance(kernel, DiscreteDistribution):
        raise TypeError("its classifiers have no levels to predict")
    pools = map(ClassPool.from_arrays, unpack_arrays(record["layout"], ds["learner"].values).values())
    classifiers = tuple(
        Classifier(pool, np.array(part["columns"], dtype=np.int64), float(part["share"]))
        for pool, part in zip(pools, record["parts"], strict=True)
    )
    held_out = ds["held_out_probability"].transpose("learnt_obs", "learnt_level").values
    rows, count = ds["learnt_obs"].values, len(kernel.training.levels)
    fitting = all(
        len(each.pool.start) == count
        and len(each.columns) == len(each.pool.coding.kinds)
        and np.isin(each.columns, np.arange(ds.sizes["predictor"])).all()
        for each in classifiers
    )
    if not fitting or held_out.shape[1] != count or not np.isin(rows, np.arange(ds.sizes["obs"])).all():
        raise ValueError("its classifiers have been cut or changed")
    return ClassMixture(kernel, classifiers, kernel.training.places[rows].astype(np.int64), held_out)
