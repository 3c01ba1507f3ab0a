"""A block of candidate columns, as it travels to the worker that reads and codes it."""

from collections.abc import Sequence

import numpy as np

from distcde.data.coding import code, indicator
from distcde.data.column import Column, Encoding, Name
from distcde.data.raw import Raw, Reader
from distcde.data.rows import RowSet
from distcde.kernels.kinds import Bools, Floats, Ints, Kind


class Recipe:
    """How raw columns become candidates. Levels and medians are found again from the `kept` rows on each
    read, so that neither the client nor a task has to carry them.

    Parameters
    ----------
    sources
        For each candidate, its column among those read.
    gaps, indicators
        Whether that column has missing values; whether the candidate marks them instead of filling them.
    kept, taken
        The rows of the input that define the codes; and the rows, among those, to deliver.
    skips
        Gaps are delivered as NaN, and not filled.
    """

    def __init__(
        self,
        sources: Ints,
        kinds: Ints,
        gaps: Bools,
        indicators: Bools,
        kept: RowSet,
        taken: RowSet,
        skips: bool,
    ) -> None:
        self.sources = sources
        self.kinds = kinds
        self.gaps = gaps
        self.indicators = indicators
        self.kept = kept
        self.taken = taken
        self.skips = skips

    @property
    def fills(self) -> Bools:
        """Whether each candidate is a number whose gaps get its median."""
        return self.gaps & ~self.indicators & (self.kinds != Kind.UNORDERED) & (not self.skips)


class Block:
    def __init__(self, reader: Reader, recipe: Recipe) -> None:
        self.reader = reader
        self.recipe = recipe

    @property
    def fills_gaps(self) -> bool:
        return bool(self.recipe.fills.any())

    def load(self, gaps: bool = False) -> Floats:
        """A C-ordered `[column, row]` array, which may be read-only; float32 where that is exact.

        With `gaps`, a missing number is NaN, and not its column's median.
        """
        recipe = self.recipe
        raw = self.reader.read()
        values = recipe.kept.pick(raw.numbers)
        if not np.array_equal(recipe.sources, np.arange(len(values))):
            values = values[recipe.sources]
        labelled = [column for column, form in raw.forms.items() if form.levels is not None]
        open_gaps = (recipe.gaps & recipe.skips) | (recipe.fills & gaps)
        special = (
            (recipe.gaps & ~open_gaps) | (recipe.kinds == Kind.UNORDERED) | np.isin(recipe.sources, labelled)
        )
        if open_gaps.any() and np.isinf(values).any():
            special |= open_gaps
        values = np.require(values, requirements="W") if special.any() else values
        for place in np.flatnonzero(special).tolist():
            coded = self._code(raw, values[place], place, "", bool(recipe.gaps[place])).values
            if values.dtype == np.float32 and not np.array_equal(coded, coded.astype(np.float32)):
                values = values.astype(np.float64)
            values[place] = np.where(np.isfinite(values[place]), coded, np.nan) if open_gaps[place] else coded
        return np.require(recipe.taken.pick(values), requirements=["C", "A"])

    def columns(self, names: Sequence[Name], impute: bool) -> list[Column]:
        """The same values with their encodings; `names` are those of the candidates' source columns."""
        recipe = self.recipe
        raw = self.reader.read()
        values = recipe.kept.pick(raw.numbers)
        columns = [
            self._code(raw, values[source], place, name, impute or bool(recipe.gaps[place]))
            for place, (source, name) in enumerate(zip(recipe.sources, names, strict=True))
        ]
        return [Column(column.encoding, recipe.taken.pick(column.values)) for column in columns]

    def _code(self, raw: Raw, numbers: Floats, place: int, name: Name, impute: bool) -> Column:
        recipe = self.recipe
        if recipe.indicators[place]:
            return indicator(name, numbers)
        form = raw.form(int(recipe.sources[place]))
        column = code(name, numbers, form, Kind(recipe.kinds[place]), impute=impute)
        return Column(column.encoding, np.nan_to_num(column.values, posinf=0, neginf=0))  # an empty column


def read_columns(block: Block, names: Sequence[Name], impute: bool) -> list[Column]:
    """The task that workers run."""
    return block.columns(names, impute)


def read_encodings(block: Block, names: Sequence[Name], impute: bool) -> list[Encoding]:
    return [column.encoding for column in block.columns(names, impute)]
