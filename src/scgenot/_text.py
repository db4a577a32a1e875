"""Text files as people save them: compressed or not, in any common encoding, with any separator and line end."""

import bz2
import codecs
import csv
import gzip
import io
import lzma
import os
import re
import unicodedata
import warnings
import zlib
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any

from scgenot._messages import warn

PathLike = str | os.PathLike[str]

_SEPARATORS = ("\t", ";", ",", "|")
_COMPRESSED: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh91AY": bz2.open, b"\xfd7zXZ": lzma.open}
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def existing(path: PathLike) -> Path:
    """The path, if something is there."""
    found = Path(path).expanduser()
    if not found.exists():
        raise FileNotFoundError(f"There is no file {str(path)!r}. Check the path.")
    return found


@contextmanager
def open_text(path: PathLike, encoding: str | None = None, *, vast: bool = False) -> Iterator[IO[str]]:
    """Open a file as text, with every line end as a newline. The start of a `vast` one decides its encoding."""
    found = existing(path)
    with found.open("rb") as raw:
        magic = raw.read(8)
    opener = next((function for start, function in _COMPRESSED.items() if magic.startswith(start)), open)
    try:
        with opener(found, "rb") as stream:
            encoding = encoding or _encoding(stream, found.name, vast)
            stream.seek(0)
            yield io.TextIOWrapper(
                stream, encoding="utf-8-sig" if codecs.lookup(encoding).name == "utf-8" else encoding
            )
    except (EOFError, zlib.error, gzip.BadGzipFile, lzma.LZMAError) as error:
        where = f"at line {_readable_lines(opener, found) + 1:,}"
        raise ValueError(
            f"{found.name} is cut short or damaged {where} ({error}). Copy or download it again."
        ) from None
    except UnicodeError:
        raise ValueError(
            f"{found.name} is not {encoding} text. Name its encoding (--encoding), or save it as UTF-8."
        ) from None


def _readable_lines(opener: Any, path: Path) -> int:
    count = 0
    with suppress(EOFError, zlib.error, OSError, lzma.LZMAError), opener(path, "rb") as stream:
        while block := stream.read1(2**14):
            count += block.count(b"\n")
    return count


def at_line(path: PathLike, start: str, encoding: str | None = None) -> str:
    """The file's name, with the number of the first line that begins with `start` and a separator, for a message."""
    pattern = re.compile(rf'[" ]*{re.escape(start.strip())}[\s",;|]*?([\s,;|]|$)')
    with warnings.catch_warnings(action="ignore"), open_text(path, encoding) as stream:
        numbers = [number for number, line in enumerate(stream, 1) if pattern.match(line)]
    return Path(path).name + "".join(f", line {number:,}" for number in numbers[:1])


def _encoding(stream: IO[bytes], name: str, vast: bool) -> str:
    head = stream.read(4096)
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    for offset, encoding in ((1, "utf-16-le"), (0, "utf-16-be")):
        if head[offset::2].count(0) > len(head) / 4 > 5 * head[1 - offset :: 2].count(0):
            return encoding
    if head.startswith(b"PK\x03\x04") or b"\0" in head:
        raise ValueError(f"{name} is not a text file. If it is a spreadsheet, save it as CSV.")
    stream.seek(0)
    decoder = codecs.getincrementaldecoder("utf-8")()
    try:
        while not vast and (block := stream.read(2**22)):
            decoder.decode(block)
        decoder.decode(b"", final=True)
    except UnicodeDecodeError:
        warn(f"{name} is not UTF-8, so it was read as Windows-1252. If accents look wrong, name its --encoding.")
        return "cp1252"
    return "utf-8"


def is_content(line: str) -> bool:
    """Whether a line holds more than white space, separators or the fence of a pasted block."""
    return not line.startswith("```") and bool(line.strip(' \t\n;,|"\xa0\x1a'))


def split(lines: Any, separator: str) -> Iterator[list[str]]:
    """The trimmed fields of each row. A space as `separator` stands for any run of spaces."""
    if separator == " ":
        lines = (line.strip() for line in lines)
    for row in csv.reader(lines, delimiter=separator, skipinitialspace=True):
        yield [field.strip() if field.isascii() else _composed(field) for field in row]


def _composed(field: str) -> str:
    """One spelling for text that looks the same: macOS splits accents off, and spreadsheets hide other spaces."""
    return unicodedata.normalize("NFC", field).replace("\xa0", " ").strip()


def find_separator(lines: list[str]) -> str:
    """The separator that splits most of these lines into the same number of fields."""
    csv.field_size_limit(2**30)

    def regularity(separator: str) -> float:
        widths = Counter(len(row) for row in split(lines, separator))
        return max((count for width, count in widths.items() if width > 1), default=0) / max(widths.total(), 1)

    scores = {separator: regularity(separator) for separator in _SEPARATORS}
    # Commas come late in the order: beside another regular separator they are decimal marks.
    regular = [separator for separator, score in scores.items() if score >= max(0.4, 0.8 * max(scores.values()))]
    return regular[0] if regular else " "
