"""A report as one HTML file. All text is escaped, and every figure is embedded."""

import base64
import hashlib
import io
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from typing import NamedTuple, TypeAlias

import jinja2
from markupsafe import Markup
from matplotlib.figure import Figure

import epijax
from epijax._files import PathLike, write_text
from epijax._language import Message, language, spoken, tr
from epijax.report.numbers import Estimate
from epijax.report.style import styled
from epijax.surveillance.verdict import Trust


class Picture(NamedTuple):
    figure: Figure
    description: str
    """Shown as the caption, and given as the alternative text."""


class Cell(NamedTuple):
    text: str
    below: str = ""
    """In smaller type."""
    kind: str = ""
    """A class of the style sheet. Only "prose" wraps, and what is below a "noted" cell."""
    order: float | None = None
    """What a sortable table sorts it by, if not by its text."""
    link: str = ""
    """A relative address."""
    spark: str = ""
    """The points of a small line, in a box of 100 by 30."""


Row: TypeAlias = Sequence[str | Cell | Estimate]


class Table(NamedTuple):
    header: Sequence[str]
    rows: Sequence[Row]
    sortable: bool = False
    wide: bool = False
    """Whether it needs the page's whole width, as one of many columns always does."""


@dataclass
class Section:
    title: str
    text: list[str] = field(default_factory=list)
    """Paragraphs."""
    pictures: list[Picture] = field(default_factory=list)
    tables: list[Table] = field(default_factory=list)
    items: list[str] = field(default_factory=list)
    code: str = ""


class Card(NamedTuple):
    """One figure of the first screen."""

    title: str
    value: str
    lines: Sequence[str] = ()


class Opening(NamedTuple):
    """The first screen."""

    title: str
    finding: str
    trust: Trust
    context: str = ""
    cards: Sequence[Card] = ()
    picture: Picture | None = None


def _embedded(figure: Figure) -> str:
    buffer = io.BytesIO()
    with styled():
        figure.savefig(buffer, format="svg", metadata={"Date": None, "Creator": None})
    return "data:image/svg+xml;base64," + base64.b64encode(buffer.getvalue()).decode()


def _as_cell(cell: str | Cell | Estimate) -> Cell:
    if isinstance(cell, Estimate):
        return Cell(cell.middle, cell.range)
    return cell if isinstance(cell, Cell) else Cell(cell)


@cache
def _templates() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("epijax.report", "."),
        autoescape=True,
        trim_blocks=True,
        finalize=lambda value: spoken(value) if isinstance(value, Message) else value,
    )
    environment.filters |= {"embedded": _embedded, "as_cell": _as_cell}
    return environment


def write_page(
    path: PathLike, opening: Opening, sections: Iterable[Section | None], method: Iterable[Section | None]
) -> Path:
    """In the present language. The sections of the `method` come last, folded away."""
    shown = [*filter(None, sections)]
    sortable = any(table.sortable for section in shown for table in section.tables)
    script = Path(__file__).with_name("sort.js").read_text(encoding="utf-8") if sortable else ""
    wording = {"method": tr("Method and diagnostics"), "more": tr("All the checks")}
    page = (
        _templates()
        .get_template("page.html")
        .render(
            opening=opening,
            sections=shown,
            method=[*filter(None, method)],
            script=Markup(script),
            script_hash=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
            lang=language(),
            wording=wording,
            footer=tr("Made with epijax {version}.", version=epijax.__version__),
        )
    )
    return write_text(path, page)


def fragment(section: Section) -> str:
    """For a page with a style of its own, as a notebook's is."""
    return _templates().get_template("fragment.html").render(section=section)
