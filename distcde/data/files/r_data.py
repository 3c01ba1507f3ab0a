"""R's .rds and .RData files. They are parsed as data, so no R code runs.

rdata only parses them. Its converter shifts time series, loses gaps and fails on objects beside the table.
"""

import warnings
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
from rdata.parser import DEFAULT_ALTREP_MAP, CharFlags, RObjectType, parse_data

from distcde.data.dates import as_stamps
from distcde.data.files.location import Location
from distcde.data.files.value_labels import Labeller
from distcde.data.keys import is_count
from distcde.data.sources.data_file import DataFile
from distcde.data.sources.pandas_frames import frame_table
from distcde.data.table import Table
from distcde.errors import InputError

_DAYS_IN = {"secs": 1 / 86_400, "mins": 1 / 1440, "hours": 1 / 24, "days": 1, "weeks": 7}
_PERIOD_DAYS = {"year": 365.25, "month": 365.25 / 12, "day": 1, "hour": 1 / 24, "minute": 1 / 1440}
_IN_SECONDS = {"ITime", "Duration", "Interval", "Period"}  # of data.table and lubridate
_ATOMIC = (RObjectType.LGL, RObjectType.INT, RObjectType.REAL, RObjectType.STR)


def _pairs(node: Any) -> dict[str, Any]:
    """A list of attributes, or of a workspace's objects."""
    found = {}
    while node is not None and node.info.type is RObjectType.LIST:
        symbol = node.tag.referenced_object or node.tag
        found[symbol.value.value.decode(errors="backslashreplace")], node = node.value
    return found


def _numbers_as_text(state: Any) -> Any:
    """R stores `as.character(x)` as x, and rdata then spells NA out."""
    info, chars = DEFAULT_ALTREP_MAP[b"deferred_string"](state)
    for char in chars:
        char.value = None if char.value == b"nan" else char.value
    return info, chars


def _sequence(state: Any) -> Any:
    """rdata cuts a falling one short."""
    count, start, step = state.value
    return DEFAULT_ALTREP_MAP[b"compact_realseq"](state)[0], start + step * np.arange(count)


_COMPACT_FORMS = {
    **DEFAULT_ALTREP_MAP,
    b"deferred_string": _numbers_as_text,
    b"compact_intseq": _sequence,
    b"compact_realseq": _sequence,
}


class _Reader:
    def __init__(self, encodings: list[str]) -> None:
        self.encodings = encodings
        self.labeller = Labeller()

    def _text(self, char: Any) -> str | None:
        if char.value is None:
            return None
        flags = char.info.gp
        marked = (
            ["utf-8"] if flags & CharFlags.UTF8 else ["cp1252", "latin-1"] if flags & CharFlags.LATIN1 else []
        )
        for encoding in marked + self.encodings:
            with suppress(UnicodeError, LookupError):
                return str(char.value, encoding)
        raise InputError(
            f"The R data holds text of an unknown encoding: {char.value[:40]!r}. "
            "Set `encoding`, such as 'cp1252'."
        )

    def _values(self, node: Any) -> Any:
        """Text with None, or floats with NaN, where R has NA."""
        if node is None or node.info.type not in _ATOMIC:
            return np.empty(0)
        if node.info.type is RObjectType.STR:
            return np.array([self._text(char) for char in node.value], dtype=object)
        values = np.ma.filled(np.ma.asarray(node.value).astype(np.float64, copy=False), np.nan)
        return np.where(np.isnan(values), np.nan, values)  # R's own NaN makes arithmetic warn

    def _attribute(self, node: Any, name: str) -> list[Any]:
        return list(self._values(_pairs(node.attributes).get(name)).tolist())

    def _items(self, node: Any) -> list[tuple[str, Any]]:
        names = self._attribute(node, "names") or range(1, len(node.value) + 1)
        return list(zip(map(str, names), node.value, strict=True))

    def _is_frame(self, node: Any) -> bool:
        return node.info.type is RObjectType.VEC and "data.frame" in self._attribute(node, "class")

    def _is_table(self, node: Any) -> bool:
        return self._is_frame(node) or (node.info.type in _ATOMIC and len(self._attribute(node, "dim")) == 2)

    def tables(self, root: Any, name: str) -> dict[str, Any]:
        """The object itself, or those among a workspace's or a list's."""
        if self._is_table(root):
            return {name: root}
        items = self._items(root) if root.info.type is RObjectType.VEC else _pairs(root).items()
        return {name: node for name, node in items if self._is_table(node)}

    def frame(self, node: Any, name: str = "") -> pd.DataFrame:
        if not self._is_frame(node):
            return self._matrix(node, name)
        rows = self._values(_pairs(node.attributes)["row.names"])
        if rows.dtype != object:  # NA and a count stand for 1:n, which labels nothing
            rows = np.arange(abs(rows[1])) if np.isnan(rows[:1]).any() else rows
            rows = rows.astype(np.int64)
        columns = [
            each for own, column in self._items(node) for each in self._columns(own, column, len(rows))
        ]
        frame = pd.DataFrame({place: values for place, (_, values) in enumerate(columns)}, range(len(rows)))
        return frame.set_axis([own for own, _ in columns], axis=1).set_axis(pd.Index(rows))

    def _matrix(self, node: Any, name: str) -> pd.DataFrame:
        n, p = map(int, self._attribute(node, "dim"))
        names = _pairs(node.attributes).get("dimnames")
        rows, columns = (self._values(each).tolist() for each in names.value) if names else ([], [])
        columns = [own or f"V{place + 1}" for place, own in enumerate(columns)]
        values = self._vector(name, node)
        if isinstance(values, np.ndarray):
            frame = pd.DataFrame(values.reshape(p, n).T)
        else:
            frame = pd.DataFrame({place: values[place * n : (place + 1) * n] for place in range(p)})
        return frame.set_axis(columns or range(p), axis=1).set_axis(rows or range(n))

    def _columns(self, name: str, node: Any, n: int) -> Iterator[tuple[str, Any]]:
        if self._is_table(node):
            inner = self.frame(node, name).reset_index(drop=True)
            alone = inner.shape[1] == 1 and not self._is_frame(node)  # as `scale` leaves a column
            for own, values in inner.items():
                yield name if alone else f"{name}.{own + 1 if isinstance(own, int) else own}", values
        elif "POSIXlt" in self._attribute(node, "class"):
            raise InputError(
                f"Column {name!r} holds POSIXlt times. Convert it with as.POSIXct, and save it again."
            )
        elif node.info.type in _ATOMIC and len(node.value) == n:
            yield name, self._vector(name, node)
        elif node.info.type is RObjectType.VEC and len(node.value) == n:  # refused later, if it is used
            yield name, pd.Series(self._cell(node), dtype=object)
        else:
            raise InputError(f"Column {name!r} has no plain value for each row. Save the data without it.")

    def _cell(self, node: Any) -> list[Any]:
        if node.info.type is RObjectType.VEC:
            return [self._cell(item) for item in node.value]
        return pd.Series(self._vector("", node)).tolist() if node.info.type in _ATOMIC else []

    def _vector(self, name: str, node: Any) -> Any:
        values = self._values(node)
        classes = set(self._attribute(node, "class"))
        if "factor" in classes:
            places, levels = pd.factorize(np.array(self._attribute(node, "levels"), dtype=object))
            codes = np.append(-1, places)[np.nan_to_num(values).astype(np.int64)]
            return pd.Categorical.from_codes(codes, levels, "ordered" in classes)
        if "integer64" in classes:
            bits = np.asarray(node.value, dtype=np.float64).view(np.int64)
            return pd.arrays.IntegerArray(bits, bits == np.iinfo(np.int64).min)
        if "Date" in classes:
            return as_stamps(values)
        if "POSIXct" in classes:
            return pd.DatetimeIndex(as_stamps(values / 86_400), tz="UTC").array
        if "difftime" in classes:
            return values * _DAYS_IN[self._attribute(node, "units")[0]]
        if classes & _IN_SECONDS:
            parts = (np.array(self._attribute(node, unit) or 0) * days for unit, days in _PERIOD_DAYS.items())
            return sum(parts, values / 86_400)
        if node.info.type is RObjectType.LGL:
            return pd.arrays.BooleanArray(values == 1, np.isnan(values))
        labels = _pairs(node.attributes).get("labels")
        return self._labelled(name, node, labels) if labels or "haven_labelled" in classes else values

    def _labelled(self, name: str, node: Any, labels: Any) -> Any:
        """As haven imports them, with SPSS's own missing values."""
        values = pd.Series(self._values(node))
        values = values.mask(values.isin(self._attribute(node, "na_values")))
        if bounds := self._attribute(node, "na_range"):
            values = values.mask(values.between(*bounds))
        names = self._attribute(labels, "names") if labels else []
        return self.labeller.apply(name, values, dict(zip(self._values(labels), names, strict=False)))


def r_table(file: Location, options: DataFile) -> Table:
    options.allow("R data", "member", "encoding")
    with file.stream() as content:
        stored = content.read()
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of attributes that the parser does not expect
            parsed = parse_data(
                stored,
                extension=".rda" if stored.startswith(b"RD") else ".rds",
                altrep_constructor_dict=_COMPACT_FORMS,
            )
        reader = _Reader(
            [options.encoding] if options.encoding else ["utf-8", parsed.extra.encoding or "utf-8"]
        )
        tables = reader.tables(parsed.object, file.name)
        if not tables:
            raise InputError(f"{file} holds no data frame or plain matrix. Save one with saveRDS.")
        frame = reader.frame(tables[options.choose_member(list(tables))])
    except InputError:
        raise
    except Exception as error:  # the parser raises whatever it runs into
        raise InputError(
            f"Cannot read {file} as R data ({error!r}). It is damaged, or holds more than data, such as a "
            "package's function. Save the data frame alone with saveRDS, or use Parquet."
        ) from error
    automatic = frame.index.dtype.kind == "i" and is_count(frame.index)
    table = frame_table(frame, labelled=not automatic)
    table.warnings += reader.labeller.warnings
    return table
