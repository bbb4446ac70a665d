"""Workbooks and Parquet files, written out as CSV so that they go through the same checks as any text."""

import csv
import datetime
import io
import warnings
import zipfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import IO, Any

import pyarrow
import pyarrow.csv

from epijax._errors import EpijaxError, unknown
from epijax.data import numbers

_MOST_LOADED = 30e6  # Bytes of XML, which take some twenty times as much as objects.
_BATCH_CELLS = 500_000


def sheets(name: str, stream: IO[bytes], wanted: str | None, *, old: bool) -> dict[str, bytes]:
    """The text of each sheet of an xlsx or, if `old`, an xls workbook; only of the `wanted` one, if there is one."""
    found, titles = {}, []
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # About styles and extensions, which hold no counts.
            for title, rows in _old_sheets(stream) if old else _new_sheets(stream):
                titles.append(title)
                if wanted is None or title.casefold() == str(wanted).casefold():
                    text = io.StringIO()
                    csv.writer(text).writerows(rows)
                    found[title] = text.getvalue().encode(errors="replace")
    except Exception as error:  # Both libraries let through whatever their parsers raise.
        raise EpijaxError(
            f"Cannot read the workbook {name}: it is damaged or has a password ({type(error).__name__}). "
            "Save it again as xlsx or CSV."
        ) from error
    if not found:
        raise unknown("sheet", str(wanted), titles)
    return found


def _new_sheets(stream: IO[bytes]) -> Iterator[tuple[str, Iterable[Iterable[object]]]]:
    import openpyxl

    # Only a workbook that is loaded whole tells which cells are merged.
    with zipfile.ZipFile(stream) as archive:
        parts = [part for part in archive.infolist() if part.filename.startswith("xl/worksheets/")]
        small = sum(part.file_size for part in parts) < _MOST_LOADED
        whole = small and any(b"mergeCell " in archive.read(part) for part in parts)
    for sheet in openpyxl.load_workbook(stream, read_only=not whole, data_only=True).worksheets:
        if whole:
            merged = [(area.min_row - 1, area.max_row, area.min_col - 1) for area in sheet.merged_cells.ranges]
            yield sheet.title, _filled_down([list(row) for row in sheet.iter_rows(values_only=True)], merged)
        else:
            sheet.reset_dimensions()  # Some programs state them wrongly, which would drop rows.
            yield sheet.title, sheet.iter_rows(values_only=True)


def _filled_down(rows: list[list[object]], merged: Iterable[tuple[int, int, int]]) -> list[list[object]]:
    """A name or a date that is merged over several rows is each one's. A count is not."""
    for top, end, column in merged:
        if top < len(rows) and column < len(rows[top]):
            cell = rows[top][column]
            if isinstance(cell, datetime.date) or (isinstance(cell, str) and not numbers.is_number(cell)):
                for row in rows[top:end]:
                    row[column] = cell
    return rows


def _old_sheets(stream: IO[bytes]) -> Iterator[tuple[str, Iterable[Iterable[object]]]]:
    import xlrd

    book = xlrd.open_workbook(file_contents=stream.read(), logfile=io.StringIO(), formatting_info=True)

    def content(cell: Any) -> object:
        if cell.ctype == xlrd.XL_CELL_DATE:
            return xlrd.xldate_as_datetime(cell.value, book.datemode)
        if cell.ctype == xlrd.XL_CELL_ERROR:  # Its value is a number, which would pass for a count.
            return xlrd.error_text_from_code[cell.value]
        return int(cell.value) if cell.ctype == xlrd.XL_CELL_NUMBER and cell.value.is_integer() else cell.value

    for sheet in book.sheets():
        rows = [list(map(content, row)) for row in sheet.get_rows()]
        yield sheet.name, _filled_down(rows, (area[:3] for area in sheet.merged_cells))


@contextmanager
def parquet_text(stream: IO[bytes]) -> Iterator[IO[bytes]]:
    """A Parquet file as a stream of CSV, made a batch at a time."""
    try:
        yield io.BufferedReader(_Blocks(_parquet_blocks(stream)))
    except pyarrow.ArrowException as error:
        raise OSError(type(error).__name__) from error


def _parquet_blocks(stream: IO[bytes]) -> Iterator[bytes]:
    from pyarrow import parquet

    file = parquet.ParquetFile(stream, pre_buffer=False)
    names = [
        column.name
        for column in file.schema_arrow
        if not (pyarrow.types.is_nested(column.type) or "binary" in str(column.type) or "extension" in str(column.type))
    ]
    header = io.StringIO()
    csv.writer(header, lineterminator="\n").writerow(names)
    yield header.getvalue().encode()
    for batch in file.iter_batches(max(_BATCH_CELLS // max(len(names), 1), 1), columns=names, use_threads=False):
        text = io.BytesIO()
        pyarrow.csv.write_csv(batch, text, pyarrow.csv.WriteOptions(include_header=False))
        yield text.getvalue()


class _Blocks(io.RawIOBase):
    """Blocks of bytes as a file."""

    def __init__(self, blocks: Iterator[bytes]) -> None:
        self.blocks, self.rest = filter(None, blocks), memoryview(b"")

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        self.rest = self.rest or memoryview(next(self.blocks, b""))
        size = min(len(buffer), len(self.rest))
        buffer[:size], self.rest = self.rest[:size], self.rest[size:]
        return size
