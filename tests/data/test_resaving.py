"""However a table is saved, it gives the same numbers or a message that names the cause."""

import gzip
import io
import zipfile

import numpy as np
import pandas as pd
import pytest

from epijax import EpijaxError
from epijax.data import read

HEADERS = [
    ("date", "cases", "deaths"),
    ("DATA", "Casos acumulados", "Óbitos acumulados"),
    ("Fecha de notificación", "Total de casos", "Fallecidos"),
    ("Date_reported", "Cumulative_cases", "Cumulative_deaths"),
]
DATES = [
    lambda day: f"{day:%Y-%m-%d}",
    lambda day: f"{day:%d/%m/%Y}",
    lambda day: f"{day.month}/{day.day}/{day:%y}",
    lambda day: f"{day:%d.%m.%Y}",
    lambda day: f"{day:%Y%m%d}",
    lambda day: f"{day:%a, %b %d, %Y}",
    lambda day: f"{day:%Y-%m-%d}T23:30:00-03:00",
    lambda day: f"{day.day} de {['março', 'abril', 'mayo'][day.month - 3]} de {day.year}",
    lambda day: str((day - pd.Timestamp("1899-12-30")).days),
]
NUMBERS = [str, "{:,}".format, "{:.1f}".format, lambda n: f"{n:,}".replace(",", "."), lambda n: f"{n},00"]
NUMBERS += [lambda n: f"{n:,}".replace(",", "\xa0")]


def same(frame, totals):
    return frame.index.tolist() == totals.index.tolist() and np.array_equal(frame[["cases", "deaths"]], totals)


@pytest.mark.parametrize("seed", range(60))
def test_any_mix_of_resavings_gives_the_same_totals(saved, outbreak, seed):
    rng = np.random.default_rng(seed)

    def pick(*choices):
        return choices[rng.integers(len(choices))]

    totals, date, number, separator = outbreak(seed), pick(*DATES), pick(*NUMBERS), pick(*",;\t")
    rows = [[date(day), number(cases), number(deaths)] for day, cases, deaths in totals.itertuples()][:: pick(1, -1)]
    rows.insert(9, pick([], ["", "", ""]))
    above = pick([], [["Boletim de casos"], []], [["Data", "01/06/2020"], ["Casos", "ver abaixo"]])
    below = pick([], [[], ["Fonte: Secretaria", "2020"]], [["Total", "123456", "789"]])
    lines = [
        separator.join(f'"{cell}"' if separator in cell else cell for cell in row)
        for row in [*above, pick(*HEADERS), *rows, *below]
    ]
    encoding = pick("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "latin-1", "mac_roman")
    assert same(read(saved(pick("\n", "\r\n", "\r").join(lines), encoding=encoding)), totals)


def zipped(files):
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return packed.getvalue()


def workbook(**sheets):
    content = io.BytesIO()
    with pd.ExcelWriter(content, engine="openpyxl") as writer:
        for name, frame in sheets.items():
            frame.to_excel(writer, sheet_name=name, startrow=2)
    return content.getvalue()


def test_containers(saved, outbreak):
    totals = outbreak()
    book = workbook(About=pd.DataFrame({"text": ["hello"]}), Counts=totals)
    parts = {"Parte2.csv": totals[30:].to_csv(), "Parte1.csv": totals[:30].to_csv(), "README.txt": "About this"}
    for content in (gzip.compress(totals.to_csv().encode()), zipped(parts), book, zipped({"a.xlsx": book})):
        assert same(read(saved(content, "download")), totals)
    for frame in (
        totals,
        totals.reset_index(),
        totals.rename_axis(None).rename(index=str),
        read(totals),
        totals.astype("Int64"),
    ):
        assert same(read(frame), totals)


def test_a_sheet_must_be_chosen_when_several_hold_counts(saved, outbreak):
    path = saved(workbook(North=outbreak(1), South=outbreak(2)), "book.xlsx")
    with pytest.raises(EpijaxError, match="North.*South.*--sheet"):
        read(path)
    assert same(read(path, sheet="south"), outbreak(2))


@pytest.mark.parametrize(
    ("text", "message", "options", "date", "cases"),
    [
        ("date,cases\n01/03/2020,1\n02/03/2020,4", "day and month", {"date_order": "dmy"}, "2020-03-02", 4),
        ("date,cases\n20-03-14,1\n20-03-15,4", "2020-03-14", {"date_order": "ymd"}, "2020-03-15", 4),
        ("data;casos\n2020-03-01;987\n2020-03-02;1.234", "'1.234'", {"decimal": ","}, "2020-03-02", 1234),
        (
            "date,cases\n2020-03-01,5\n2020-03-02,2\n2020-03-03,6",
            "cumulative",
            {"counts": "incident"},
            "2020-03-03",
            13,
        ),
        ("SE,casos novos\n52,1\n53,2\n1,4", "no year", {"year": 2020}, "2021-01-09", 7),
        ("data,casos\n31/dez,1\n01/jan,4", "no year", {"year": 2020}, "2021-01-01", 4),
        ("quando,visto,casos\n2020-03-01,2020-03-05,3", "quando", {"date_column": "Quando"}, "2020-03-01", 3),
        ("date,sick\n2020-03-01,3", "sick", {"cases_column": "sick"}, "2020-03-01", 3),
        ("date,cases,confirmed\n2020-03-01,3,2", "Several", {"cases_column": "confirmed"}, "2020-03-01", 2),
        ("date,sex,cases\n2020-03-01,f,3\n2020-03-01,m,2", "differ in 'sex'", {"repeats": "sum"}, "2020-03-01", 5),
        ("place,3/13/20,3/14/20,3/15/20\nA,1,2,4", "what it counts", {"measure": "cases"}, "2020-03-15", 4),
    ],
)
def test_what_is_ambiguous_names_the_option_that_settles_it(saved, text, message, options, date, cases):
    with pytest.raises(EpijaxError, match=message) as caught:
        read(saved(text))
    (name,) = options
    assert f"--{name.replace('_', '-')}" in str(caught.value) and f"{name}=" in str(caught.value)
    assert read(saved(text), **options).loc[date, "cases"] == cases


@pytest.mark.parametrize(
    ("header", "cell", "date"),
    [
        ("epi_week", "202012", "2020-03-21"),
        ("semana epidemiológica", "12/2020", "2020-03-21"),
        ("epiweek", "2020-W12", "2020-03-21"),
        ("week", "2020-W12", "2020-03-22"),
        ("data", "SE 12/2020", "2020-03-21"),
        ("ano,semana", "2020,12", "2020-03-21"),
        ("week", "2020-03-21", "2020-03-21"),
        ("año,mes,día", "2020,3,4", "2020-03-04"),
    ],
)
def test_weeks_and_split_dates(saved, header, cell, date):
    assert read(saved(f"{header},new cases\n{cell},5\n")).loc[date, "cases"] == 5


def test_daily_counts_are_told_from_totals(outbreak):
    for seed in range(8):
        totals = outbreak(seed)
        frame = read(totals.diff().fillna(totals))
        assert same(frame, totals) and any("Taken as incident" in note for note in frame.attrs["notes"])


def test_rates_are_not_counts(saved):
    frame = read(saved("date,cases per million,deaths (%),deaths/cases,cases\n2020-03-01,0.5,1,2,7\n"))
    assert frame.dropna(axis=1).iloc[0].to_dict() == {"cases": 7}


def test_missing_is_not_zero_and_corrections_stay(saved):
    frame = read(saved("date,total cases\n2020-03-01,5\n2020-03-02,\n2020-03-03,9\n2020-03-05,8\n"))
    np.testing.assert_array_equal(frame, [[5, np.nan], [np.nan, np.nan], [9, 4], [8, -1]])


@pytest.mark.parametrize(("header", "step", "last"), [("total", 1, 9), ("total", -1, 9), ("new", 1, 19)])
def test_repeated_dates(saved, header, step, last):
    rows = ["2020-03-01,1", "2020-03-01,1", "2020-03-02,2", "2020-03-03,7", "2020-03-03,9"][::step]
    frame = read(saved("\n".join([f"date,{header} cases", *rows])))
    assert frame["cases"].iloc[-1] == last and any("repeated" in note for note in frame.attrs["notes"])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "empty"),
        (b"date,cases\n", "no rows"),
        (b"date,cases\n2020-03-01,\n", "no counts"),
        (b"<!DOCTYPE html><html>", "web page"),
        (b"\xd0\xcf\x11\xe0....", "damaged or has a password"),
        (b"date,cases,deaths\n2020-03-01,1,234,5\n", "Line 2 has more cells"),
        (b"date,cases,deaths\n2020-03-01,120,1\n2020-03-02,13", "cut short"),
        (b"date,cases\n2020-03-01,1\n2020-03-02,#DIV/0!\n", "Line 3 has '#DIV/0!'"),
        (b"date,cases\n2020-03-01,1\n2020-02-31,2\n", "Line 3 has '2020-02-31'"),
        (b"date,cases\n13/01/2020,1\n01/14/2020,2\n", "--date-order"),
        (b'date,cases\n2020-03-01,"1\n2020-03-02,2\n', "quotation mark"),
        (b"date,cases\n2020-01-04,1\n2020-02-04,2\n2020-03-04,3\n4/13/2020,4\n", "swaps day and month"),
        (gzip.compress(b"date,cases\n2020-03-01,1\n")[:-9], "cut short"),
        (zipped({"picture.png": "x"}), "no CSV"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_files_are_refused_with_their_cause(saved, content, message):
    with pytest.raises(EpijaxError, match=message):
        read(saved(content))


def test_bad_arguments(tmp_path, outbreak):
    for source in (tmp_path, tmp_path / "absent.csv", [], 3):
        with pytest.raises(EpijaxError):
            read(source)
    for options in ({"until": "03/04/2020"}, {"until": "2019-01-01"}, {"counts": "x"}, {"cases_column": "x"}):
        with pytest.raises(EpijaxError):
            read(outbreak(), **options)


def test_the_limit_is_on_unpacked_size(saved):
    text = b"date,cases\n" + b"2020-03-01,1\n" * 100_000
    for content in (text, gzip.compress(text), zipped({"a.csv": text})):
        with pytest.raises(EpijaxError, match="limit of 0.001 GB.*--max-gb"):
            read(saved(content), max_gb=0.001)


def test_damage_never_gives_another_exception(saved, outbreak):
    rng = np.random.default_rng(0)
    text = outbreak(days=12).assign(city="Ubá", uf="MG").to_csv().encode()
    for original in [text] * 120 + [gzip.compress(text), zipped({"a.csv": text}), workbook(A=outbreak(days=5))] * 15:
        content = bytearray(original)
        for at in rng.integers(len(content), size=rng.integers(1, 4)):
            content[at] = rng.choice(list(b'\0\n",;-/.09xW \xe9\xff'))
        try:
            frame = read(saved(bytes(content)), place="uba")
        except EpijaxError:
            continue
        assert frame.index.is_monotonic_increasing


def test_steadily_growing_cases_beside_daily_deaths_are_not_taken_for_totals(saved):
    rows = "".join(f"2020-03-{day},{int(1.3**day)},{day % 3}\n" for day in range(1, 29))
    with pytest.raises(EpijaxError, match="cases look cumulative but the deaths incident.*--counts"):
        read(saved("date,cases,deaths\n" + rows))


def test_what_is_left_out_is_noted(saved):
    frame = read(saved("date,city,cases,lost\n2020-03-01,A,3,0\n2020-03-02,,5,1\n,A,9,9\n"), place="A")
    for words in ("name no place", "no date were left out: line 4", "not used: lost"):
        assert any(words in note for note in frame.attrs["notes"])


def test_a_stray_windows_byte_in_utf8(saved):
    content = "date,city,cases\n2020-03-01,Ubá,3\n".encode() + "2020-03-02,Ubá,5\n".encode("cp1252")
    assert read(saved(content))["cases"].tolist() == [3, 5]
