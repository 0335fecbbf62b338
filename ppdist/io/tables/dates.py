"""Dates as people write them. The order of day and month is taken from the whole column, and never guessed."""

import datetime
import re
from collections.abc import Iterable, Sequence

from ppdist.io.tables.header import folded
from ppdist.io.tables.numerals import Unreadable

_CLOCK = re.compile(
    r"(?:T|[,\s]+)(\d{1,2}):(\d\d)(?::(\d\d)(?:[.,]\d+)?)?\s*([ap]m)?\s*(?:Z|UTC|([+-]\d\d):?(\d\d)?)?$", re.IGNORECASE
)
_MONTHS = "january february march april may june july august september october november december".split()  # noqa: SIM905
_ISO = "Write dates as 2020-03-25."
_SERIAL_ZERO = datetime.datetime(1899, 12, 30)  # the day from which spreadsheets count
_SERIALS = (21_916, 54_789)  # 1960 to 2050. Below them lie today's days since 1970, and above them Julian dates.
Fields = tuple[int, int, int]


def are_dates(texts: Sequence[str]) -> bool:
    """Whether they are meant as dates, and not as numbers. `03.2020` and `2020.03` are, if all are like that."""
    forms = r"(0?[1-9]|1[0-2])\.(19|20)\d\d", r"(19|20)\d\d\.(0?[1-9]|1[0-2])"
    month_first, year_first = (bool(texts) and all(re.fullmatch(form, text) for text in texts) for form in forms)
    if month_first or (year_first and any(len(text) == 7 for text in texts)):
        return True
    marked = (re.search(r"\d[-/]\d|\d\.\s?\d+\.\s?\d|\d[-\s]?[Qq]\d", text) for text in texts)
    return any(marked) or any(_month(word) for text in texts for word in re.findall(r"[^\W\d]+", text))


def are_compact(numbers: Iterable[float]) -> bool:
    """Whether most are like 20200325, or like 202003. As numbers, December would be far from January."""
    texts = [f"{number:.15g}" for number in numbers]
    forms = (rf"(19|20)\d\d(0[1-9]|1[0-2]){day}" for day in ("", r"(0[1-9]|[12]\d|3[01])"))
    return any(sum(bool(re.fullmatch(form, text)) for text in texts) > 0.6 * len(texts) for form in forms)


def are_serials(numbers: Iterable[float]) -> bool:
    """Whether all could be a spreadsheet's serial numbers for dates, such as 43915 for 25 March 2020."""
    numbers = list(numbers)
    return bool(numbers) and min(numbers) >= _SERIALS[0] and max(numbers) <= _SERIALS[1]


def from_serial(number: float) -> datetime.datetime:
    """The moment that a spreadsheet's serial number stands for, to the second."""
    return _SERIAL_ZERO + datetime.timedelta(seconds=round(number * 86_400))


def period_of(text: str) -> tuple[str, int]:
    """How much of the calendar a date without a time of day names: a unit, and a number of them."""
    parts = len(re.findall(r"\d{4}|\d\d?|[^\W\d_]{3,}", text))
    return ("day", 1) if parts > 2 else ("month", 12 if parts == 1 else 3 if "q" in text.lower() else 1)


def parse(texts: Iterable[str]) -> dict[str, datetime.datetime]:
    """Of each distinct text. One with a time zone is converted to UTC."""
    parts = {text: _split(text) for text in texts}
    orders = [{text: _date(readings[order]) for text, (readings, _) in parts.items()} for order in (0, -1)]
    for text in (text for text in parts if not any(order[text] for order in orders)):
        raise Unreadable(text, f"There is no such date. {_ISO}")
    if not (whole := [order for order in orders if all(order.values())]):
        month_first, day_first = (next(text for text, date in order.items() if not date) for order in orders)
        raise Unreadable(month_first, f"It has the month first, but {day_first!r} has the day first. {_ISO}")
    for text in (text for text in parts if whole[0][text] != whole[-1][text]):
        first, second = (f"{order[text]:%B} {order[text].day}" for order in whole)  # type: ignore[union-attr]
        raise Unreadable(
            text, f"That is ambiguous: it may be {first} or {second}, and no other date shows which comes first. {_ISO}"
        )
    return {text: date + parts[text][1] for text, date in whole[0].items() if date}


def _date(fields: Fields) -> datetime.datetime | None:
    try:
        return datetime.datetime(*fields)
    except (ValueError, OverflowError):
        return None


def _month(word: str) -> int:
    word = folded(word)
    return next((number for number, name in enumerate(_MONTHS, 1) if len(word) > 2 and name.startswith(word)), 0)


def _split(text: str) -> tuple[list[Fields], datetime.timedelta]:
    """Its readings, that with the day first before the other, and its time of day."""
    if not (clock := _CLOCK.search(text)):
        return _readings(text, text), datetime.timedelta()
    hour, minute, second, zone, zone_minutes = (int(clock[group] or 0) for group in (1, 2, 3, 5, 6))
    if hour > (12 if clock[4] else 24) or max(minute, second) > 60:
        raise Unreadable(text, "There is no such time of day.")
    hour = hour % 12 + 12 * (clock[4].lower() == "pm") if clock[4] else hour
    minute -= zone_minutes * (-1 if (clock[5] or "").startswith("-") else 1)
    return _readings(text[: clock.start()], text), datetime.timedelta(hours=hour - zone, minutes=minute, seconds=second)


def _readings(date: str, text: str) -> list[Fields]:
    if quarter := re.fullmatch(r"(\d{4})[-\s]?[Qq]([1-4])", date):
        return [(int(quarter[1]), 3 * int(quarter[2]) - 2, 1)]
    if compact := re.fullmatch(r"(\d{4})(\d\d)(\d\d)?", date):
        date = "-".join(filter(None, compact.groups()))
    date = re.sub(r"(?<=\d)(st|nd|rd|th)\b", "", date)
    words, numbers = re.findall(r"[^\W\d_]+", date), re.findall(r"\d{1,9}", date)
    years = [place for place, number in enumerate(numbers) if len(number) == 4]
    rest = [int(number) for number in numbers if len(number) != 4]
    if date.startswith("-") or any(len(number) == 3 for number in numbers):
        raise Unreadable(text, _ISO)
    if len(words) > 1 or not all(map(_month, words)) or not 1 <= len(words) + len(numbers) <= 3:
        raise Unreadable(text, _ISO)
    if len(years) != 1 or len(words) + len(rest) > 2 or (len(numbers) == 3 and years == [1]):
        raise Unreadable(text, f"A date needs one year of four digits. {_ISO}")
    year = int(numbers[years[0]])
    if words or len(rest) < 2 or years == [0]:
        month, day, *_ = *map(_month, words), *rest, 1, 1
        return [(year, month, day)]
    return [(year, rest[1], rest[0]), (year, rest[0], rest[1])]
