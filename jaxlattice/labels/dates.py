"""Dates as people write them, and as numbers on an axis.

They are NumPy's `datetime64`, or for a model's calendar an array of cftime's objects.
"""

import datetime
import re
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

if TYPE_CHECKING:
    import pandas as pd

_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]{0,6}\.?"
_CLOCK = r"([T ]\d\d?:\d\d(:\d\d(\.\d+)?)?( ?[ap]m)?)?"
_ZONE = r" ?(Z|UTC|GMT|[-+]\d\d(:?\d\d)?)"
_ISO = re.compile(r"\d{4}-\d\d(-\d\d([T ]\d\d:\d\d(:\d\d(\.\d+)?)?)?)?")
_YEAR_LAST = r"(\d\d?)([-/.])(\d\d?)[-/.](\d{4})"
_SPELLINGS = (
    r"\d{4}[-/.]\d\d?[-/.]\d\d?",
    r"\d{4}([-/]\d\d|M\d\d?|[- ]?Q[1-4])",
    r"\d{8}T\d{4}(\d\d)?",
    _YEAR_LAST,
    rf"\d\d?[- ]?{_MONTH}[- ]?\d\d(\d\d)?",
    rf"{_MONTH}[- ](\d\d?,? )?\d{{4}}",
    rf"\d{{4}}[- ]{_MONTH}([- ]\d\d?)?",
)
DATE = re.compile(rf"({'|'.join(_SPELLINGS)}){_CLOCK}({_ZONE})?", re.IGNORECASE)
# The forms of dates that are written as one number, by its count of digits.
_COMPACT = {
    6: ("%Y%m", "%y%m%d", "%G%V%u"),
    7: ("%Y%j",),
    8: ("%Y%m%d",),
    10: ("%Y%m%d%H",),
    12: ("%Y%m%d%H%M",),
    14: ("%Y%m%d%H%M%S",),
}
_DAY = 86_400


def is_dates(labels: np.ndarray) -> bool:
    return labels.dtype.kind == "M" or (labels.size > 0 and hasattr(labels.flat[0], "calendar"))


def iso_dates(texts: np.ndarray) -> np.ndarray | None:
    """Return the dates if all the texts are ISO 8601 with no zone, which NumPy reads at once."""
    if not _ISO.fullmatch(str(texts[0])):
        return None
    # NumPy would warn of a zone, and takes any number for a year.
    joined = "".join(texts)
    hyphens = 2 * len(texts) if len(texts[0]) > 7 else len(texts)
    if "+" in joined or "Z" in joined or joined.count("-") != hyphens:
        return None
    try:
        return texts.astype("M8")
    except ValueError:
        return None


def parse_dates(texts: np.ndarray) -> np.ndarray:
    """Return the dates that distinct texts spell, with NaT for any that spells none."""
    if (dates := iso_dates(texts)) is not None:
        return dates
    import pandas as pd

    column = pd.Series(texts, dtype=object)
    column = column.where(column.str.fullmatch(DATE), "")
    first = re.match(_YEAR_LAST, next(filter(None, column), ""))
    if first is None:
        return _to_datetime(column.str.replace(r"^(\d{4})[Mm]([01]?\d)$", r"\1-\2", regex=True))
    day_first, month_first = r"\4-\3-\1", r"\4-\1-\3"
    # Those who write points put the day first.
    orders = [day_first] if first[2] == "." else [day_first, month_first]
    readings = [_to_datetime(column.str.replace(f"^{_YEAR_LAST}", to, regex=True)) for to in orders]
    readings.sort(key=lambda dates: np.isnat(dates).sum())
    if len(readings) == 1 or np.isnat(readings[1]).any() or (readings[0] == readings[1]).all():
        return readings[0]
    plausible = [dates for dates in readings if _share_present(dates) > 0.5]
    if len(plausible) != 1:
        example = texts[np.argmax(readings[0] != readings[1])]
        raise ValueError(
            f"{example!r} may have its day or its month first; write dates as 2024-01-31"
        )
    return plausible[0]


def _to_datetime(column: "pd.Series") -> np.ndarray:
    import pandas as pd

    def parse(texts: "pd.Series") -> np.ndarray:
        dates = pd.to_datetime(texts, format="ISO8601", utc=True, errors="coerce")
        if dates.isna().any():
            # This parser is slow, and would swap a day and a month to make a date of them.
            others = texts.where(dates.isna() & ~texts.str.match(r"\d{4}-(1[3-9]|[2-9]\d)"), "")
            dates = dates.fillna(pd.to_datetime(others, format="mixed", utc=True, errors="coerce"))
        return dates.dt.tz_localize(None).to_numpy()

    universal = parse(column)
    if not re.search(rf":\d\d(\.\d+)?{_ZONE}$", column.iloc[0]):
        return universal
    return _utc_or_local(universal, lambda: parse(column.str.replace(f"{_ZONE}$", "", regex=True)))


def without_zone(index: "pd.DatetimeIndex") -> np.ndarray:
    """Return the dates of a pandas index."""
    if index.tz is None:
        return index.to_numpy()
    return _utc_or_local(
        index.tz_convert(None).to_numpy(), lambda: index.tz_localize(None).to_numpy()
    )


def in_utc(dates: np.ndarray, zone: datetime.tzinfo | str) -> np.ndarray:
    import pandas as pd

    index = pd.DatetimeIndex(dates).tz_localize(zone, np.ones(len(dates), bool), "shift_forward")
    return index.tz_convert(None).to_numpy()


def _utc_or_local(universal: np.ndarray, local: Callable[[], np.ndarray]) -> np.ndarray:
    """Return UTC, unless only the local clock is even, as for days across a change of time."""
    steps = np.diff(np.unique(universal))
    if len(steps) and steps.min() < np.timedelta64(2, "h"):
        return universal
    dates = local()
    local_steps = np.unique(np.diff(np.unique(dates)))
    daily = not (local_steps % np.timedelta64(1, "D")).any()
    return dates if daily or len(local_steps) < len(np.unique(steps)) else universal


def _share_present(dates: np.ndarray) -> float:
    """Return the share of their lattice that dates fill."""
    numbers = as_numbers(np.unique(dates)).numbers
    return len(numbers) / (np.ptp(numbers) / np.diff(numbers).min() + 1) if len(numbers) > 1 else 1


def compact_dates(numbers: np.ndarray) -> Iterator[np.ndarray]:
    """Yield each way in which rising numbers, such as 20200131, can all be dates."""
    if numbers.dtype.kind not in "iuf" or not 1e5 <= numbers[0] <= numbers[-1] < 1e14:
        return
    digits = len(str(int(numbers[0])))
    if digits not in _COMPACT or numbers[-1] >= 10**digits or (numbers % 1).any():
        return
    import pandas as pd

    for form in _COMPACT[digits]:
        if "%y" not in form and not 1000 <= numbers[0] // 10 ** (digits - 4) < 2500:
            continue
        # The first few settle most numbers that are no dates.
        for some in numbers[:100], numbers:
            weekday = "1" if "%u" in form else ""
            texts = np.char.add(some.astype(np.int64).astype(str), weekday)
            dates = pd.to_datetime(texts, format=form, errors="coerce").to_numpy()
            if np.isnat(dates).any() or (np.diff(dates) <= np.timedelta64(0, "s")).any():
                break
        else:
            yield dates.astype("M8[s]" if "%H" in form else "M8[D]")


class Scale(NamedTuple):
    """Labels as numbers, of which `per_unit` make a `unit`, and the way back."""

    numbers: np.ndarray
    restore: Callable[[np.ndarray], np.ndarray]
    unit: str = ""
    per_unit: int = 1


def as_numbers(dates: np.ndarray) -> Scale:
    """Return rising dates in months if each has a month of its own, and else in seconds."""
    first, is_numpy = dates[0], dates.dtype.kind == "M"
    seconds = seconds_since(dates, first)
    if is_numpy:
        months = dates.astype("M8[M]").astype(np.int64)
    else:
        months = np.array([12 * date.year + date.month - 1 for date in dates])
    steps = np.diff(months)
    if len(steps) and steps.min() > 0:
        length = 30 if not is_numpy and first.calendar == "360_day" else 30.44
        if np.ptp(np.diff(seconds) / _DAY - length * steps) < 5:
            return Scale(months.astype(float), lambda n: _in_months(n.round(), dates), "months")
    # A whole day is known only to the nearest day.
    tick = 1 if (seconds % _DAY).any() else _DAY

    def restore(numbers: np.ndarray) -> np.ndarray:
        if not is_numpy:
            return np.array([first + datetime.timedelta(seconds=n * tick) for n in numbers])
        unit: Any = "D" if tick == _DAY else np.datetime_data(dates.dtype)[0]
        ticks = numbers * tick * (np.timedelta64(1, "s") / np.timedelta64(1, unit).astype("m8[ns]"))
        return first + ticks.round().astype(f"m8[{unit}]")

    return Scale(seconds / tick, restore, "days", _DAY // tick)


def seconds_since(dates: np.ndarray, first: Any) -> np.ndarray:
    if dates.dtype.kind != "M":
        return np.array([(date - first).total_seconds() for date in dates])
    coarse = np.datetime_data(dates.dtype)[0] in "YM"
    return ((dates.astype("M8[D]") if coarse else dates) - first) / np.timedelta64(1, "s")


def _in_months(months: np.ndarray, like: np.ndarray) -> np.ndarray:
    """Return dates in these months, on the day that the others have, or at the month's end."""
    if like.dtype.kind != "M":
        day, pairs = min(like[0].day, 28), (divmod(int(month), 12) for month in months)
        return np.array([like[0].replace(year=y, month=m + 1, day=day) for y, m in pairs])
    wanted, like_months, day = months.astype("M8[M]"), like.astype("M8[M]"), np.timedelta64(1, "D")
    if ((like + day).astype("M8[M]") != like_months).all():
        month = np.timedelta64(1, "M")
        return ((wanted + month) + (like[0] - (like_months[0] + month))).astype(like.dtype)
    if np.datetime_data(like.dtype)[0] in "YM":
        return wanted.astype(like.dtype)
    return (wanted + min(like[0] - like_months[0], 27 * day)).astype(like.dtype)


def format_label(label: Any) -> str:
    """Return a coordinate as short text."""
    if isinstance(label, np.datetime64):
        return str(np.datetime_as_string(label, "auto")).replace("T", " ")
    if hasattr(label, "calendar"):
        return label.isoformat(" ").removesuffix(" 00:00:00")
    return f"{label:.10g}" if isinstance(label, float | np.float64) else str(label)
