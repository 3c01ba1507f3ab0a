"""Excel and OpenDocument workbooks."""

from collections.abc import Sequence
from datetime import time, timedelta
from typing import Any

from python_calamine import CalamineError, CalamineWorkbook

from distcde.data.dates import object_days
from distcde.data.files.location import Location
from distcde.data.files.spill import row_table
from distcde.data.files.text_blocks import listed_blocks
from distcde.data.files.text_cells import Cells, decimal_mark
from distcde.data.files.text_layout import Layout
from distcde.data.names import listing
from distcde.data.parse import LARGEST_EXACT
from distcde.data.sources.data_file import DataFile
from distcde.data.table import Table
from distcde.data.written_labels import as_labels
from distcde.errors import InputError

_HEADER_ROWS = 100


def workbook_table(file: Location, options: DataFile, wanted: Sequence[Any], scratch: str | None) -> Table:
    try:
        with file.stream() as content, CalamineWorkbook.from_filelike(content) as book:
            names = book.sheet_names
            if options.sheet is not None and options.sheet not in names:
                raise InputError(f"{file.name} has no sheet {options.sheet!r}, only {listing(names, 20)}.")
            sheets = {name: book.get_sheet_by_name(name) for name in names if options.sheet in (None, name)}
            name = _choose(file, sheets, wanted)
            rows = sheets[name].to_python(skip_empty_area=False)
            margin = sheets[name].start[1]  # type: ignore[index]
    except CalamineError as error:
        raise InputError(
            f"Cannot read {file} as a workbook ({error}). Save it as .xlsx without a password, or as CSV."
        ) from error

    def laid_out() -> Layout:
        numbered = ((number, [_text(cell) for cell in row[margin:]]) for number, row in enumerate(rows, 1))
        return Layout(numbered, wanted, options.header_row)

    typed_as_text = [[cell for cell in row if isinstance(cell, str)] for row in rows[:_HEADER_ROWS]]
    decimal = options.decimal or decimal_mark(typed_as_text)
    layout = laid_out()
    notes = {"format": "workbook", "sheet": name}
    cells = Cells(
        layout, lambda _: listed_blocks(laid_out(), layout.warnings), None, decimal, notes, 0, options
    )
    if sum(sheet.start is not None for sheet in sheets.values()) > 1:
        cells.warnings.append(f"Read only sheet {name!r} of {file.name}. To read another, set `sheet`.")
    # A sheet knows which cells are text, and so that 1.1 and 1.10 in a column of them are two labels.
    columns = zip(*(row[margin:] for row in rows[layout.header_row :]), strict=True)
    texts = [
        name
        for name, own in zip(layout.names, columns, strict=False)
        if all(isinstance(cell, str) for cell in own)
    ]
    return as_labels(row_table(cells, scratch), texts)


def _choose(file: Location, sheets: dict[str, Any], wanted: Sequence[Any]) -> str:
    """The only sheet with content, or the only one that has the columns asked for."""
    filled = [name for name, sheet in sheets.items() if sheet.start is not None]
    if not filled:
        raise InputError(f"{file.name} has nothing in {listing(list(sheets))}.")
    names = {item for item in wanted if isinstance(item, str) and "*" not in item}
    # With a join, some of the names are another table's.
    hits = [
        max(
            len(names & {_text(cell).strip() for cell in row})
            for row in sheets[name].to_python(nrows=_HEADER_ROWS)
        )
        for name in filled
    ]
    fitting = [name for name, count in zip(filled, hits, strict=True) if count == max(hits)]
    if len(fitting) > 1:
        raise InputError(f"{file.name} has several sheets, {listing(fitting, 20)}. Choose one with `sheet`.")
    return fitting[0]


def _text(cell: Any) -> str:
    """Text that parses back to the cell's value, so that sheets and text files share one parser."""
    if isinstance(cell, time | timedelta):
        cell = object_days(cell)
    if not isinstance(cell, float):
        return str(cell)
    if cell.is_integer() and abs(cell) < LARGEST_EXACT / 10:
        return str(int(cell))
    text = repr(cell)
    return f"{text}0" if text[-4:-3] == "." and "e" not in text else text  # 1.234 could pass for thousands
