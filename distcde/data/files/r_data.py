"""R's .rds and .RData files. They are parsed as data, so no R code runs."""

import warnings
from typing import Any

import numpy as np
import pandas as pd
import rdata
import xarray as xr

from distcde.data.dates import as_stamps
from distcde.data.files.location import Location
from distcde.data.sources.data_file import DataFile
from distcde.data.sources.pandas_frames import frame_table
from distcde.data.table import Table
from distcde.errors import InputError

_DAYS_IN = {"secs": 1 / 86_400, "mins": 1 / 1440, "hours": 1 / 24, "days": 1, "weeks": 7}


def _floats(values: Any) -> Any:
    return np.ma.filled(np.ma.asarray(values).astype(np.float64), np.nan)


def _labelled(values: Any, attrs: Any) -> Any:
    """As haven imports them. They are categories if every value has a label."""
    labels, series = attrs.get("labels"), pd.Series(np.asarray(values))
    if not isinstance(labels, xr.DataArray) or not series.dropna().isin(labels.values).all():
        return values
    names = pd.Series(labels[labels.dims[0]].values, labels.values).sort_index()
    return pd.Categorical(series.map(names), names.unique())


def _big_integers(values: Any, _: Any) -> Any:
    bits = np.asarray(values, dtype=np.float64).view(np.int64)
    return pd.arrays.IntegerArray(bits, bits == np.iinfo(np.int64).min)


def _broken_down_time(*_: Any) -> Any:
    raise InputError("The R data holds POSIXlt times. Convert them with as.POSIXct, and save it again.")


_CLASSES = {
    **rdata.conversion.DEFAULT_CLASS_MAP,
    "Date": lambda values, _: as_stamps(_floats(values)),
    "POSIXct": lambda values, _: pd.DatetimeIndex(as_stamps(_floats(values) / 86_400), tz="UTC").array,
    "POSIXlt": _broken_down_time,
    "difftime": lambda values, attrs: _floats(values) * _DAYS_IN[str(attrs["units"][0])],
    "haven_labelled": _labelled,
    "integer64": _big_integers,
}


def _as_frame(value: Any) -> pd.DataFrame | None:
    if isinstance(value, xr.DataArray | np.ndarray) and value.ndim == 2:
        return value.to_pandas() if isinstance(value, xr.DataArray) else pd.DataFrame(value)
    return value if isinstance(value, pd.DataFrame) else None


def r_table(file: Location, options: DataFile) -> Table:
    options.allow("R data", "member", "encoding")
    with file.stream() as content:
        stored = content.read()
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of classes such as tbl_df, whose parent class serves
            parsed = rdata.parser.parse_data(stored, extension=".rda" if stored.startswith(b"RD") else ".rds")
            found = rdata.conversion.convert(parsed, _CLASSES, default_encoding=options.encoding or "utf-8")
    except InputError:
        raise
    except Exception as error:  # the parser raises whatever it runs into
        raise InputError(
            f"Cannot read {file} as R data ({error!r}). Save a plain data frame with saveRDS, or use Parquet."
        ) from error
    objects = found if isinstance(found, dict) else {file.name: found}
    frames = {str(name): frame for name, value in objects.items() if (frame := _as_frame(value)) is not None}
    if not frames:
        raise InputError(f"{file} holds no data frame or matrix. Save one with saveRDS.")
    return frame_table(frames[options.choose_member(list(frames))])
