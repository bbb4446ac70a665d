"""A stream of text as a table: its encoding, separator and header."""

import codecs
import io
import itertools
import re
from collections.abc import Callable
from dataclasses import dataclass

from epijax._errors import EpijaxError
from epijax.data.columns import Columns, identify
from epijax.data.containers import Member, reading
from epijax.data.header import Header, find_header
from epijax.data.options import Options, option

_HEAD_BYTES = 1 << 18
_HEAD_LINES = 100
STRAY = "epijax-stray-bytes"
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
codecs.register_error(STRAY, _as_windows)


@dataclass(frozen=True)
class Table:
    member: Member
    encoding: str
    verbatim: bool  # UTF-8 with ordinary line ends, which can be split without being decoded first.
    header: Header
    columns: Columns


def find_table(
    member: Member, options: Options, interpret: Callable[[Header, str, Options], Columns] = identify
) -> Table:
    """Find the encoding and the header, and have `interpret` say what the columns are."""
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
    header = find_header(lines, options)
    if header is None:
        raise EpijaxError(f"{member.name} has no header: its first row is data. Add a line that names the columns.")
    verbatim = encoding.startswith("utf-8") and not re.search(rb"\r[^\n]", head)
    return Table(member, encoding, verbatim, header, interpret(header, member.name, options))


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
