"""What a file holds, for choosing among it: its dates, measures, groups and places."""

from contextlib import suppress

from epijax._errors import EpijaxError
from epijax.data import measures, rows, timing
from epijax.data.options import listed, option, shown
from epijax.data.scan import Scan
from epijax.data.survey import Survey


def describe(survey: Survey) -> list[str]:
    """Lines of text. Each place is spelt as `place` accepts it."""
    lines = [line for scan in survey.scans for line in _table(scan, survey)]
    atlas = survey.atlas
    entries = [entry for entry in (*atlas.wholes, *atlas.entries) if entry.place.name]
    named = [entry for entry in entries if not entry.own or atlas.may_be_named(entry)]
    lines.append(f"Places, for --place: {len(entries):,}" if entries else "Places: the file names none")
    lines += [f"  {shown(atlas.offer(entry))}" for entry in named]
    if len(named) < len(entries):
        lines.append(f"  and {len(entries) - len(named):,} with too few rows to be named")
    return lines


def _table(scan: Scan, survey: Survey) -> list[str]:
    columns = scan.columns
    header = [shown(cell) for cell in columns.header]
    lines = [f"{scan.table.member.name}: {columns.layout.name}, {sum(scan.places.values()):,} rows"]
    lines.append(f"Dates: {_dates(scan, survey)}")
    groups = _groups(scan, survey) if (columns.counts or columns.value) else {}
    lines.append(f"Measures: {_measures(scan, groups, survey)}")
    lines += [f"Rows by {header[at]!r}, for --where: {listed(labels, 40, '; ')}" for at, labels in groups.items()]
    if others := [header[at] for at in columns.others if header[at] and at not in groups]:
        lines.append(f"Other columns, for {'--where' if columns.line_list else '--keep'}: {listed(others, 200)}")
    return lines


def _measures(scan: Scan, groups: dict[int, list[str]], survey: Survey) -> str:
    columns = scan.columns
    if columns.line_list:
        return "one event for each row"
    named = {measure: columns.header[count.at] for measure, count in columns.counts.items()}
    for labels in groups.values() if columns.value else ():
        with suppress(EpijaxError):  # Where several could be one measure, the labels are listed all the same.
            named |= {name: labels[c.at] for name, c in measures.find(labels, columns.layout, survey.options).items()}
    if named:
        return ", ".join(f"{measure} from {shown(heading)!r}" for measure, heading in named.items())
    if columns.value:
        under = "the dates" if columns.days else "the places" if columns.spread else None
        return f"the numbers under {under or repr(shown(columns.header[columns.value.at]))}"
    return f"none is recognised; give {option('cases_column')}, or for a line list {option('counts', 'rows')}"


def _dates(scan: Scan, survey: Survey) -> str:
    when, source = scan.written_dates, f"in {scan.columns.time_source}"
    try:
        days = timing.parse(when, scan, survey.options, []).dropna()
    except EpijaxError as error:
        return f"{len(when):,} {source}. {error}"
    if days.empty:
        return f"none can be read {source}"
    pace = ", weekly" if timing.is_weekly(days) else ""
    return f"{days.nunique():,} {source}{pace}, {days.min():%Y-%m-%d} to {days.max():%Y-%m-%d}"


def _groups(scan: Scan, survey: Survey) -> dict[int, list[str]]:
    """The labels of the columns that name measures or tell rows apart, as the first places have them."""
    found: dict[int, dict[str, None]] = {}
    for entry in survey.atlas.entries:
        if any(place in scan.kept for place in entry.own):
            with suppress(EpijaxError):
                for at, labels in rows.labels_of(scan, entry.own, survey.options).items():
                    found.setdefault(at, {}).update(dict.fromkeys(labels))
    return {at: list(labels) for at, labels in sorted(found.items())}
