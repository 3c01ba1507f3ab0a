"""A small table with every sort of column, and what `prepare` makes of any form of it."""

import numpy as np
import pandas as pd

from distcde.data.preparation import prepare
from distcde.engine.runner import Runner


def mixed_frame(n=60, seed=0):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=n).round(4)
    return pd.DataFrame(
        {
            "y": (x + 0.3 * rng.normal(size=n)).round(4),
            "x": x,
            "income": rng.uniform(500, 90_000, n).round(2),
            "kids": rng.integers(0, 4, n),
            "région": rng.choice(["Île", "Nord", "Sud ouest"], n),
        }
    )


def sample_of(data, response="y", given=(), **options):
    return prepare(Runner(progress=False), data, roles={"response": response, "given": given}, **options)


def contents(data, response="y", **options):
    """Each usable column's kind and values in the user's own terms, by name."""
    sample = sample_of(data, response, **options)
    columns = sample.roles["response"] + sample.columns(Runner(progress=False), sample.usable)
    return {str(c.name): (c.kind.label, c.labels(c.values).tolist()) for c in columns}
