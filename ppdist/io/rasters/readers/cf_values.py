"""What NetCDF, Zarr and the CF conventions let a variable declare about its values: gaps, and named categories."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from ppdist.io.rasters.layers import Packing

# NetCDF puts these wherever nothing was written. Its guide gives bytes none, because all their values may be needed.
_NETCDF_FILLS = {
    "int16": -32767,
    "uint16": 65535,
    "int32": -2147483647,
    "uint32": 4294967295,
    "int64": -9223372036854775806,
    "uint64": 18446744073709551614,
    "float32": 9.969209968386869e36,
    "float64": 9.969209968386869e36,
}


def applied_packing(variable: xr.DataArray) -> Packing:
    """The scale and offset that xarray applied when it opened the variable."""
    encoding = variable.encoding
    return Packing(float(encoding.get("scale_factor", 1)), float(encoding.get("add_offset", 0)))


def implicit_fill(variable: xr.DataArray) -> float | None:
    """The stored number that marks gaps by the rules of the format, which xarray does not apply.

    That is Zarr 3's `fill_value`, unless it is just the default of 0, or NetCDF's default where no `_FillValue` is set.
    """
    encoding = variable.encoding
    if "fill_value" in encoding:
        fill = encoding["fill_value"]
        is_number = np.asarray(fill).dtype.kind in "iuf"
        return float(fill) if is_number and fill != 0 and np.isfinite(fill) else None
    if _is_from_netcdf(variable) and not {"_FillValue", "_Unsigned"} & {*encoding, *variable.attrs}:
        return _NETCDF_FILLS.get(np.dtype(encoding.get("dtype", variable.dtype)).name)
    return None


def _is_from_netcdf(variable: xr.DataArray) -> bool:
    return str(variable.encoding.get("source", "")).lower().endswith((".nc", ".nc4"))


def valid_range(variable: xr.DataArray, packing: Packing) -> tuple[float, float]:
    """The lowest and the highest valid value, in true units.

    xarray's arithmetic keeps attributes but drops the encoding, so the range of a variable without one may be stale.
    """
    attributes = variable.attrs
    if "dtype" not in variable.encoding:
        return -np.inf, np.inf
    given = _numbers(attributes.get("valid_range", []))
    if len(given) != 2:
        low = _numbers(attributes.get("valid_min", []))
        high = _numbers(attributes.get("valid_max", []))
        given = [low[0] if low else -np.inf, high[0] if high else np.inf]
    stored_type = np.dtype(variable.encoding["dtype"])
    ends = np.array(given, dtype=np.float64)
    # CF wants the range in stored units. But beside stored integers, a range of floats is in true units.
    if stored_type.kind == "f" or all(isinstance(end, int) or np.isinf(end) for end in given):
        if str(variable.encoding.get("_Unsigned")).lower() == "true":
            ends[np.isfinite(ends) & (ends < 0)] += 2.0 ** (8 * stored_type.itemsize)
        ends = np.sort(ends * packing.scale + packing.offset)
    slack = 1e-6 * np.abs(ends[np.isfinite(ends)]).max(initial=0)  # for values that were unpacked in float32
    return float(ends[0] - slack), float(ends[1] + slack)


def _numbers(attribute: Any) -> list[int | float]:
    """The numbers in an attribute, which converters from HDF write as text, such as "0, 100"."""
    if not isinstance(attribute, str):
        return [item for item in np.ravel(attribute).tolist() if isinstance(item, int | float)]
    texts = re.findall(r"[-+]?\d+\.?\d*(?:[eE][-+]?\d+)?", attribute)
    return [int(text) if text.lstrip("+-").isdecimal() else float(text) for text in texts]


def category_names(attributes: Mapping[Any, Any]) -> dict[int, str]:
    """The names that `flag_meanings` gives to `flag_values`, unless those are bits that can be combined."""
    codes = _numbers(attributes.get("flag_values", []))
    meanings = attributes.get("flag_meanings", "")
    names = meanings.split() if isinstance(meanings, str) else [*map(str, meanings)]
    if "flag_masks" in attributes or len(codes) != len(names):
        return {}
    return {int(code): name for code, name in zip(codes, names, strict=True)}
