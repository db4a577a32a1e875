"""Tables in text files: finding the header and the numbers on the way in, and keeping text as text on the way out."""

import re
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import chain, islice
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from scgenot._atomic import write_whole
from scgenot._text import PathLike, at_line, find_separator, is_content, open_text, split

MISSING = frozenset({"", "na", "nan", "n/a", "#n/a", "null"})
_NUMBER = re.compile(r"[-+−]?[\d.,]*\d[\d.,' \xa0\u202f’]*(?:[eE][-+]?\d+)?".replace(r"\u202f", "\u202f"))
_GROUPED = {mark: re.compile(rf"[-+−]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+") for mark in ".,"}
# What a spreadsheet would run. Text that already has apostrophes before that gets one more, so that it reads back.
_FORMULA = re.compile(r"'*(\s*[-=+@]|[\t\r])")
# Rows that decide the layout: more than any title block.
_HEAD = 200


@contextmanager
def open_rows(
    path: PathLike, *, encoding: str | None = None, separator: str | None = None, decimal: str | None = None
) -> Iterator[tuple[list[str], Iterator[list[str]], Callable[[str], str]]]:
    """Give a table's header, its rows of the same width, and what turns a field into a number as Python spells it.

    Titles, comments and empty rows are passed over. A header that is one field short, as R writes it, is filled up.
    """
    name = Path(path).name
    with open_text(path, encoding) as stream:
        lines = (line for line in stream if is_content(line) and not re.match(r'"?sep=.', line))
        top = list(islice(lines, _HEAD))
        separator = separator or find_separator(top)
        rows = split(chain(top, lines), "\t" if separator == r"\t" else separator)
        head = list(islice(rows, _HEAD))
        ends = [max((i + 1 for i, field in enumerate(row) if field), default=0) for row in head]
        width = max(ends[len(ends) // 2 :], default=0)
        if len(head) < 2 or width < 2:
            raise ValueError(
                f"{name} holds no table with two or more rows and columns. Name its separator with --separator."
            )
        usual = Counter(map(len, head[len(head) // 2 :])).most_common(1)[0][0]
        start = next((i for i in range(len(head) - 1) if _is_header(head, ends, i, width, usual)), 0)
        header, body = head[start], head[start + 1 :]
        header = ["", *header] if len(header) == usual - 1 and header[0] and ends[start] == width - 1 else header
        width = max(i + 1 for i, field in enumerate(header) if field)
        mark = decimal or _decimal_mark([field for row in body for field in row[1:2000]], name)
        marks = str.maketrans({mark: ".", "−": "-"} | dict.fromkeys(".,' \xa0\u202f’".replace(mark, ""), ""))
        yield (
            header[:width],
            _even(chain(body, rows), header[:width], path, encoding),
            lambda field: field.translate(marks),
        )


def _is_header(rows: list[list[str]], ends: list[int], index: int, width: int, usual: int) -> bool:
    if ends[index] >= width and len(rows[index]) <= max(usual, width) + 1:
        return not rows[index][0].startswith("# ") or ends[index + 1] >= width > 2
    numbers_follow = all(_NUMBER.fullmatch(field) for field in rows[index + 1][1:width][-1:])
    return (
        len(rows[index]) == usual - 1
        and ends[index] == width - 1
        and (numbers_follow or width > 3)
        and ends[index + 1] >= width
    )


def _even(rows: Iterator[list[str]], header: list[str], path: PathLike, encoding: str | None) -> Iterator[list[str]]:
    for row in rows:
        if row == header or (row[0].startswith("#") and not any(row[1:])):
            continue
        if any(row[len(header) :]):
            raise ValueError(
                f"{at_line(path, row[0], encoding)}: the row {row[0]!r} has {len(row)} fields, but the header has "
                f"{len(header)}. Fix that row, or name the separator with --separator."
            )
        yield row[: len(header)] + [""] * (len(header) - len(row))


def _decimal_mark(fields: list[str], name: str) -> str:
    numbers = [field for field in set(fields) if ("," in field or "." in field) and _NUMBER.fullmatch(field)]
    for number in sorted(numbers, key=lambda text: "," not in text):
        mark = max(".,", key=number.rfind)
        if number.count(mark) > 1:
            if _GROUPED[mark].fullmatch(number):
                return ".,".replace(mark, "")
        elif not _GROUPED[mark].fullmatch(number):
            return mark
    # Points are doubtful only among counts: every number with one looks like thousands, and others have none.
    marks = ",." if any(field.isdecimal() and int(field) > 0 for field in fields) else ","
    if doubtful := sorted(number for number in numbers if any(_GROUPED[mark].fullmatch(number) for mark in marks)):
        raise ValueError(
            f"{name}: {doubtful[0]!r} may have a decimal mark or a thousands separator. Say which mark is the decimal "
            "one, with decimal= or --decimal."
        )
    return "."


def read_table(path: PathLike, *, index: bool = True, **options: Any) -> pd.DataFrame:
    """Read a CSV or TSV file of metadata, descriptors or transitions, however it was saved.

    Parameters
    ----------
    path
        The file.
    index
        Whether the first column is the index.
    **options
        ``encoding``, ``separator`` and ``decimal``, for when the file does not make them clear.

    Returns
    -------
    The table. Columns of numbers become numbers; the rest stay text.

    Examples
    --------
    >>> import pandas as pd, scgenot as sg
    >>> sg.write_table(pd.DataFrame({"dose": [0.5]}, ["cell 1"]), "cells.csv")
    >>> sg.read_table("cells.csv")["dose"].tolist()
    [0.5]
    """
    with open_rows(path, **options) as (header, rows, plain):
        table = pd.DataFrame(list(rows), dtype=object, columns=range(len(header)))
    # A row without a name, such as one of units, describes nothing.
    table = table[table[0] != ""] if index and (table[0] != "").any() else table
    for column in table.columns[index:]:
        fields = table[column].mask(table[column].str.lower().isin(MISSING))
        # A leading zero marks a name, such as a well or a donor.
        if all(_NUMBER.fullmatch(field) and not re.match(r"0\d", field) for field in fields.dropna().unique()):
            numbers = pd.to_numeric(fields.map(plain, na_action="ignore"), errors="coerce")
            fields = numbers if numbers.notna().equals(fields.notna()) else fields
        table[column] = fields.map(unguarded).astype(object) if fields.dtype == object else fields
    table.columns = pd.Index(map(unguarded, header), dtype=object)
    if not index:
        return table
    return table.iloc[:, 1:].set_axis(pd.Index(map(unguarded, table.iloc[:, 0]), dtype=object))


def unguarded(field: Any) -> Any:
    """A field without the apostrophe that :func:`write_table` put before it."""
    guarded = isinstance(field, str) and field.startswith("'") and _FORMULA.match(field)
    return field[1:] if guarded else field


def write_table(table: pd.DataFrame, path: PathLike) -> None:
    """Write a data frame for spreadsheets. Text that one would take for a formula gets a leading apostrophe.

    :func:`read_table` takes it off again.

    Parameters
    ----------
    table
        The data frame.
    path
        The file: TSV if it ends in ``.tsv``, and else CSV.

    Returns
    -------
    Nothing.

    Examples
    --------
    >>> import pandas as pd, scgenot as sg
    >>> sg.write_table(pd.DataFrame({"dose": [0.5]}, ["cell 1"]), "cells.csv")
    """

    def text(value: Any) -> Any:
        return f"'{value}" if isinstance(value, str) and _FORMULA.match(value) else value

    safe = table.rename(index=text, columns=text).rename_axis(index=text, columns=text)
    for position in np.flatnonzero([not pd.api.types.is_numeric_dtype(kind) for kind in table.dtypes]):
        safe.isetitem(int(position), safe.iloc[:, position].astype(object).map(text))
    # The byte-order mark is how Excel knows UTF-8.
    content = safe.to_csv(sep="\t" if str(path).lower().endswith(".tsv") else ",").encode("utf-8-sig")
    write_whole(path, lambda stream: stream.write(content))
