"""A stream of text as a table: its encoding, separator and header, then its rows a chunk at a time."""

import codecs
import csv
import io
import itertools
import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import IO

import pandas as pd

from epijax._errors import EpijaxError
from epijax.data.columns import Columns, identify, resemblance
from epijax.data.containers import Member, reading
from epijax.data.options import Options, option

_HEAD_BYTES = 1 << 18
_HEAD_LINES = 100
_CHUNK_CELLS = 1_000_000
_STRAY = "epijax-stray-bytes"
_NUMBER = "S40"
_SEPARATORS = ",;\t|"
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CODE_PAGES = ("cp1252", "mac_roman", "cp850")
_SMALL, _CAPITAL = "[áàâãçéêíñóôõú]", "[ÁÀÂÃÇÉÊÍÑÓÔÕÚ]"
_PLAUSIBLE = re.compile(rf"[A-Za-z]{_SMALL}|{_SMALL}[a-z]|\b{_CAPITAL}[a-z]|{_CAPITAL}[A-Z]|[A-Z]{_CAPITAL}\b|\d\xa0\d")


def _as_windows(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


# A UTF-8 file edited on Windows has a few bytes of the other encoding.
codecs.register_error(_STRAY, _as_windows)


@dataclass(frozen=True)
class Table:
    member: Member
    encoding: str
    verbatim: bool  # UTF-8 with ordinary line ends, which pandas takes without our decoding it first.
    separator: str
    lines_above: int  # Down to and including the header.
    columns: Columns
    sample: list[str]  # The cells of the first rows, as evidence of how numbers are written.

    def chunks(self) -> Iterator[pd.DataFrame]:
        """Rows as text, indexed by line. Columns are numbered; one past the header catches overflow.

        Numbers come as bytes: most are never looked at, and making a string of each would double the time.
        """
        width = len(self.columns.header)
        labels = [at for role, at in self.columns.roles.items() if role != "population"]
        types = {str(at): object if at in labels else _NUMBER for at in [*self.columns.used(), width]}
        with reading(self.member.name), self.member.open() as stream:
            source = stream if self.verbatim else io.TextIOWrapper(stream, self.encoding, _STRAY)
            for _ in range(self.lines_above):
                source.readline()
            try:
                with pd.read_csv(
                    _Rows(source, self),
                    encoding_errors=_STRAY,
                    sep=self.separator,
                    usecols=[*self.columns.used(), width],
                    dtype=object if self.columns.days else types,
                    index_col=False,
                    na_filter=False,
                    skipinitialspace=True,
                    skip_blank_lines=False,
                    low_memory=False,
                    chunksize=max(_CHUNK_CELLS // width, 1),
                ) as reader:
                    for chunk in reader:
                        chunk.index += self.lines_above + 1
                        yield chunk.rename(columns=int)
            except (pd.errors.ParserError, UnicodeError) as error:
                cause = "a quotation mark is opened and never closed" if "EOF inside" in str(error) else "bad text"
                raise EpijaxError(f"Cannot split {self.member.name} into rows: {cause} ({error}).") from error


class _Rows:
    """The rest of a stream in UTF-8, under a header of column numbers, and checked for being cut short."""

    def __init__(self, source: IO[bytes] | IO[str], table: Table) -> None:
        self.source, self.table, self.last_line = source, table, b""
        self.header = table.separator.join(map(str, range(len(table.columns.header) + 1))) + "\n"

    def __iter__(self) -> Iterator[bytes]:  # Without it, pandas does not take this for a file.
        return iter(self.read, b"")

    def read(self, size: int = _HEAD_BYTES) -> bytes:
        if self.header:
            header, self.header = self.header, ""
            return header.encode()
        block = self.source.read(size)
        block = block if isinstance(block, bytes) else block.encode(errors="replace")
        end = block.rfind(b"\n") + 1
        self.last_line = block[end:] if end else self.last_line + block
        if len(self.last_line) > _HEAD_BYTES:
            raise EpijaxError(f"{self.table.member.name} has a line of over {_HEAD_BYTES:,} characters: not a table.")
        if not block:
            self._check_end()
        return block.replace(b"\0", b" ")

    def _check_end(self) -> None:
        cells, columns = _split(self.last_line.decode(errors="replace"), self.table.separator), self.table.columns
        dated = columns.days or any(
            cell[:1].isdigit() for at, cell in enumerate(cells) if at == columns.roles.get("date")
        )
        if dated and 1 < len(cells) < len(columns.header) and any(cell.isdigit() for cell in cells):
            raise EpijaxError(
                f"{self.table.member.name} stops in the middle of its last row, so it may have been cut short. "
                "Download it again, or complete or delete that row."
            )


def find_table(member: Member, options: Options) -> Table:
    """Find the header: the line, under whichever separator, that names the most columns we know."""
    with reading(member.name), member.open() as stream:
        head = stream.read(_HEAD_BYTES)
    encoding = encoding_of(head, member.encoding)
    try:
        text = io.TextIOWrapper(io.BytesIO(head), encoding, "replace")
        lines = list(itertools.islice(text, _HEAD_LINES))
    except (LookupError, UnicodeError) as error:
        raise EpijaxError(f"Cannot read {member.name} as {encoding}: {error}. Check {option('encoding')}.") from error
    start = "".join(lines).lstrip()[:1000]
    if not start:
        raise EpijaxError(f"{member.name} is empty.")
    if start.startswith("version https://git-lfs"):
        raise EpijaxError(f"{member.name} is a Git LFS pointer. Download the file that it stands for.")
    if start.lower().startswith(("<!doctype", "<html", "<?xml", "{", "[{")) or start.count("\0") > 20:
        raise EpijaxError(f"{member.name} is a web page, JSON or binary data, not a table. Save it as CSV or xlsx.")
    # A header cell may hold a line break, so rows are counted by the lines that they take.
    candidates = []
    for separator in _SEPARATORS:
        for at in range(len(lines)):
            if at == 0 or separator in lines[at]:
                reader = csv.reader(lines[at : at + 20], delimiter=separator, skipinitialspace=True)
                cells = _first(reader)
                candidates.append((resemblance(cells, options), at + reader.line_num, separator, cells))
                if candidates[-1][0][0] == 2 and len(cells) > 2:
                    break
    _, above, separator, header = max(candidates, key=lambda candidate: candidate[0])
    sample = [cell for line in lines[above:] for cell in _split(line, separator)[:50]]
    verbatim = encoding.startswith("utf-8") and not re.search(rb"\r[^\n]", head)
    return Table(member, encoding, verbatim, separator, above, identify(header, member.name, options), sample)


def _first(reader: Iterator[list[str]]) -> list[str]:
    try:
        return [cell.strip().strip("\ufeff") for cell in next(reader, [])]
    except csv.Error:
        return []


def _split(line: str, separator: str) -> list[str]:
    return _first(csv.reader([line], delimiter=separator, skipinitialspace=True))


def encoding_of(head: bytes, stated: str | None) -> str:
    for mark, encoding in _MARKS.items():
        if head.startswith(mark):
            return encoding
    if stated:
        return stated
    for offset, encoding in enumerate(("utf-16-be", "utf-16-le")):
        if head[offset::2].count(0) > 0.4 * len(head) and head[1 - offset :: 2].count(0) < 0.1 * len(head):
            return encoding
    if head.isascii() or not head.decode("utf-8", "ignore").isascii():
        return "utf-8"
    # General detectors confuse these on tables that are mostly digits.
    return max(_CODE_PAGES, key=lambda page: len(_PLAUSIBLE.findall(head.decode(page, "replace"))))
