"""Parsing dates as people write them. The order of day and month is taken from the whole column, and never guessed."""

import datetime
import re
from collections.abc import Iterable, Mapping, Sequence

from ppdist.io.tables.header import normalised_name
from ppdist.io.tables.numerals import Unreadable

_TIME_OF_DAY = re.compile(
    r"(?:T|[,\s]+)(?P<hour>\d{1,2}):(?P<minute>\d\d)(?::(?P<second>\d\d)(?:[.,]\d+)?)?\s*(?P<half>[ap]m)?"
    r"\s*(?:Z|UTC|(?P<zone_hours>[+-]\d\d):?(?P<zone_minutes>\d\d)?)?$",
    re.IGNORECASE,
)
_MONTHS = "january february march april may june july august september october november december".split()  # noqa: SIM905
_ISO = "Write dates as 2020-03-25."
_SERIAL_ZERO = datetime.datetime(1899, 12, 30)  # the day from which spreadsheets count
# The serial numbers of 1960 and 2050. Below them lie recent counts of days since 1970, and above them Julian dates.
_SERIALS = (21_916, 54_789)
_COMPACT_MONTH = r"(19|20)\d\d(0[1-9]|1[0-2])"
_COMPACT_DAY = _COMPACT_MONTH + r"(0[1-9]|[12]\d|3[01])"
# A column holds compact dates if more than this round share looks so. The rest are then refused as mistyped dates.
_COMPACT_SHARE = 0.6
Fields = tuple[int, int, int]  # year, month and day, which need not make a valid date


def are_dates(texts: Sequence[str]) -> bool:
    """Whether a column's texts are meant as dates, and not as numbers.

    `03.2020` and `2020.03` count as dates only if all texts have that form.
    """
    if texts and all(re.fullmatch(r"(0?[1-9]|1[0-2])\.(19|20)\d\d", text) for text in texts):
        return True
    are_year_first = all(re.fullmatch(r"(19|20)\d\d\.(0?[1-9]|1[0-2])", text) for text in texts)
    if are_year_first and any(len(text) == len("2020.03") for text in texts):
        return True
    if any(re.search(r"\d[-/]\d|\d\.\s?\d+\.\s?\d|\d[-\s]?[Qq]\d", text) for text in texts):
        return True
    return any(_month(word) for text in texts for word in re.findall(r"[^\W\d]+", text))


def are_compact(numbers: Iterable[float]) -> bool:
    """Whether most numbers are dates such as 20200325 or 202003. As numbers, December would be far from January."""
    texts = [f"{number:.15g}" for number in numbers]
    counts = (sum(bool(re.fullmatch(form, text)) for text in texts) for form in (_COMPACT_MONTH, _COMPACT_DAY))
    return any(count > _COMPACT_SHARE * len(texts) for count in counts)


def are_serials(numbers: Iterable[float]) -> bool:
    """Whether all numbers could be a spreadsheet's serial numbers for dates, such as 43915 for 25 March 2020."""
    numbers = list(numbers)
    return bool(numbers) and min(numbers) >= _SERIALS[0] and max(numbers) <= _SERIALS[1]


def from_serial(number: float) -> datetime.datetime:
    """The moment that a spreadsheet's serial number stands for, to the second."""
    return _SERIAL_ZERO + datetime.timedelta(seconds=round(number * 86_400))


def period_of(text: str) -> tuple[str, int]:
    """How much of the calendar a date without a time of day names: a unit, and a number of them."""
    parts = len(re.findall(r"\d{4}|\d\d?|[^\W\d_]{3,}", text))
    if parts > 2:
        return "day", 1
    if parts == 1:
        return "month", 12
    is_quarter = "q" in text.lower()
    return "month", 3 if is_quarter else 1


def parse(texts: Iterable[str]) -> dict[str, datetime.datetime]:
    """Parse a column's dates, and return the moment of each distinct text. One with a time zone is converted to UTC.

    The whole column is read both with the day first and with the month first. It is refused if neither order suits all
    dates, or if both do and they disagree.
    """
    day_first = {}
    month_first = {}
    times_of_day = {}
    for text in texts:
        date_text, times_of_day[text] = _split_time_of_day(text)
        readings = _readings(date_text, text)
        day_first[text] = _date(readings[0])
        month_first[text] = _date(readings[-1])
    dates = _consistent_order(day_first, month_first)
    return {text: date + times_of_day[text] for text, date in dates.items()}


def _consistent_order(
    day_first: Mapping[str, datetime.datetime | None], month_first: Mapping[str, datetime.datetime | None]
) -> dict[str, datetime.datetime]:
    """Choose between two readings of a column, each of which has None for the texts that are no date in its order."""
    for text in day_first:
        if not day_first[text] and not month_first[text]:
            raise Unreadable(text, f"There is no such date. {_ISO}")
    by_day = {text: date for text, date in day_first.items() if date}
    by_month = {text: date for text, date in month_first.items() if date}
    only_month_first = [text for text in day_first if text not in by_day]
    only_day_first = [text for text in day_first if text not in by_month]
    if only_month_first and only_day_first:
        raise Unreadable(
            only_month_first[0], f"It has the month first, but {only_day_first[0]!r} has the day first. {_ISO}"
        )
    if only_month_first:
        return by_month
    if only_day_first:
        return by_day
    for text, date in by_day.items():
        other = by_month[text]
        if date != other:
            raise Unreadable(
                text,
                f"That is ambiguous: it may be {date:%B} {date.day} or {other:%B} {other.day}, and no other date shows "
                f"which comes first. {_ISO}",
            )
    return by_day


def _date(fields: Fields) -> datetime.datetime | None:
    try:
        return datetime.datetime(*fields)
    except (ValueError, OverflowError):
        return None


def _month(word: str) -> int:
    """The number of the month whose English name a word of three letters or more begins, or else 0."""
    word = normalised_name(word)
    return next((number for number, name in enumerate(_MONTHS, 1) if len(word) > 2 and name.startswith(word)), 0)


def _split_time_of_day(text: str) -> tuple[str, datetime.timedelta]:
    """Split a text into its date, and the time from that date's midnight in UTC."""
    match = _TIME_OF_DAY.search(text)
    if not match:
        return text, datetime.timedelta()
    hour = int(match["hour"])
    minute = int(match["minute"])
    second = int(match["second"] or 0)
    if hour > (12 if match["half"] else 24) or max(minute, second) > 60:
        raise Unreadable(text, "There is no such time of day.")
    if match["half"]:
        hour = hour % 12 + (12 if match["half"].lower() == "pm" else 0)
    if match["zone_hours"]:
        sign = -1 if match["zone_hours"].startswith("-") else 1
        hour -= int(match["zone_hours"])
        minute -= sign * int(match["zone_minutes"] or 0)
    return text[: match.start()], datetime.timedelta(hours=hour, minutes=minute, seconds=second)


def _readings(date: str, text: str) -> list[Fields]:
    """List what a date may mean: one reading, or two of which the first has the day before the month.

    `text` is the whole cell, for messages. A month or a day that is left out is 1.
    """
    if quarter := re.fullmatch(r"(\d{4})[-\s]?[Qq]([1-4])", date):
        return [(int(quarter[1]), 3 * int(quarter[2]) - 2, 1)]
    if compact := re.fullmatch(r"(\d{4})(\d\d)(\d\d)?", date):
        date = "-".join(filter(None, compact.groups()))
    date = re.sub(r"(?<=\d)(st|nd|rd|th)\b", "", date)
    words = re.findall(r"[^\W\d_]+", date)
    numbers = re.findall(r"\d{1,9}", date)
    year_places = [place for place, number in enumerate(numbers) if len(number) == 4]
    rest = [int(number) for number in numbers if len(number) != 4]
    if date.startswith("-") or any(len(number) == 3 for number in numbers):
        raise Unreadable(text, _ISO)
    if len(words) > 1 or not all(map(_month, words)) or not 1 <= len(words) + len(numbers) <= 3:
        raise Unreadable(text, _ISO)
    if len(year_places) != 1 or len(words) + len(rest) > 2 or (len(numbers) == 3 and year_places == [1]):
        raise Unreadable(text, f"A date needs one year of four digits. {_ISO}")
    year = int(numbers[year_places[0]])
    if words or len(rest) < 2 or year_places == [0]:
        stated = [_month(word) for word in words] + rest
        month = stated[0] if stated else 1
        day = stated[1] if len(stated) > 1 else 1
        return [(year, month, day)]
    return [(year, rest[1], rest[0]), (year, rest[0], rest[1])]
