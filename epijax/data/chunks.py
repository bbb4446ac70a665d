"""A table's rows, split into cells a block of text at a time.

Arrow splits regular blocks, and makes no Python object of a cell that nobody looks at. A block with a short row, a
footnote or loose quoting goes through the `csv` module, which is slower and forgives all that.
"""

import csv
import io
import itertools
import statistics
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from typing import IO

import numpy as np
import pyarrow
import pyarrow.compute
import pyarrow.csv
from numpy.typing import NDArray

from epijax._errors import EpijaxError
from epijax.data.containers import reading
from epijax.data.header import split
from epijax.data.tables import STRAY, Table

_BLOCK_BYTES = 1 << 22
_LONGEST_ROW = 1 << 18
_LAST = b"\x1eend"  # Starts a row that is put after each block. If it is no row of its own, a quotation is open.

Coded = tuple[NDArray[np.integer], list[str]]  # A number for each cell, and the texts that those stand for.


@dataclass(frozen=True)
class Chunk:
    lines: NDArray[np.integer]
    cells: dict[int, pyarrow.Array]  # Bytes, by column.
    overflowing: NDArray[np.bool_]  # The rows with more cells than the header.

    def coded(self, at: int, rows: NDArray[np.integer] | None = None) -> Coded:
        encoded = (self.cells[at] if rows is None else self.cells[at].take(rows)).dictionary_encode()
        texts = [cell.decode(errors=STRAY).lstrip(" ") for cell in encoded.dictionary.to_pylist()]
        return encoded.indices.to_numpy(), texts

    def filled(self, at: int) -> NDArray[np.bool_]:
        return np.asarray(pyarrow.compute.binary_length(self.cells[at]).to_numpy() > 0)

    def gathered(self, columns: dict[int, str], labels_at: int) -> "Chunk":
        """A row for each cell of `columns`, which go under the first of them, with their labels at `labels_at`."""
        size, first = len(self.lines), next(iter(columns))
        rows = np.tile(np.arange(size), len(columns))
        cells = {at: column.take(rows) for at, column in self.cells.items() if at not in columns}
        cells[first] = pyarrow.concat_arrays([self.cells[at] for at in columns])
        labels = pyarrow.array([label.encode() for label in columns.values()], pyarrow.binary())
        cells[labels_at] = labels.take(np.arange(len(columns)).repeat(size))
        return Chunk(self.lines[rows], cells, self.overflowing[rows])


def chunks(table: Table, columns: Collection[int]) -> Iterator[Chunk]:
    """The cells of those `columns`, in all rows under the header."""
    name, line, rest = table.member.name, table.header.lines + 1, b""
    # Some programs end the rows with a separator but not the header, or the other way round.
    usual = statistics.mode(map(len, table.header.below or [table.header.cells]))
    with reading(name), table.member.open() as stream:
        for block in itertools.chain(_blocks(stream, table), [b""]):
            text = rest + block
            end = text.rfind(b"\n") + 1 if block else len(text)
            if not block:
                _check_last_row(text, table)
            text, rest = text[:end], text[end:]
            if text:
                text += b"" if text.endswith(b"\n") else b"\n"
                chunk = _regular(text, table, columns, usual, line)
                if chunk is None:
                    chunk, unfinished = _irregular(text, table, columns, line)
                    rest = unfinished + rest
                line += len(chunk.lines)
                yield chunk
            if len(rest) > _LONGEST_ROW and b"\n" not in rest:
                raise EpijaxError(f"{name} has a line of over {_LONGEST_ROW:,} characters: not a table.")
            if len(rest) > _LONGEST_ROW or (rest and not block):
                raise _unclosed(table, line)


def _blocks(stream: IO[bytes], table: Table) -> Iterator[bytes]:
    """What follows the header, in UTF-8 and with ordinary line ends."""
    source = stream if table.verbatim else io.TextIOWrapper(stream, table.encoding, STRAY)
    try:
        for _ in range(table.header.lines):
            source.readline()
        while block := source.read(_BLOCK_BYTES):
            yield (block if isinstance(block, bytes) else block.encode(errors="replace")).replace(b"\0", b" ")
    except UnicodeError as error:
        raise EpijaxError(f"Cannot read {table.member.name} as {table.encoding}: it is damaged.") from error


def _regular(text: bytes, table: Table, columns: Collection[int], usual: int, line: int) -> Chunk | None:
    """The rows of `text`, if each has the `usual` number of cells."""
    separator, width = table.header.separator, len(table.header.cells)
    if b'"' in text and (f'{separator} "'.encode() in text or b'\n "' in text):
        return None
    names = [str(at) for at in sorted({0, *columns, *range(width, usual)}) if at < usual]
    text += _LAST + separator.encode() * (usual - 1) + b"\n"
    try:
        parsed = pyarrow.csv.read_csv(
            pyarrow.BufferReader(text),
            pyarrow.csv.ReadOptions(use_threads=False, block_size=len(text), column_names=list(map(str, range(usual)))),
            pyarrow.csv.ParseOptions(delimiter=separator, newlines_in_values=True, ignore_empty_lines=False),
            pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pyarrow.binary()), include_columns=names),
        )
    except pyarrow.ArrowInvalid:
        return None
    if not len(parsed) or parsed["0"][-1].as_py() != _LAST:
        return None
    cells = {int(name): pyarrow.concat_arrays(parsed[name].chunks)[:-1] for name in names}
    cells |= {at: pyarrow.repeat(b"", len(parsed) - 1) for at in columns if at >= usual}
    chunk = Chunk(line + np.arange(len(parsed) - 1), cells, np.zeros(len(parsed) - 1, bool))
    for codes, texts in map(chunk.coded, range(width, usual)):
        chunk.overflowing[np.array([bool(cell.strip()) for cell in texts])[codes]] = True
    return chunk


def _irregular(text: bytes, table: Table, columns: Collection[int], line: int) -> tuple[Chunk, bytes]:
    """The rows of any `text`, and the text of a last one that goes on beyond it."""
    lines = [*text.splitlines(keepends=True), _LAST]
    reader = csv.reader(
        (part.decode("latin-1") for part in lines), delimiter=table.header.separator, skipinitialspace=True
    )
    rows, done = [], 0
    try:
        for row in reader:
            if reader.line_num < len(lines):
                rows.append(row)
                done = reader.line_num
    except csv.Error:
        raise _unclosed(table, line + len(rows)) from None
    width = len(table.header.cells)
    cells = {
        at: pyarrow.array([row[at].encode("latin-1") if at < len(row) else b"" for row in rows], pyarrow.binary())
        for at in columns
    }
    overflowing = np.array([bool("".join(row[width:]).strip()) for row in rows], bool)
    return Chunk(line + np.arange(len(rows)), cells, overflowing), b"".join(lines[done:-1])


def _unclosed(table: Table, line: int) -> EpijaxError:
    return EpijaxError(
        f"Cannot split {table.member.name} into rows: a quotation mark is opened on line {line} and never closed."
    )


def _check_last_row(text: bytes, table: Table) -> None:
    """A last row that lacks both its line end and some cells is what a broken download leaves."""
    cells, columns = split(text.decode(errors="replace"), table.header.separator), table.columns
    dated = columns.days or any(cell[:1].isdigit() for at, cell in enumerate(cells) if at == columns.roles.get("date"))
    if dated and 1 < len(cells) < len(table.header.cells) and any(cell.isdigit() for cell in cells):
        raise EpijaxError(
            f"{table.member.name} stops in the middle of its last row, so it may have been cut short. "
            "Download it again, or complete or delete that row."
        )
