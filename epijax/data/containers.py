"""Files, archives, workbooks and frames, each opened as streams of delimited text."""

import gzip
import io
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import IO, TypeAlias, cast

import pandas as pd

from epijax._errors import EpijaxError, unknown
from epijax.data import workbooks
from epijax.data.dates import looks_like_date
from epijax.data.options import Options, option

_FOREIGN = {
    b"Rar!": "a RAR archive",
    b"7z\xbc\xaf": "a 7-Zip archive",
    b"BZh9": "a bzip2 archive",
    b"\xfd7zXZ": "an xz archive",
    b"%PDF": "a PDF document",
}
_TABLES = (".csv", ".tsv", ".txt", ".tab", ".xlsx")
_OTHER_TABLES = (".xls", ".parquet")  # In an archive, these are mostly the same tables again.
_ZIP, _OLD_WORKBOOK, _PARQUET = (b"PK\x03\x04", b"PK\x05\x06"), b"\xd0\xcf\x11\xe0", b"PAR1"
_BEST_DEFLATE_RATIO = 1032
_WORKBOOK_SHARE = 0.25  # A workbook is held in memory, so its limit is this share of the limit for text.

Opener: TypeAlias = Callable[[], AbstractContextManager[IO[bytes]]]


@dataclass(frozen=True)
class Member:
    """One stream of text: a file, a file in an archive, or a sheet."""

    name: str
    open: Opener
    encoding: str | None = None
    workbook: str = ""


@contextmanager
def reading(name: str) -> Iterator[None]:
    """Turn the ways in which a file can be unreadable into one message."""
    try:
        yield
    except (OSError, EOFError, RuntimeError, zlib.error, zipfile.BadZipFile) as error:
        cause = getattr(error, "strerror", None) or f"it is damaged, cut short or locked ({error})"
        raise EpijaxError(f"Cannot read {name}: {cause}.") from error


def members(source: Path | pd.DataFrame, options: Options) -> list[Member]:
    """Every stream in `source` that may hold a table."""
    if isinstance(source, pd.DataFrame):
        return [_frame(source)]
    name = source.name or str(source)
    with reading(str(source)):
        opener: Opener = cast(Opener, partial(source.open, "rb"))
        if source.is_file():
            size = source.stat().st_size
        else:  # A pipe can be read only once.
            with opener() as stream:
                content = stream.read(int(min(options.max_gb, 2) * 1e9) + 1)
            size, opener = len(content), partial(io.BytesIO, content)
        _check_size(name, size, options.max_gb)
        with opener() as stream:
            start = stream.read(8)
        for magic, kind in _FOREIGN.items():
            if start.startswith(magic):
                raise EpijaxError(f"{name} is {kind}. Save it as CSV or xlsx, alone or in a zip or gzip file.")
        if start.startswith(_ZIP):
            return _zip(name, opener, options)
        if start.startswith(_OLD_WORKBOOK):
            _check_size(name, size, options.max_gb * _WORKBOOK_SHARE)
            return _workbook(name, opener, options.sheet, old=True)
        if start.startswith(_PARQUET):
            return [_parquet(name, opener, options.max_gb)]
        if start.startswith(b"\x1f\x8b"):
            opener = partial(_gunzip, opener)
            if size * _BEST_DEFLATE_RATIO > options.max_gb * 1e9:
                _measure(name, opener, options.max_gb)
        return [Member(name, opener, options.encoding)]


def _check_size(name: str, size: int, max_gb: float) -> None:
    if size > max_gb * 1e9:
        raise EpijaxError(
            f"{name} unpacks to more than the limit of {max_gb:g} GB. "
            f"Keep only the rows you need, or raise the limit with {option('max_gb')}."
        )


def _measure(name: str, opener: Opener, max_gb: float) -> None:
    """Neither gzip nor Parquet states its size reliably, and unpacking is much quicker than parsing."""
    size = 0
    with opener() as stream:
        while block := stream.read(1 << 22):
            size += len(block)
            _check_size(name, size, max_gb)


@contextmanager
def _gunzip(opener: Opener) -> Iterator[IO[bytes]]:
    with opener() as packed, gzip.open(packed) as stream:
        yield cast(IO[bytes], stream)


@contextmanager
def _unzip(opener: Opener, inner: str) -> Iterator[IO[bytes]]:
    with opener() as packed, zipfile.ZipFile(packed) as archive, archive.open(inner) as stream:
        yield stream


def _zip(name: str, opener: Opener, options: Options) -> list[Member]:
    with opener() as packed, zipfile.ZipFile(packed) as archive:
        names, size = archive.namelist(), sum(info.file_size for info in archive.infolist())
    if "xl/workbook.xml" in names:
        _check_size(name, size, options.max_gb * _WORKBOOK_SHARE)
        return _workbook(name, opener, options.sheet)
    _check_size(name, size, options.max_gb)
    names = sorted(n for n in names if n.lower().endswith(_TABLES + _OTHER_TABLES) and not Path(n).name.startswith("."))
    if not names:
        raise EpijaxError(f"{name} holds no CSV, TSV, Excel or Parquet file. Save the table in one of those forms.")
    usual = [n for n in names if n.lower().endswith(_TABLES)]
    only_notes = all(n.lower().endswith(".txt") for n in usual)
    names = [n for n in names if options.sheet in (n, Path(n).name)] or (names if only_notes else usual)
    found, sheet = [], None if len(names) == 1 else options.sheet
    for inner in names:
        if inner.lower().endswith(".xlsx"):
            with _unzip(opener, inner) as stream:
                content = stream.read()
            with zipfile.ZipFile(io.BytesIO(content)) as book:
                size += sum(info.file_size for info in book.infolist())
            _check_size(name, size, options.max_gb * _WORKBOOK_SHARE)
            found += _workbook(inner, partial(io.BytesIO, content), sheet)
        elif inner.lower().endswith(".xls"):
            _check_size(name, size, options.max_gb * _WORKBOOK_SHARE)
            found += _workbook(inner, partial(_unzip, opener, inner), sheet, old=True)
        elif inner.lower().endswith(".parquet"):
            found.append(_parquet(inner, partial(_unzip, opener, inner), options.max_gb))
        else:
            found.append(Member(inner, partial(_unzip, opener, inner), options.encoding))
    if options.sheet and len(found) > 1:
        raise unknown("file in the archive called", options.sheet, names)
    return found


def _workbook(name: str, opener: Opener, wanted: str | None, *, old: bool = False) -> list[Member]:
    with opener() as stream:
        sheets = workbooks.sheets(name, stream, wanted, old=old)
    return [
        Member(f"{name}, sheet {title}", partial(io.BytesIO, text), "utf-8", workbook=name)
        for title, text in sheets.items()
    ]


def _parquet(name: str, opener: Opener, max_gb: float) -> Member:
    @contextmanager
    def text() -> Iterator[IO[bytes]]:
        with opener() as packed, workbooks.parquet_text(packed) as stream:
            yield stream

    _measure(name, text, max_gb)
    return Member(name, text, "utf-8")


def _is_dated(index: pd.Index) -> bool:
    return index.dtype.kind not in "iuf" and looks_like_date(str(index[0]))


def _frame(frame: pd.DataFrame) -> Member:
    """A frame goes through the same checks as a file, by being written as one."""
    labels = [name for name in frame.index.names if name is not None and name not in frame.columns]
    if len(labels) == frame.index.nlevels:
        text = frame.to_csv()
    elif frame.index.names == [None] and len(frame) and _is_dated(frame.index):
        text = frame.to_csv(index="date" not in frame.columns, index_label="date")
    else:
        text = frame.to_csv(index=False)
    return Member("the frame", partial(io.BytesIO, text.encode(errors="replace")), "utf-8")
