"""One date or duration that a user gives, such as an origin, and its place on the axis of time."""

from datetime import UTC, date, datetime
from datetime import time as time_of_day

import numpy as np

from .._support.errors import InputError
from .cells import dates_in, tidy
from .durations import HOURS_FIRST, MINUTES_FIRST, SECONDS, durations


def plain(value: object) -> object:
    """A date as a datetime and a time of day as a timedelta, whichever library made it. The rest is left alone."""
    if isinstance(value, np.datetime64 | np.timedelta64):
        # NumPy would give nanoseconds as an integer.
        return value.astype(f"{value.dtype.kind}8[us]").item()
    if isinstance(value, time_of_day):
        return datetime.combine(date.min, value, tzinfo=None) - datetime.min
    if isinstance(value, date) and not isinstance(value, datetime):
        return datetime(value.year, value.month, value.day)
    return getattr(value, "start_time", value)  # a period of pandas


def in_utc(moment: datetime) -> datetime:
    """A datetime without a zone. One that has a zone is converted to UTC."""
    moment = moment if moment.tzinfo is None else moment.astimezone(UTC)
    return datetime.combine(moment.date(), moment.time())


def _given_dates(when: object) -> dict[bool, datetime]:
    found = dates_in(tidy(when) if isinstance(when, str) else plain(when))
    return {order: moment for order, moment in found.items() if moment == moment}  # pandas' NaT is a datetime too


def has_zone(when: object) -> bool:
    """Whether a date, or the text of one, has a time zone."""
    return any(moment.tzinfo for moment in _given_dates(when).values())


def as_moment(what: str, when: object, dayfirst: bool | None) -> datetime:
    """A date, or the text of one. `what` is its name in errors."""
    found = {order: in_utc(moment) for order, moment in _given_dates(when).items()}
    if not found:
        raise InputError(f"{what} must be a date such as '2020-01-31', not {str(when)[:60]!r}.")
    if len(set(found.values())) == 1:
        return next(iter(found.values()))
    if dayfirst is None:
        raise InputError(
            f"{what} {when!r} can be {found[True]:%d %B} or {found[False]:%d %B}. "
            f"Write it as in '{found[True]:%Y-%m-%d}', or pass dayfirst=."
        )
    return found[dayfirst]


def as_seconds(when: object) -> float | None:
    """The length of a duration or a clock time, or None if it is neither."""
    found = durations(tidy(when) if isinstance(when, str) else plain(when))
    if found and found[HOURS_FIRST] != found[MINUTES_FIRST]:
        raise InputError(f"{when!r} can be hours and minutes, or minutes and seconds. Write it as h:mm:ss.")
    return found.get(HOURS_FIRST)


def elapsed(moment: datetime, origin: datetime, unit: str) -> float:
    """The time from the origin to a moment."""
    return (moment - origin).total_seconds() / SECONDS[unit]


def written(moment: datetime | np.ndarray) -> str:
    """A date to the nearest second, without its time of day if that is midnight."""
    rounded = np.asarray(moment, dtype="datetime64[us]") + np.timedelta64(500, "ms")
    return str(rounded.astype("datetime64[s]")).replace("T", " ").removesuffix(" 00:00:00")
