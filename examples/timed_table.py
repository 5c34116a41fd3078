"""Read a text table of timed values, however a spreadsheet saved it, into an array of whole days."""

import codecs
import csv
import gzip
import re
import unicodedata
import warnings
import zlib
from collections import defaultdict
from contextlib import suppress
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np

BLANKS = {"", "nan", "na", "n/a", "#n/a", "null", "none", "?", "-"}
CLOCK = re.compile(r"(?:t|\s)\s*(\d\d?):(\d\d)(?::00(?:\.0+)?)?\s*([ap]m)?\s*(?:z|utc|[+-]\d\d:?\d\d)?$")
WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*")
NAMED_MONTHS = ("%d %b %Y", "%d %B %Y", "%b %d %Y", "%B %d %Y", "%d %b %y")
DATE_SPELLINGS = ("%Y %m %d", "%Y%m%d", "%d %m %Y", "%m %d %Y", "%d %m %y", "%m %d %y", *NAMED_MONTHS)


class DataError(ValueError):
    """The file cannot be read, for the reason given."""


def read_days(path, columns, periods):
    """Return consecutive dates, and `columns` as an array of shape (days, periods, columns).

    The time is in the column "datetime". Blank cells and missing rows are NaN. The hour that is
    repeated when the clocks go back is averaged.
    """
    lines, cells = _cells(_text(Path(path)), ["datetime", *columns])
    moments = _moments(lines, [row[0] for row in cells])
    mark = _decimal_mark([cell for row in cells for cell in row[1:]])
    slots = defaultdict(dict)
    for line, (day, minute), row in zip(lines, moments, cells, strict=True):
        period, off_grid = divmod(minute, 24 * 60 // periods)
        if off_grid:
            raise DataError(f"line {line}: '{row[0]}' does not start one of the day's {periods} periods")
        named = zip(columns, row[1:], strict=True)
        slots[day, period][line] = [_number(cell, mark, f"line {line}, {name}") for name, cell in named]

    first, last = min(slots)[0], max(slots)[0]
    days = [first + timedelta(days) for days in range((last - first).days + 1)]
    values = np.full((len(days), periods, len(columns)), np.nan)
    for (day, period), rows in slots.items():
        distinct = np.unique(list(rows.values()), axis=0) if len(rows) > 1 else list(rows.values())
        if len(distinct) > 1:
            if len(rows) > 2 or period >= periods / 6 or day.weekday() != 6:
                raise DataError(f"lines {list(rows)} give different values for one time; keep one of them")
            warnings.warn(f"{day}: lines {list(rows)} are averaged, as a change of clocks", stacklevel=2)
        values[(day - first).days, period] = np.mean(distinct, axis=0) if len(rows) > 1 else distinct[0]
    return days, values


def _text(path):
    try:
        raw = path.read_bytes()
    except OSError as error:
        raise DataError(f"it cannot be opened ({error.strerror})") from None
    if raw.startswith(b"\x1f\x8b"):
        try:
            raw = gzip.decompress(raw)
        except (OSError, EOFError, zlib.error):
            raise DataError("it is a gzip file that is damaged or cut short; fetch it again") from None
    if raw.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise DataError("it is a workbook or an archive; save it as CSV")
    if raw.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif b"\0" in raw[:2]:
        encoding = "utf-16-le" if raw[0] else "utf-16-be"
    else:
        encoding = "utf-8"
    # A legacy code page can only spoil text columns, and those are not used.
    text = raw.decode(encoding, errors="replace").translate(dict.fromkeys(map(ord, "\0\x1a\ufeff\u200b")))
    return unicodedata.normalize("NFKC", text).replace("\u2212", "-")


def _plain(name):
    return re.sub(r"[\W_]", "", name).casefold()


def _split(line, delimiter):
    line = line.replace("\t", " ").strip() if delimiter == " " else line
    try:
        return [cell.strip() for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))]
    except csv.Error:
        return [line]


def _header(lines, columns):
    """Find the header, which may stand below a title, and the delimiter that it uses."""
    candidates = [
        (number, delimiter, [_plain(cell) for cell in _split(line, delimiter)])
        for number, line in enumerate(lines[:50])
        for delimiter in ",;\t| "
    ]
    number, delimiter, names = max(candidates, key=lambda found: sum(_plain(c) in found[2] for c in columns))
    if "datetime" not in names and not names[0]:
        names[0] = "datetime"  # pandas writes its index first, without a name
    for column in columns:
        if names.count(_plain(column)) != 1:
            raise DataError(f"the header must name the column '{column}' once; needed: {', '.join(columns)}")
    return number, delimiter, names


def _cells(text, columns):
    """Return the numbers of the lines that hold data, and their cells under `columns`."""
    lines = re.split(r"\r\n|\r|\n", text)
    start, delimiter, names = _header(lines, columns)
    places = [names.index(_plain(column)) for column in columns]
    width = max(place for place, name in enumerate(names) if name) + 1
    numbers, cells = [], []
    for number, line in enumerate(lines[start + 1 :], start + 2):
        row = _split(line, delimiter)
        if not any(row) or row[0].startswith("#") or line == lines[start]:
            continue
        if len(row) < width or any(row[len(names) :]):
            raise DataError(f"line {number} has {len(row)} cells, and the header has {width}: {line:.80}")
        numbers.append(number)
        cells.append([row[place] for place in places])
    if not cells:
        raise DataError("there are no rows below the header")
    return numbers, cells


def _decimal_mark(cells):
    """Tell the decimal mark from the cells in which it cannot be a separator of thousands."""
    telling = (re.search(r"([.,])(\d{1,2}|\d{4,})$", cell) for cell in cells)
    marks = [found[1] for found in telling if found]
    if not marks and (doubtful := next((cell for cell in cells if "," in cell), None)):
        raise DataError(f"the comma in '{doubtful}' may mark decimals or thousands; save numbers like 1234.5")
    return "," if 2 * marks.count(",") > len(marks) else "."


def _number(cell, mark, place):
    if cell.casefold() in BLANKS:
        return np.nan
    grouping = r"[, ']" if mark == "." else r"[. ']"
    whole = rf"(\d*|[1-9]\d{{0,2}}({grouping}\d{{3}})+)"
    if re.fullmatch(rf"[+-]?{whole}([{mark}]\d*)?([eE][+-]?\d\d?)?", cell):
        with suppress(ValueError):
            return float(re.sub(grouping, "", cell).replace(",", "."))
    raise DataError(f"{place}: '{cell}' is not a number like 1234{mark}5; correct it or leave it blank")


def _moments(lines, stamps):
    """Return the date and the minute of the day for each stamp, as the clock on the wall showed them."""
    dates, minutes, first_seen = [], [], {}
    for line, stamp in zip(lines, stamps, strict=True):
        text = stamp.casefold()
        hour = minute = 0
        if clock := CLOCK.search(text):
            hour, minute, text = int(clock[1]), int(clock[2]), text[: clock.start()]
            hour = hour % 12 + 12 * (clock[3] == "pm") if clock[3] else hour
        if hour > 23 or minute > 59:
            raise DataError(f"line {line}: '{stamp}' is past 23:59; label each period by its start")
        dates.append(" ".join(re.findall(r"[^\W_]+", WEEKDAY.sub("", text))))
        minutes.append(60 * hour + minute)
        first_seen.setdefault(dates[-1], f"line {line}: '{stamp}'")
    calendar = _calendar(first_seen)
    return [(calendar[date], minute) for date, minute in zip(dates, minutes, strict=True)]


def _calendar(first_seen):
    """Read all dates in one spelling. Day and month are told apart by which order leaves no gaps."""
    readings = []
    for spelling in DATE_SPELLINGS:
        readings.append({})
        with suppress(ValueError):
            for text in first_seen:
                readings[-1][text] = datetime.strptime(text, spelling).date()
    furthest = max(readings, key=len)
    if len(furthest) < len(first_seen):
        place = list(first_seen.values())[len(furthest)]
        raise DataError(f"{place} is not a time spelled like the others; write all like 2011-01-03 17:00")
    complete = [reading for reading in readings if len(reading) == len(first_seen)]
    if len(complete) > 1:
        complete = [
            reading
            for reading in complete
            if (max(reading.values()) - min(reading.values())).days < len(reading)
        ]
    if not complete or any(reading != complete[0] for reading in complete):
        place = next(iter(first_seen.values()))
        raise DataError(f"{place} may have the day or the month first; write times like 2011-01-03 17:00")
    return complete[0]
