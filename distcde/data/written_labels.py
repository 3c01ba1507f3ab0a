"""Labels such as 1.1 and 1.10, which a reader takes for one number unless it is told that they are labels."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from distcde.data.names import exact
from distcde.data.parse import parse, spell_one_number
from distcde.data.sources.pandas_frames import SeriesPart
from distcde.data.spelling import MARKERS
from distcde.data.table import Table


def as_labels(table: Table, names: Iterable[Any], always: bool = False) -> Table:
    """With these columns as they were written: where numbers would merge two labels, or `always`."""
    positions = [position for name in names if (position := exact(table, name)) is not None]
    if not always:  # Other sources say themselves what is text. And whole numbers merge nothing.
        cells = [at for at in positions if table.by_part(np.array([at]))[0][0].untyped]
        positions = [
            at for at in cells if (np.nan_to_num(table.read([at]).numbers, posinf=0, neginf=0) % 1).any()
        ]
    columns = {}
    for name, text in table.text(np.array(positions, dtype=np.int64)).items():
        words = text.to_pandas()
        words = words.mask(words.isin(MARKERS)).astype("category")
        if always or spell_one_number(words.cat.categories):
            numbers, form = parse(words)
            columns[name] = numbers, replace(form, sequenced=False)
    return table.replaced(SeriesPart(list(columns), list(columns.values()))) if columns else table
