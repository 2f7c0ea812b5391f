"""Parses calendar periods such as `1y5m7d2h`, and subtracts them from a time."""

import re
from typing import NamedTuple, Self

from cloudrestic.errors import InputError
from cloudrestic.format.times import DAY, day_number, local_offset, year_month_day
from cloudrestic.runtime.clock import SECOND

MAX_DIGITS = 7
"""The most digits that one number of a period may have."""
_PART = rf"([0-9]{{1,{MAX_DIGITS}}})([ymdh])"


class CalendarPeriod(NamedTuple):
    """A number of years, months, days and hours, as `keep_within` takes it."""

    y: int = 0
    m: int = 0
    d: int = 0
    h: int = 0

    @classmethod
    def parse(cls, text: str) -> Self:
        parts = {unit: int(number) for number, unit in re.findall(_PART, text)}
        if not re.fullmatch(f"(?:{_PART}){{{len(parts)}}}", text.strip()):
            raise InputError(
                f"{text!r} is not a span of time",
                "write years, months, days and hours, each at most once, like 1y6m or 14d",
            )
        return cls(**parts)

    def __bool__(self) -> bool:
        return any(self)

    def __str__(self) -> str:
        return "".join(f"{count}{unit}" for unit, count in self._asdict().items() if count)

    def before(self, time_ns: int, utc_offset: int) -> int:
        """Return the time that lies this period before `time_ns`.

        Years, months and days keep the time of day. A day that the month lacks rolls forward.
        """
        seconds, fraction = divmod(time_ns, SECOND)
        days, time_of_day = divmod(seconds + utc_offset, DAY)
        year, month, day = year_month_day(days)
        year, month = divmod((year - self.y) * 12 + month - 1 - self.m, 12)
        wall = (day_number(year, month + 1, 1) + day - 1 - self.d) * DAY + time_of_day
        if utc_offset and utc_offset == local_offset(time_ns):  # Follow daylight saving.
            utc_offset = local_offset((wall - local_offset(wall * SECOND)) * SECOND)
        return (wall - utc_offset - self.h * 3600) * SECOND + fraction
