"""Records with dates, from pandas or xarray, which are never imported here."""

from __future__ import annotations

import datetime
import re
from typing import Any, TypeAlias

import numpy as np

from subdiff import _checks as check
from subdiff._types import Array
from subdiff.errors import ArgumentError, ArgumentTypeError

Duration: TypeAlias = str | datetime.timedelta | np.timedelta64
Date: TypeAlias = str | datetime.date | np.datetime64

_SECONDS = {
    **dict.fromkeys(["ns", "nanosecond"], 1e-9),
    **dict.fromkeys(["us", "microsecond"], 1e-6),
    **dict.fromkeys(["ms", "millisecond"], 1e-3),
    **dict.fromkeys(["s", "sec", "second"], 1.0),
    **dict.fromkeys(["m", "min", "minute"], 60.0),
    **dict.fromkeys(["h", "H", "hr", "hour"], 3600.0),
    **dict.fromkeys(["D", "d", "day"], 86400.0),
    **dict.fromkeys(["W", "w", "week"], 604800.0),
}
_SECOND = np.timedelta64(1, "s")
_ALIKE = 0.12  # spacings that differ by less are one: so do the months, and days of 23 hours
_GAP = 1.5  # in usual spacings: a longer one has room for a missing date


def read_record(series: Any, unit: Duration, origin: Date | None) -> tuple[Array, Any]:
    """Return the times of a record in a unit, and its values, with time along their first axis."""
    seconds = _seconds_in(unit)
    series, dates = _with_dates(series)
    if len(dates) < 2:
        raise ArgumentError(f"series has {len(dates)} rows, but a Table needs at least two.")
    if (undated := np.flatnonzero(dates.isna())).size:
        raise ArgumentError(f"series has no date in row {undated[0]}; drop that row.")
    elapsed = _seconds_since(dates, dates[0])
    _check_order(dates, elapsed)
    _check_spacing(dates, elapsed)
    _check_values(dates, series)
    if origin is not None:
        elapsed = _seconds_since(dates, _like(dates, origin))
    if hasattr(series, "drop_vars"):  # the dates have served, and NumPy has no time zones
        series = series.assign_coords({series.dims[0]: elapsed / seconds})
    return elapsed / seconds, _as_numbers(series)


def _seconds_in(unit: object) -> float:
    seconds = None
    if isinstance(unit, datetime.timedelta):
        seconds = unit.total_seconds()
    elif isinstance(unit, np.timedelta64):
        if np.datetime_data(unit.dtype)[0] not in ("Y", "M", "generic"):
            seconds = float(unit / _SECOND)
    elif isinstance(unit, str) and (parts := re.fullmatch(r"(\d+\.?\d*)? ?([a-zA-Z]+)", unit)):
        number, name = parts.groups()
        if one := _SECONDS.get(name) or _SECONDS.get(name.removesuffix("s") if name[2:] else ""):
            seconds = float(number or 1) * one
    if seconds is None or not seconds > 0:
        raise ArgumentError(
            "unit must be the equation's unit of time: 's', 'min', 'h', 'D', 'W' or a positive "
            f"timedelta; got {check.show(unit)}. Months and years vary, so write '365.25 D'."
        )
    return seconds


def _with_dates(series: Any) -> tuple[Any, Any]:
    """Return the record with time first, and its index of dates or durations."""
    if hasattr(series, "dims") and hasattr(series, "indexes") and hasattr(series, "dtype"):
        indexes = {dim: series.indexes[dim] for dim in series.dims if dim in series.indexes}
    elif hasattr(series, "iloc"):
        indexes = {None: series.index}
    else:
        raise ArgumentTypeError(
            "series must be a Series or DataFrame of pandas, or a DataArray of xarray; got "
            f"{check.show(series)}. For plain arrays use Table(times, values)."
        )
    for dim, index in indexes.items():
        if (dates := _dates_of(index)) is not None:
            return (series if dim is None else series.transpose(dim, ...)), dates
    raise ArgumentTypeError(
        "series has no index of dates. Convert text with pandas.to_datetime, and make it the "
        "index; for times that are numbers use Table(times, values)."
    )


def _dates_of(index: Any) -> Any:
    if hasattr(index, "to_timestamp"):  # periods, which count from their start
        return index.to_timestamp()
    if index.dtype.kind in "mM" or hasattr(index, "date_type"):  # the latter has its own calendar
        return index
    if not len(index) or not all(isinstance(entry, datetime.date) for entry in index):
        return None
    zoned = getattr(index[0], "tzinfo", None) is not None  # with offsets that may differ
    return index.map(lambda date: date.astimezone(datetime.UTC) if zoned else date).astype(
        "datetime64[us, UTC]" if zoned else "datetime64[us]"
    )


def _seconds_since(dates: Any, start: Any) -> Array:
    return np.asarray(np.asarray(dates - start) / _SECOND, float)


def _like(dates: Any, origin: Date) -> Any:
    """Return the origin as a date of the record's kind; one without a time zone is in its zone."""
    try:
        if isinstance(origin, int | float | np.number) and not isinstance(origin, np.timedelta64):
            raise TypeError("a number is no date")
        if hasattr(dates, "date_type"):
            date: Any = np.datetime64(origin, "s").item() if isinstance(origin, str) else origin
            return dates.date_type(*date.timetuple()[:6])
        given = type(dates)([origin])
        if given.isna().any():
            raise ValueError("it is empty")
        ours, theirs = getattr(dates, "tz", None), getattr(given, "tz", None)
        if theirs is not None and ours is None:
            raise ValueError("it has a time zone, and the series has none")
        return (given.tz_localize(ours) if ours is not None and theirs is None else given)[0]
    except Exception as error:  # the libraries of time zones have classes of their own
        raise ArgumentError(
            f"origin={check.show(origin)} cannot be compared with the dates of the series "
            f"({error}); give one like '{dates[0]}'."
        ) from error


def _check_order(dates: Any, elapsed: Array) -> None:
    stuck = np.flatnonzero(np.diff(elapsed) <= 0)
    if not stuck.size:
        return
    k = stuck[0]
    remedy = "Sort it" if elapsed[k + 1] < elapsed[k] else "Drop or average the repeated rows"
    raise ArgumentError(
        f"the dates of series must increase, but {dates[k]} is followed by {dates[k + 1]}. "
        f"{remedy}; if the clocks went back then, give it its time zone with "
        ".tz_localize(zone, ambiguous='infer')."
    )


def _check_spacing(dates: Any, elapsed: Array) -> None:
    """Refuse missing dates, if most rows are equally far apart."""
    spacings = np.diff(elapsed)
    usual = np.sort(spacings)[(len(spacings) - 1) // 2]
    regular = np.mean(np.abs(spacings - usual) <= _ALIKE * usual) > 0.5
    gaps = np.flatnonzero(spacings > _GAP * usual)
    if not regular or not gaps.size:
        return
    k = gaps[0]
    if len(gaps) > 1 and len(gaps) == len(spacings) - k:  # from there on it is read less often
        return
    raise ArgumentError(
        f"series has a gap between {dates[k]} and {dates[k + 1]}"
        f"{_first_missing(dates[k : k + 1], usual)} (gaps in all: {len(gaps)}). "
        "Add the missing dates with .asfreq() or .resample(), and "
        "fill them with .interpolate(), .ffill() or .fillna(0), as suits the quantity. If the "
        "clocks went forward then, use .tz_localize(zone); if the spacing is meant, "
        "Table(times, values)."
    )


def _first_missing(last: Any, spacing: float) -> str:
    """Return words for the date that should follow the one in an index."""
    if spacing > (1 + _ALIKE) * _SECONDS["W"]:  # months have no fixed length
        return ""
    days = round(spacing / _SECONDS["D"])
    if getattr(last, "tz", None) is not None and days:  # those follow the clock on the wall
        return f", from {last.tz_localize(None)[0] + datetime.timedelta(days)} on"
    return f", from {last[0] + datetime.timedelta(seconds=spacing)} on"


def _check_values(dates: Any, series: Any) -> None:
    empty = np.flatnonzero(np.asarray(series.isnull()).reshape(len(dates), -1).any(axis=1))
    if empty.size:
        raise ArgumentError(
            f"series has a gap: no value on {dates[empty[0]]} (such rows in all: {len(empty)}). "
            "Fill it with .interpolate() (.interpolate_na() in xarray), .ffill() or .fillna(0), "
            "as suits the quantity."
        )


def _as_numbers(series: Any) -> Any:
    if np.asarray(series).dtype != object:  # as pandas' own types of numbers give
        return series
    try:
        return series.astype(float)
    except (TypeError, ValueError) as error:
        raise ArgumentTypeError(
            f"series must hold numbers ({error}); select the columns that do."
        ) from error
