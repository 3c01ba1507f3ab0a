"""The CF conventions' missing values, as far as xarray leaves them in an array."""

import base64
import struct
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from distcde.data.raw import float_type

# What netCDF puts in cells that were never written. Bytes have too few values to spare one.
_DEFAULT_FILLS = {
    "i2": -32767,
    "u2": 65535,
    "i4": 1 - 2**31,
    "u4": 2**32 - 1,
    "i8": 2 - 2**63,
    "u8": 2**64 - 2,
}
_FLOAT_FILL = 9.969209968386869e36


@dataclass(frozen=True)
class Validity:
    """In the units of the unpacked values."""

    low: float
    high: float
    fill: float | None

    @classmethod
    def of(cls, array: Any, netcdf: bool) -> Self | None:
        """`array` has `attrs` and, from its decoding, `encoding`."""
        if array.dtype.kind not in "fiu":
            return None
        attrs, encoding = array.attrs, array.encoding
        stored = np.dtype(encoding.get("dtype", array.dtype))
        ends = np.ravel(
            attrs.get("valid_range", [attrs.get("valid_min", -np.inf), attrs.get("valid_max", np.inf)])
        )
        low, high = ends.tolist() if len(ends) == 2 and ends.dtype.kind in "fiu" else (-np.inf, np.inf)
        fill = None
        if "source" in encoding and encoding.get("_FillValue") is None:
            fill = (
                _FLOAT_FILL if stored.kind == "f" else _DEFAULT_FILLS.get(stored.str[1:]) if netcdf else None
            )
        scale, offset = (
            float(encoding.get(key, usual)) for key, usual in (("scale_factor", 1), ("add_offset", 0))
        )
        # The range should be packed too, but one in floats beside packed integers cannot be.
        if (
            (scale, offset) != (1, 0)
            and (stored.kind == "f" or np.all(ends[np.isfinite(ends)] % 1 == 0))
            and not (stored.kind != "f" and "valid_range" in attrs and ends.dtype.kind == "f")
        ):
            half = 0.5 * (stored.kind != "f")
            low, high = sorted([(low - half) * scale + offset, (high + half) * scale + offset])
        if fill is not None and (scale, offset) != (1, 0):
            fill = fill * scale + offset
        return None if (low, high, fill) == (-np.inf, np.inf, None) else cls(low, high, fill)

    def mask(self, values: Any) -> Any:
        """A NumPy array with NaN for what is not valid; itself if all is."""
        invalid = (
            (values < self.low) | (values > self.high) if np.isfinite([self.low, self.high]).any() else False
        )
        if self.fill is not None:
            packed = isinstance(self.fill, float) and self.fill != _FLOAT_FILL
            invalid = invalid | (
                np.isclose(values, self.fill, rtol=2e-7, atol=0) if packed else values == self.fill
            )
        return (
            np.where(invalid, np.nan, values.astype(float_type(values.dtype))) if np.any(invalid) else values
        )


class Valid:
    """A stored array that is masked as it is read."""

    def __init__(self, array: Any, validity: Validity) -> None:
        self.array = array
        self.validity = validity
        self.shape = array.shape
        self.ndim = array.ndim
        self.dtype = float_type(array.dtype)

    def __getitem__(self, key: Any) -> Any:
        return self.validity.mask(np.asarray(self.array[key]))


def bare_attrs(attrs: Mapping[str, Any], fill: Any) -> dict[str, Any]:
    """A bare Zarr array's attributes as xarray expects them. `fill` is its own, in Zarr 2, or None."""
    found = {key: value for key, value in attrs.items() if key not in ("_ARRAY_DIMENSIONS", "coordinates")}
    if isinstance(found.get("_FillValue"), str):  # xarray stores a float's in base 64
        text = found["_FillValue"]
        found["_FillValue"] = (
            struct.unpack("<d", base64.b64decode(text))[0] if text.endswith("=") else float(text)
        )
    return {"_FillValue": fill, **found} if fill else found
