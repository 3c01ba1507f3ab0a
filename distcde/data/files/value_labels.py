"""The value labels of Stata, SPSS and SAS, in their own files or as R holds them."""

import re
from collections import Counter
from collections.abc import Mapping
from typing import Any

import pandas as pd

from distcde.data.parse import to_label


class Labeller:
    """Labels the columns of one file, and keeps one warning for those that have too few labels."""

    def __init__(self) -> None:
        self.warnings: list[str] = []
        self._partly_labelled: dict[str, str] = {}

    def apply(self, name: str, values: pd.Series, labels: Mapping[Any, Any], ordered: bool = False) -> Any:
        """Categories if every value has a label. Otherwise the labels only annotate a scale."""
        seen = sorted(value for value in values.dropna().unique() if value != "")
        named = [value for value in seen if value in labels]
        if len(named) < len(seen) or not seen:
            if named and name not in self._partly_labelled:
                self._partly_labelled[name] = f"{name!r} ({to_label(named[-1])} is {labels[named[-1]]!r})"
                self._warn_partly_labelled()
            return values
        levels: list[Any] = [str(labels[value]).strip() for value in seen]
        repeats = Counter(levels)
        if len(repeats) < len(levels):
            levels = [
                f"{level} ({to_label(value)})" if repeats[level] > 1 else level
                for level, value in zip(levels, seen, strict=True)
            ]
        elif all(re.fullmatch(r"0|-?[1-9][0-9]{0,14}", level) for level in levels):
            levels = [int(level) for level in levels]
        codes = pd.Index(seen).get_indexer(values)
        return pd.Categorical.from_codes(codes, levels, ordered=ordered)

    def _warn_partly_labelled(self) -> None:
        found = list(self._partly_labelled.values())
        more = f" and {len(found) - 5:,} more" if len(found) > 5 else ""
        self.warnings[:] = [
            f"Only some values have labels in {', '.join(found[:5])}{more}, so the values themselves were "
            "read. If a label marks a non-answer, set that value to missing."
        ]
