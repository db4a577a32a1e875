"""Tables in text files: finding the header and the numbers on the way in, and keeping text as text on the way out."""

import re
from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import chain, islice, pairwise
from pathlib import Path
from typing import Any

import pandas as pd

from scgenot._atomic import write_whole
from scgenot._text import PathLike, at_line, find_separator, is_content, open_text, split_fields

#: The fields that are read as missing, in any letter case. This is not `MISSING_TEXTS` of labels, on purpose: a field
#: that is read as missing is lost, while a label such as "None" may yet be named as the control.
MISSING_FIELDS = frozenset({"", "na", "nan", "n/a", "#n/a", "null"})

# What may stand between groups of digits: both decimal marks, apostrophes, and spaces of three kinds.
_DIGIT_SEPARATORS = ".,' \xa0\u202f’"
_NUMBER = re.compile(rf"[-+−]?[\d.,]*\d[\d{_DIGIT_SEPARATORS}]*(?:[eE][-+]?\d+)?")
# For each mark, a whole number that has it as its thousands separator.
_WITH_THOUSANDS = {
    ".": re.compile(r"[-+−]?[1-9]\d{0,2}(\.\d{3})+"),
    ",": re.compile(r"[-+−]?[1-9]\d{0,2}(,\d{3})+"),
}
_OTHER_MARK = {".": ",", ",": "."}
_LEADING_ZERO = re.compile(r"0\d")
# The first line by which Excel is told a file's separator.
_SEPARATOR_HINT = re.compile(r'"?sep=.')
# What a spreadsheet would run. Text that already has apostrophes before that gets one more, so that it reads back.
_FORMULA = re.compile(r"'*(\s*[-=+@]|[\t\r])")

# The rows that decide the layout are more than any title block has.
_N_HEAD_ROWS = 200
# So many columns of those rows decide the decimal mark.
_N_HEAD_COLUMNS = 2000

Row = list[str]


@dataclass(frozen=True)
class TextTable:
    """A table that is being read from an open file.

    Attributes
    ----------
    path, encoding
        The file, and its encoding if the user named one.
    header
        The names of the columns.
    rows
        The rows below the header, each as wide as it is. They can be read once.
    number_translation
        For :meth:`str.translate`, from the file's spelling of numbers to Python's.
    """

    path: PathLike
    encoding: str | None
    header: Row
    rows: Iterator[Row]
    number_translation: Mapping[int, str]

    def respell_number(self, field: str) -> str:
        """A number as Python spells it: with a decimal point, and without thousands separators."""
        return field.translate(self.number_translation)


@contextmanager
def open_table(
    path: PathLike,
    *,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
) -> Iterator[TextTable]:
    """Open a table, and work out from its first rows whichever of the options are not given.

    Titles, comments and empty rows are passed over. A header that is one field short, as R writes it, is filled up.
    """
    name = Path(path).name
    with open_text(path, encoding) as stream:
        rows = _split_lines(stream, separator)
        head = list(islice(rows, _N_HEAD_ROWS))
        header, first_rows = _find_header(head, name)
        decimal_mark = decimal or _find_decimal_mark(first_rows, name)
        yield TextTable(
            path=path,
            encoding=encoding,
            header=header,
            rows=_fit_to_header(chain(first_rows, rows), header, path, encoding),
            number_translation=_number_translation(decimal_mark),
        )


def _split_lines(stream: Iterator[str], separator: str | None) -> Iterator[Row]:
    """The fields of each line that has any content."""
    lines = (line for line in stream if is_content(line) and not _SEPARATOR_HINT.match(line))
    first_lines = list(islice(lines, _N_HEAD_ROWS))
    if not separator:
        separator = find_separator(first_lines)
    elif separator == r"\t":
        # A shell hands on a backslash and a t.
        separator = "\t"
    return split_fields(chain(first_lines, lines), separator)


def _filled_width(row: Row) -> int:
    """The number of fields up to the last that is not empty."""
    width = len(row)
    while width > 0 and not row[width - 1]:
        width -= 1
    return width


@dataclass(frozen=True)
class _BodyShape:
    """What a table's rows of data look like."""

    #: The number of columns that hold anything.
    n_columns: int
    #: The usual number of fields in a row. It is larger where rows end in separators.
    n_fields: int

    def is_header(self, row: Row, next_row: Row) -> bool:
        """Whether `row` is the header, given that no row above it is."""
        next_is_full = _filled_width(next_row) >= self.n_columns
        max_fields = max(self.n_fields, self.n_columns) + 1
        if _filled_width(row) >= self.n_columns and len(row) <= max_fields:
            # A comment may happen to have as many fields as a narrow table.
            if row[0].startswith("# "):
                return next_is_full and self.n_columns > 2
            return True

        if not next_is_full or not self.is_one_field_short(row):
            return False
        # Above a narrow table of text, a short row is more likely a title.
        ends_in_number = _NUMBER.fullmatch(next_row[self.n_columns - 1]) is not None
        return ends_in_number or self.n_columns > 3

    def is_one_field_short(self, row: Row) -> bool:
        """Whether `row` lacks just one field, as a header does that has none above the row names."""
        return len(row) == self.n_fields - 1 and _filled_width(row) == self.n_columns - 1


def _find_header(head: list[Row], file_name: str) -> tuple[Row, list[Row]]:
    """Among a file's first rows, the header and the rows below it."""
    # The later half is taken to lie below any title.
    data_rows = head[len(head) // 2 :]
    n_columns = max(map(_filled_width, data_rows), default=0)
    if len(head) < 2 or n_columns < 2:
        raise _no_table(file_name)
    field_counts = Counter(len(row) for row in data_rows)
    n_fields, _ = field_counts.most_common(1)[0]
    shape = _BodyShape(n_columns=n_columns, n_fields=n_fields)

    position = 0
    for index, (row, next_row) in enumerate(pairwise(head)):
        if shape.is_header(row, next_row):
            position = index
            break

    header = head[position]
    if not any(header):
        raise _no_table(file_name)
    if shape.is_one_field_short(header) and header[0]:
        header = ["", *header]
    return header[: _filled_width(header)], head[position + 1 :]


def _no_table(file_name: str) -> ValueError:
    return ValueError(
        f"{file_name} holds no table with two or more rows and columns. Name its separator with --separator."
    )


def _fit_to_header(rows: Iterator[Row], header: Row, path: PathLike, encoding: str | None) -> Iterator[Row]:
    """Pad or trim each row to the header's width. Comments and repeats of the header are passed over."""
    width = len(header)
    for row in rows:
        is_comment = row[0].startswith("#") and not any(row[1:])
        if is_comment or row == header:
            continue
        if any(row[width:]):
            raise ValueError(
                f"{at_line(path, row[0], encoding)}: the row {row[0]!r} has {len(row)} fields, but the header has "
                f"{width}. Fix that row, or name the separator with --separator."
            )
        padding = [""] * (width - len(row))
        yield row[:width] + padding


def _find_decimal_mark(rows: list[Row], file_name: str) -> str:
    """The decimal mark of these rows' numbers. If they may as well have thousands separators, the user has to say."""
    # In the file's order, so that the first number decides where two disagree. The order of a set differs by process.
    fields = dict.fromkeys(field for row in rows for field in row[1:_N_HEAD_COLUMNS])
    with_mark = [field for field in fields if "," in field or "." in field]
    numbers = [field for field in with_mark if _NUMBER.fullmatch(field)]

    # Numbers with a comma are asked first, since points also stand in dates and names.
    for number in sorted(numbers, key=lambda text: "," not in text):
        mark = _decimal_mark_of(number)
        if mark is not None:
            return mark

    ambiguous = [number for number in numbers if _WITH_THOUSANDS[","].fullmatch(number)]
    # Points are doubtful only among counts: every number with one looks like thousands, and others have none.
    if any(field.isdecimal() and int(field) > 0 for field in fields):
        ambiguous += [number for number in numbers if _WITH_THOUSANDS["."].fullmatch(number)]
    if ambiguous:
        raise ValueError(
            f"{file_name}: {min(ambiguous)!r} may have a decimal mark or a thousands separator. "
            "Say which mark is the decimal one, with decimal= or --decimal."
        )
    return "."


def _decimal_mark_of(number: str) -> str | None:
    """The decimal mark that one number proves, as "2,5" and "1.000.000" do, but "1,234" does not."""
    last_mark = "," if number.rfind(",") > number.rfind(".") else "."
    may_be_thousands = _WITH_THOUSANDS[last_mark].fullmatch(number) is not None
    if number.count(last_mark) == 1:
        return None if may_be_thousands else last_mark
    return _OTHER_MARK[last_mark] if may_be_thousands else None


def _number_translation(decimal_mark: str) -> Mapping[int, str]:
    replacements = {decimal_mark: ".", "−": "-"}
    for separator in _DIGIT_SEPARATORS.replace(decimal_mark, ""):
        replacements[separator] = ""
    return str.maketrans(replacements)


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
    with open_table(path, **options) as source:
        table = pd.DataFrame(list(source.rows), dtype=object, columns=range(len(source.header)))

    value_columns = table.columns
    if index:
        value_columns = table.columns[1:]
        # A row without a name, such as one of units, describes nothing.
        has_name = table[0] != ""
        if has_name.any():
            table = table[has_name]

    for column in value_columns:
        table[column] = parse_column(table[column], source)
    table.columns = pd.Index(map(unescape_formula, source.header), dtype=object)
    if not index:
        return table
    row_names = pd.Index(map(unescape_formula, table.iloc[:, 0]), dtype=object)
    return table.iloc[:, 1:].set_axis(row_names)


def parse_column(fields: pd.Series, source: TextTable) -> pd.Series:
    """A column as numbers, if all its fields are numbers or missing, and else as text."""
    is_missing = fields.str.lower().isin(MISSING_FIELDS)
    values = fields.mask(is_missing)
    if all(_is_quantity(field) for field in values.dropna().unique()):
        respelt = values.map(source.respell_number, na_action="ignore")
        numbers = pd.to_numeric(respelt, errors="coerce")
        if numbers.notna().equals(values.notna()):
            values = numbers
    if values.dtype == object:
        return values.map(unescape_formula).astype(object)
    return values


def _is_quantity(field: str) -> bool:
    """Whether a field looks like a number. A leading zero marks a name, such as a well or a donor."""
    return _NUMBER.fullmatch(field) is not None and not _LEADING_ZERO.match(field)


def _escape_formula(value: Any) -> Any:
    """Put an apostrophe before text that a spreadsheet would take for a formula."""
    if isinstance(value, str) and _FORMULA.match(value):
        return f"'{value}"
    return value


def unescape_formula(field: Any) -> Any:
    """A field without the apostrophe that :func:`write_table` put before it."""
    if isinstance(field, str) and field.startswith("'") and _FORMULA.match(field):
        return field[1:]
    return field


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
    escaped = table.rename(index=_escape_formula, columns=_escape_formula)
    escaped = escaped.rename_axis(index=_escape_formula, columns=_escape_formula)
    for position, dtype in enumerate(table.dtypes):
        if not pd.api.types.is_numeric_dtype(dtype):
            texts = escaped.iloc[:, position].astype(object)
            escaped.isetitem(position, texts.map(_escape_formula))

    separator = "\t" if str(path).lower().endswith(".tsv") else ","
    # The byte-order mark is how Excel knows UTF-8.
    content = escaped.to_csv(sep=separator).encode("utf-8-sig")
    write_whole(path, lambda stream: stream.write(content))
