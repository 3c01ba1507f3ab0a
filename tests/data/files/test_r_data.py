"""R's own structures, serialized here as R does it."""

import struct

import numpy as np
import pandas as pd
import pytest

import distcde
from distcde.data.sources.opening import open_table

NA = -(2**31)
NIL = struct.pack(">i", 254)


def ints(*values):
    return struct.pack(f">{len(values)}i", *values)


def char(text):
    return ints(9, -1) if text is None else ints(9, len(text)) + text.encode("cp1252")


def pairs(items):
    return b"".join(ints(0x402, 1) + char(name) + value for name, value in items.items()) + NIL


def vector(kind, values, classes=(), **attributes):
    code, pack = {
        "logical": (10, ints),
        "integer": (13, ints),
        "double": (14, lambda value: struct.pack(">d", value)),
        "text": (16, char),
        "list": (19, bytes),
    }[kind]
    if classes:
        attributes["class"] = text(*classes)
    start = ints(code | 0x100 * bool(classes) | 0x200 * bool(attributes), len(values))
    return start + b"".join(map(pack, values)) + (pairs(attributes) if attributes else b"")


def text(*values, **attributes):
    return vector("text", values, **attributes)


def doubles(*values, **attributes):
    return vector("double", values, **attributes)


def compact(form, code, state):
    return ints(238, 2, 1) + char(form) + ints(2, 1) + char("base") + ints(2, 13, 1, code) + NIL + state + NIL


def frame(**columns):
    rows = {"row.names": vector("integer", [NA, -3])}
    return vector("list", list(columns.values()), ["data.frame"], names=text(*columns), **rows)


def saved(content, folder, start=b""):
    (folder / "t.rds").write_bytes(start + b"X\n" + ints(2, 0x40400, 0x20300) + content)
    return folder / "t.rds"


def cells(data):
    table, found = open_table(data), {}
    for place, name in enumerate(table.names):
        raw = table.read([place])
        levels = raw.form(0).levels
        found[name] = [None if np.isnan(x) else levels[int(x)] if levels else x for x in raw.numbers[0]]
    return found


LABELS = doubles(1, 2, np.nan, np.nan, names=text("yes", "no", "unsure", "refused"))
HAVEN = {"classes": ["haven_labelled"], "labels": LABELS}
COLUMNS = {
    "time series": (doubles(5, 6, 7, classes=["ts"], tsp=doubles(2, 4, 1)), [5, 6, 7]),
    "scaled": (doubles(5, 6, 7, dim=vector("integer", [3, 1])), [5, 6, 7]),
    "named": (vector("logical", [1, NA, 0], names=text("a", "b", "c")), [True, None, False]),
    "NA level": (vector("integer", [1, NA, 2], ["factor"], levels=text("a", None)), ["a", None, None]),
    "labelled integers": (vector("integer", [1, NA, 2], **HAVEN), ["yes", None, "no"]),
    "SPSS codes": (
        doubles(1, 99, -8, **HAVEN, na_values=doubles(99), na_range=doubles(-9, -1)),
        ["yes", None, None],
    ),
    "labelled text": (text("m", None, "m", labels=text("m", names=text("male"))), ["male", None, "male"]),
    "list": (vector("list", [text("a"), text("a", "b"), text("a")]), ["['a']", "['a', 'b']", "['a']"]),
    "3:1": (compact("compact_intseq", 13, doubles(3, 3, -1)), [3, 2, 1]),
    "period": (doubles(0, 0, 43_200, classes=["Period"], day=doubles(1, 2, 3)), [1, 2, 3.5]),
    "as.character": (
        compact("deferred_string", 16, ints(2) + doubles(1, np.nan, 3) + vector("integer", [0])),
        ["1", None, "3"],
    ),
}


@pytest.mark.parametrize("case", COLUMNS)
def test_a_column_keeps_its_values(case, tmp_path):
    assert cells(saved(frame(v=COLUMNS[case][0]), tmp_path)) == {"v": COLUMNS[case][1]}


def test_matrices_alone_and_as_columns(tmp_path):
    shape = {"dim": vector("integer", [3, 2]), "dimnames": vector("list", [NIL, text("a", "")])}
    matrix = text("p", None, "q", "r", "s", "t", **shape)
    assert cells(saved(matrix, tmp_path)) == {"a": ["p", None, "q"], "V2": ["r", "s", "t"]}
    nested = frame(m=matrix, f=frame(x=doubles(1, 2, 3)))
    assert list(cells(saved(nested, tmp_path))) == ["m.a", "m.V2", "f.x"]


def test_other_objects_do_not_matter_and_rows_count_from_zero(tmp_path):
    objects = {"now": vector("list", [doubles(1)], ["POSIXlt"]), "d": frame(v=doubles(1, 2, 9, **HAVEN))}
    table = open_table(saved(pairs(objects), tmp_path, b"RDX2\n"))
    assert table.index.equals(pd.RangeIndex(3))
    assert "Only some values have labels in 'v'" in table.warnings[0]


def test_unmarked_text_asks_for_its_encoding(tmp_path):
    path = saved(frame(v=text("Île", "a", "b")), tmp_path)
    with pytest.raises(distcde.InputError, match="Set `encoding`"):
        open_table(path)
    assert cells(distcde.DataFile(path, encoding="cp1252")) == {"v": ["Île", "a", "b"]}
