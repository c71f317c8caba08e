"""Converts timestamps, which are stored as Unix time with the UTC offset of the recording clock."""

from datetime import UTC, datetime, timedelta, timezone

from elute.model.errors import InputError

DAY_S = 86_400
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_VALID_YEARS = range(1971, 3000)


def get_local_utc_offset_s(time_s: float) -> int:
    timestamp = _EPOCH + timedelta(seconds=max(time_s, 2 * DAY_S))  # Windows fails near the epoch
    return round((timestamp.astimezone().utcoffset() or timedelta()).total_seconds())


def to_datetime(time_s: float, utc_offset_s: int) -> datetime:
    zone = timezone(timedelta(seconds=utc_offset_s))
    return (_EPOCH + timedelta(seconds=round(time_s))).astimezone(zone)


def format_iso_time(time_s: float, utc_offset_s: int) -> str:
    return to_datetime(time_s, utc_offset_s).isoformat()


def format_clock_time(time_s: float, utc_offset_s: int) -> str:
    return f"{to_datetime(time_s, utc_offset_s):%Y-%m-%d %H:%M:%S}"


def parse_time_s(value: str | datetime, utc_offset_s: int) -> float:
    """Return the Unix time of `value`. If it has no time zone, `utc_offset_s` applies."""
    try:
        timestamp = datetime.fromisoformat(value.strip()) if isinstance(value, str) else value
    except ValueError:
        timestamp = datetime.min
    if timestamp.year not in _VALID_YEARS:
        raise InputError(
            f"{value!r} is not a valid date. Use the format 2026-03-01 or 2026-03-01T14:30."
        )
    if timestamp.tzinfo is None:
        timestamp = timestamp.replace(tzinfo=timezone(timedelta(seconds=utc_offset_s)))
    return timestamp.timestamp()


def format_duration(duration_s: float) -> str:
    for unit, unit_s in (("days", DAY_S), ("h", 3600), ("min", 60)):
        if duration_s >= 2 * unit_s:
            return f"{duration_s / unit_s:.0f} {unit}"
    return f"{duration_s:.0f} s"
