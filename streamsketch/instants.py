"""Dates and instants in keys, each in one spelling: 2013-01-01 and 2013-01-01T06:00:00Z."""

import re
from datetime import UTC, date, datetime, time, timedelta
from zoneinfo import ZoneInfo

from streamsketch.errors import InputError, show

_MONTH_NAMES = (
    *("january", "february", "march", "april", "may", "june", "july"),
    *("august", "september", "october", "november", "december"),
)
_MONTHS = {
    spelling: number for number, name in enumerate(_MONTH_NAMES, 1) for spelling in (name, name[:3])
} | {"sept": 9}
_ZONE = r" ?(?P<zone>Z|UTC|GMT|(?P<sign>[+-])(?P<zone_hours>\d\d)(?::?(?P<zone_minutes>\d\d))?)?"
_FRACTION = r"(?:[.,](?P<fraction>\d+))?"
_CLOCK = (
    r"(?:(?:T|,? +)(?P<hour>\d\d?)(?::(?P<minute>\d\d)|(?<=T\d\d))"
    rf"(?::(?P<second>\d\d){_FRACTION})?(?: ?(?P<half>[AP]M))?{_ZONE})?"
)
_SPELLINGS = [
    re.compile(pattern, re.ASCII | re.IGNORECASE)
    for pattern in (
        # Unpadded parts count only between slashes: 2024.1.5 and 2024-1-5 are often codes.
        r"(?P<year>\d{4})-(?P<month>\d\d)-(?P<day>\d\d)" + _CLOCK,
        r"(?P<year>\d{4})/(?P<month>\d\d?)/(?P<day>\d\d?)" + _CLOCK,
        r"(?P<year>\d{4})(?P<month>\d\d)(?P<day>\d\d)T(?P<hour>\d\d)(?P<minute>\d\d)"
        rf"(?:(?P<second>\d\d){_FRACTION})?{_ZONE}",
        r"(?P<day>\d\d?)[ -](?P<month>[a-z]{3,9})[ -](?P<year>\d{4})" + _CLOCK,
        r"(?P<month>[a-z]{3,9}) (?P<day>\d\d?), (?P<year>\d{4})" + _CLOCK,
        r"(?P<first>\d\d?)(?P<mark>[/.-])(?P<next>\d\d?)(?P=mark)(?P<year>\d{4}|(?<=/)\d\d)"
        + _CLOCK,
    )
]
_MAY_BE_DATE = re.compile(r"\d{1,4}[-/. ]\w|\d{8}[Tt]|[A-Za-z]{3,9} \d")
_CENTURY_PIVOT = 69  # as in POSIX

Parts = dict[str, str | None]


class Instants:
    def __init__(
        self, dates: str | None = None, timezone: str | None = None, flag: str | None = None
    ) -> None:
        """`flag` is the one that sets `dates`, if the user has one."""
        self._dates, self._flag = dates, flag
        self._zone = ZoneInfo(timezone) if timezone else None
        self.assumed_utc = False

    def canonical(self, text: str) -> str:
        """Text that is no date comes back as it is."""
        if self._dates == "text" or not _MAY_BE_DATE.match(text):
            return text
        match = next(filter(None, (spelling.fullmatch(text) for spelling in _SPELLINGS)), None)
        if match is None:
            return text
        parts = match.groupdict()
        day = self._day_in_either_order(parts, text) if "first" in parts else _day(parts)
        if day is None:
            return text
        if parts["hour"] is None:
            return day.isoformat()
        if (clock := _clock(parts)) is None:
            return text
        try:
            local = datetime.combine(day, time()) + clock
            instant = local - self._offset(local, parts, text)
        except OverflowError:
            return text
        fraction = (parts["fraction"] or "").rstrip("0")
        return f"{instant.isoformat()}{'.' if fraction else ''}{fraction}Z"

    def _day_in_either_order(self, parts: Parts, text: str) -> date | None:
        days = {
            "dmy": _day({**parts, "day": parts["first"], "month": parts["next"]}),
            "mdy": _day({**parts, "month": parts["first"], "day": parts["next"]}),
        }
        if not any(days.values()):
            return None
        order, flag = self._dates, self._flag
        if flag is None:
            raise InputError(f"{show(text)} may have the day or the month first; send ISO 8601")
        if order is None:
            raise InputError(
                f"{show(text)} is a date whose order the file does not state; give {flag} dmy "
                f"or {flag} mdy, or {flag} text to keep it as it is spelled"
            )
        if days[order] is None:
            raise InputError(f"{show(text)} is not a date in the order of {flag} {order}")
        return days[order]

    def _offset(self, local: datetime, parts: Parts, text: str) -> timedelta:
        if parts["zone"]:
            hours, minutes = int(parts["zone_hours"] or 0), int(parts["zone_minutes"] or 0)
            return timedelta(hours=hours, minutes=minutes) * (-1 if parts["sign"] == "-" else 1)
        self.assumed_utc = self._zone is None
        earlier, later = (
            local.replace(tzinfo=self._zone or UTC, fold=fold).utcoffset() for fold in (0, 1)
        )
        if earlier is None or earlier != later:
            raise InputError(
                f"{show(text)} comes twice or never in {self._zone}, as the clocks change; "
                "write it with its offset"
            )
        return earlier


def _day(parts: Parts) -> date | None:
    year, month, day = (parts[name] or "" for name in ("year", "month", "day"))
    century = 0 if len(year) == 4 else 2000 if int(year) < _CENTURY_PIVOT else 1900
    try:
        return date(century + int(year), _MONTHS.get(month.lower()) or int(month), int(day))
    except ValueError:
        return None


def _clock(parts: Parts) -> timedelta | None:
    hour, minute, second = (int(parts[name] or 0) for name in ("hour", "minute", "second"))
    if half := parts.get("half"):
        if not 1 <= hour <= 12:
            return None
        hour = hour % 12 + (12 if half.upper() == "PM" else 0)
    if minute > 59 or second > 59 or (hour, minute, second) > (24, 0, 0):
        return None
    return timedelta(hours=hour, minutes=minute, seconds=second)
