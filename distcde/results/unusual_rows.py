"""Counts of new rows that a fit may answer poorly. Those of several blocks of rows add up."""

import re
from collections import Counter
from dataclasses import dataclass, field
from typing import Self

import numpy as np
from scipy.stats import betabinom

from distcde.data.names import listing
from distcde.kernels.kinds import Floats, Kind
from distcde.results.fit_dataset import Fit

# Rows like the training rows fall outside their range now and then. Below this share, there is no warning.
_SMALL_SHARE = 0.05
# From this share up, there always is one.
_LARGE_SHARE = 0.5
# Between the two, there is one if rows like the training rows would reach that share with less probability.
_CHANCE = 1e-3
# About single columns, of which a classifier may use hundreds.
_MOST_WARNINGS = 5
_COUNT = re.compile(r"in ([\d,]+) of the (?:[\d,]+ )?new rows")


def _far(old: Floats) -> float:
    """How far past the training range counts as far: one to three standard deviations, by its end gaps."""
    ends = np.quantile(old, np.clip([0, 5 / len(old), 1 - 5 / len(old), 1], 0, 1))
    return float(np.clip(3 * np.diff(ends)[::2].max(), old.std(), 3 * old.std()))


@dataclass
class UnusualRows:
    """`counts` are keyed by what was found, and the place of the regressor if it is about one."""

    counts: Counter[tuple[str, int]] = field(default_factory=Counter)
    messages: list[str] = field(default_factory=list)

    @classmethod
    def among(cls, fit: Fit, x: Floats, y: Floats, messages: list[str]) -> Self:
        """`y` has one column if the response was observed, and otherwise none."""
        found = cls(messages=messages)
        outside = np.full(len(x), False)
        for place, (encoding, old, new) in enumerate(zip(fit.predictors, fit.x.T, x.T, strict=True)):
            if encoding.kind == Kind.CONTINUOUS:
                beyond = np.maximum(old.min() - new, new - old.max())
                outside |= beyond > 0
                found.add("outside", np.sum(beyond > 0), place)
                found.add("far", np.sum(beyond > _far(old)), place)
            else:
                found.add(
                    "level", np.sum(~np.isin(new, old) & ((new >= 0) | (encoding.levels is None))), place
                )
        found.add("rows", len(x))
        found.add("outside", np.count_nonzero(outside))
        if fit.family.support:
            found.add("impossible", int(np.sum(~fit.family.support.holds(y))))
        elif fit.response.encoding.is_quantity:
            found.add("impossible", int(np.sum(~np.isin(y, fit.response.values))))
        return found

    def add(self, what: str, count: int | np.integer, place: int = -1) -> None:
        self.counts[what, place] += int(count)

    def __add__(self, other: "UnusualRows") -> "UnusualRows":
        """Messages that differ only in their counts of rows become one."""
        merged: dict[str, str] = {}
        for message in self.messages + other.messages:
            key = _COUNT.sub("", message)
            if len(counts := _COUNT.findall(merged.get(key, "") + message)) == 2:
                total = sum(int(each.replace(",", "")) for each in counts)
                message = _COUNT.sub(f"in {total:,} of the new rows", message)
            merged[key] = message
        return UnusualRows(self.counts + other.counts, list(merged.values()))

    def warnings(self, fit: Fit) -> list[str]:
        found = list(self.messages)
        for place, (encoding, old) in enumerate(zip(fit.predictors, fit.x.T, strict=True)):
            about = {
                "far": f"lies far outside the training range ({old.min():.6g} to {old.max():.6g})",
                "level": "has a level that the training rows did not have",
            }
            found += [
                f"Column {encoding.name!r} {text} in {self.counts[what, place]:,} of the new rows. "
                "The answers there rest on training rows that are unlike them, and may be poor."
                for what, text in about.items()
                if self.counts[what, place]
            ]
        if (more := len(found) - len(self.messages) - _MOST_WARNINGS + 1) > 1:
            found[-more:] = [f"{more:,} more columns have values unlike those of the training rows."]
        if count := self.counts["impossible", -1]:
            found.append(
                f"The fit takes the value of {fit.response.name!r} in {count:,} of the new rows to be "
                "impossible, so their density is zero. Check `bounds` and `kinds`."
            )
        if count := self.counts["unlisted", -1]:
            found.append(
                f"In {count:,} of the new rows, over 1% of the mass lies beyond the whole numbers that "
                "`mass` lists. Use cdf() or pdf() with your own values."
            )
        if count := self.counts["past follow-up", -1]:
            found.append(
                f"For {count:,} of the new rows, an answer lies past the end of follow-up, where "
                f"{fit.response.name!r} is {fit.horizon:,.6g}. Nothing is known there, so a probability is "
                "NaN and a time is inf. Use survival() at earlier times."
            )
        if count := self.counts["restricted", -1]:
            found.append(
                f"{count:,} of the new rows may outlive the follow-up, so the mean of {fit.response.name!r} "
                f"is unknown. This is the restricted mean, which counts any later time as {fit.horizon:,.6g}."
            )
        if count := self.counts["fell back", -1]:
            found.append(
                f"The kernel window of {count:,} of the new rows had no usable weights, so wider "
                "ones stood in."
            )
        return found + self._range_warning(fit)

    def _range_warning(self, fit: Fit) -> list[str]:
        count = self.counts["outside", -1]
        rows = self.counts["rows", -1]
        places = range(len(fit.predictors))
        if count <= max((self.counts["far", place] for place in places), default=0):
            return []
        # The n training rows cut a column into n + 1 equally likely gaps, of which two lie outside.
        ends = 2 * sum(each.kind == Kind.CONTINUOUS for each in fit.predictors)
        n = len(fit.x)
        by_chance = betabinom.sf(count - 1, rows, ends, max(n + 1 - ends, 1)) > _CHANCE
        if count < (_LARGE_SHARE if by_chance else _SMALL_SHARE) * rows:
            return []
        names = [fit.predictors[place].name for place in places if self.counts["outside", place]]
        how = (
            "go on along the slopes at its edge, and widen"
            if fit.model.extrapolation
            else "stay as at its edge"
        )
        return [
            f"{count / rows:.0%} of the new rows ({count:,} of {rows:,}) lie outside the training range of "
            f"{listing(names)}. The answers there {how}, and no training row can vouch for them."
        ]
