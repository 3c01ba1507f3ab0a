"""A path, with what cannot always be told from the file itself."""

import os
from dataclasses import KW_ONLY, dataclass, fields

from distcde.errors import InputError
from distcde.option_checks import one_of, whole_number


@dataclass(frozen=True)
class DataFile:
    """A file, with how to read it. Pass it wherever a path is accepted.

    A plain path is enough unless a message asks for one of these.

    Parameters
    ----------
    path : str or path-like
    delimiter : str, optional
        The character between the cells of a text file.
    decimal : {".", ","}, optional
        The decimal mark, for numbers such as 1.234 that could be read either way.
    encoding : str, optional
        Of a text, Stata, SAS, SPSS or R file.
    header_row : int, optional
        The row that holds the column names, counting from 1.
    sheet : str, optional
        The name of a workbook's sheet.
    member : str, optional
        The netCDF or Zarr group, object in R data, or SAS transport member to read.
    date_order : {"dmy", "mdy", "ymd"}, optional
        Of dates in text, such as 01/02/03.
    first_year : int, optional
        The earliest year that a two-digit year can mean.

    Examples
    --------
    >>> survey = DataFile("survey.xlsx", sheet="Wave 2", header_row=3)
    """

    path: str | os.PathLike[str]
    _: KW_ONLY
    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    header_row: int | None = None
    sheet: str | None = None
    member: str | None = None
    date_order: str | None = None
    first_year: int | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.path, str | os.PathLike):
            raise InputError(f"DataFile takes a path, but got a {type(self.path).__name__}.")
        delimiter = self.delimiter
        if delimiter is not None and (
            not isinstance(delimiter, str) or len(delimiter) != 1 or delimiter in '"\r\n'
        ):
            raise InputError(f"`delimiter` must be one character, such as ';' or '\\t', not {delimiter!r}.")
        if self.decimal not in (None, ".", ","):
            raise InputError(f"`decimal` must be '.' or ',', not {self.decimal!r}.")
        if self.header_row is not None and (type(self.header_row) is not int or self.header_row < 1):
            raise InputError(f"`header_row` must be a row number from 1 up, not {self.header_row!r}.")
        if self.date_order is not None:
            one_of("date_order", self.date_order, ["dmy", "mdy", "ymd"])
        if self.first_year is not None:
            whole_number("first_year", self.first_year, 1000, 9900)
        if self.encoding is not None:
            try:
                "a".encode(self.encoding)
            except (LookupError, TypeError) as error:
                raise InputError(
                    f"`encoding` must be a name such as 'utf-8' or 'cp1252', not {self.encoding!r}."
                ) from error

    def allow(self, kind: str, *options: str) -> None:
        """Refuse any option that a file of this kind would ignore."""
        for field in fields(self)[1:]:
            if getattr(self, field.name) is not None and field.name not in options:
                raise InputError(f"`{field.name}` does not apply to {kind}. Leave it out.")

    def choose_member(self, names: list[str]) -> str:
        """The one that was asked for, or the only one."""
        if self.member in names or (self.member is None and len(names) == 1):
            return self.member or names[0]
        lacks = "holds several tables" if self.member is None else f"has no member {self.member!r}"
        raise InputError(f"{self.path} {lacks}. Choose one of {names[:20]} with `member`.")


class OneOfSeveral(DataFile):
    """A command's flags are for all of its files, so each takes those that fit its format."""

    def allow(self, kind: str, *options: str) -> None:
        return None
