"""Headers, measures as rows, dates and places as columns, weeks, named columns, and other containers."""

import datetime as dt
import io

import numpy as np
import pandas as pd
import pytest

from epijax import EpijaxError
from epijax.data import chunks, read, read_places


@pytest.mark.parametrize(
    "text",
    [
        "2020-03-01,cases,5\n2020-03-02,cases,7\n",
        "SE,2020-03-01,deaths,5\nSE,2020-03-02,deaths,7\n",
        "Ana Lima,2020-03-01,2020-03-04\nRui Dias,2020-03-02,2020-03-05\n",
    ],
)
def test_a_data_row_is_never_the_header(saved, text):
    with pytest.raises(EpijaxError, match="no header") as caught:
        read(saved(text), measure="cases")
    assert "Lima" not in str(caught.value)
    with pytest.raises(EpijaxError, match="w, x, y|x, y"):
        read(saved(",".join("wxyz"[: text.split("\n")[0].count(",") + 1]) + "\n" + text))


def test_counts_are_never_dates(saved):
    wide = "what,2020-03-01,2020-03-02,2020-03-03\ncounty,43900,43901,43902\nFallecidos,1,2,3\n"
    assert read(saved(wide))["deaths"].to_dict().popitem() == (pd.Timestamp("2020-03-03"), 3)
    with pytest.raises(EpijaxError, match="look like counts"):
        read(saved("n,cases\n25000,1\n32000,2\n41000,3\n"), date_column="n")
    with pytest.raises(EpijaxError, match="no header that names a date"):
        read(saved("who,a,b,c\nx,25000,32000,41000\ny,26000,33000,42000\n"), measure="cases")
    serials = read(saved("place,43900,43901,43902\nA,1,2,4\n"), measure="cases")
    assert serials.loc["2020-03-12", "cases"] == 4


@pytest.mark.parametrize(
    ("header", "date"),
    [
        ("Datum;Bundesland;Fälle gesamt;Todesfälle gesamt;Neue Hospitalisierungen", "14. März 2020"),
        ("jour;département;Cas confirmés cumulés;Total décès;Nouvelles hospitalisations", "samedi 14 mars 2020"),
        ("giorno;regione;totale casi;deceduti totali;nuovi ricoveri", "14 marzo 2020"),
        ("whenever;state;total cases;total deaths;new admissions", "2020-03-14"),
    ],
)
def test_plain_tables_in_other_languages(saved, header, date):
    frame = read(saved(f"{header}\n{date};A;30;2;7\n{date};B;1;0;0\n"), place="a")
    assert frame.loc["2020-03-14", ["cases", "deaths", "new_admissions"]].tolist() == [30, 2, 7]


LONG = pd.DataFrame(
    {
        "date": ["2020-03-01", "2020-03-02"] * 4,
        "indicator": np.repeat(["New cases", "Total deaths", "Beds occupied", "Sick leave"], 2),
        "value": [5, 3, 1, 2, 40, 38, 7, 9],
    }
)


@pytest.mark.parametrize("wide", [False, True])
def test_measures_as_rows(wide):
    source = LONG.pivot(index="indicator", columns="date", values="value").reset_index() if wide else LONG
    frame = read(source, keep="beds occupied")
    assert frame[["cases", "deaths", "Beds occupied"]].to_numpy().tolist() == [[5, 1, 40], [8, 2, 38]]
    assert not any("blank" in note for note in frame.attrs["notes"])
    assert read(source, cases_column="Sick leave", counts="incident")["cases"].tolist() == [7, 16]
    with pytest.raises(EpijaxError, match="Did you mean 'Sick leave'"):
        read(source, cases_column="Sick leaves")


def test_a_column_called_cases_that_holds_deaths_too():
    frame = read(LONG.rename(columns={"value": "cases"})[:4])
    assert frame[["cases", "deaths"]].iloc[-1].tolist() == [8, 2]


def test_a_column_for_each_place(saved):
    path = saved("date,North,South\n2020-03-01,1,10\n2020-03-02,3,30\n", "deaths.csv")
    frame = read(path, place="south")
    assert frame["deaths"].tolist() == [10, 30] and "names no place" not in " ".join(frame.attrs["notes"])
    assert {name: frame["deaths"].iloc[-1] for name, frame in read_places(path).items()} == {"North": 3, "South": 30}
    with pytest.raises(EpijaxError):  # Nothing says that South is not the tests.
        read(path, add_up=True)
    by_sex = saved("date,s,North,Total\n2020-03-01,1,1,10\n2020-03-01,2,3,30\n2020-03-02,1,5,50\n2020-03-02,2,4,40\n")
    assert read(by_sex, add_up=True, measure="cases", where="s=2")["cases"].tolist() == [30, 40]
    with pytest.raises(EpijaxError, match="differ in 's'"):
        read(by_sex, place="North", measure="cases", repeats="last")
    with pytest.raises(EpijaxError, match="column of its own"):
        read(path, place="South", deaths_column="North")


def test_named_columns_come_as_published(saved):
    path = saved(
        "date,city,new cases,tests,positivity\n"
        "2020-03-01,A,1,10,0.1\n2020-03-02,A,2,8,0.25\n2020-03-01,B,3,6,0.5\n2020-03-02,B,0,,\n"
    )
    assert read(path, place="A", keep=["tests", "positivity"]).iloc[1].tolist() == [3, 2, 8, 0.25]
    np.testing.assert_array_equal(read(path, add_up=True, keep="tests")["tests"], [16, np.nan])
    for options, message in (
        ({"add_up": True, "keep": "positivity"}, "cannot be added"),
        ({"place": "A", "cases_column": "positivity"}, "is a rate"),
        ({"place": "A", "keep": "test"}, "Did you mean 'tests'"),
    ):
        with pytest.raises(EpijaxError, match=message):
            read(path, **options)
    assert list(read(saved("date,beds\n2020-03-01,4\n"), keep="beds")) == ["beds"]


def test_unnamed_values_that_are_fractions_are_no_counts(saved):
    with pytest.raises(EpijaxError, match="fractions"):
        read(saved("date,value\n2020-03-01,0.25\n2020-03-02,1.5\n", "cases.csv"))


def weekly(saved, header, first, extra=lambda day: ""):
    days = pd.date_range(first, periods=4, freq="7D")
    return saved(f"{header},new cases\n" + "".join(f"{day:%Y-%m-%d}{extra(day)},5\n" for day in days))


@pytest.mark.parametrize(
    ("header", "first", "extra", "end"),
    [
        ("week_start", "2024-01-01", "", "2024-01-07"),
        ("Wochenbeginn", "2024-01-01", "", "2024-01-07"),
        ("week ending", "2024-01-07", "", "2024-01-07"),
        ("date", "2024-01-06", "", "2024-01-06"),
        ("date,uf", "2024-01-07", ",MG", "2024-01-13"),
        ("date,week", "2024-01-07", ",%U+1", "2024-01-13"),
        ("date,week", "2024-01-07", ",%V", "2024-01-07"),
        ("date,week", "2024-01-08", ",%V", "2024-01-14"),
    ],
)
def test_a_week_is_dated_by_its_last_day(saved, header, first, extra, end):
    def cell(day):
        return f",{int(f'{day:%U}') + 1}" if extra.endswith("+1") else day.strftime(extra)

    frame = read(weekly(saved, header, first, cell))
    assert frame.index[0] == pd.Timestamp(end) and not any("?" in note for note in frame.attrs["notes"])
    assert read(frame).index.equals(frame.index)


def test_sundays_that_could_be_either_end_are_asked_about(saved):
    path = weekly(saved, "date", "2024-01-07")
    assert any("--week-date start" in note for note in read(path).attrs["notes"])
    assert read(path, week_date="start", until="2024-01-19").index.tolist() == [pd.Timestamp("2024-01-13")]
    assert read(weekly(saved, "week_start", "2024-01-07"), week_date="end").index[0] == pd.Timestamp("2024-01-07")
    with pytest.raises(EpijaxError, match="not whole weeks"):
        read(saved("date,cases\n2024-01-07,1\n2024-01-08,2\n"), week_date="start")


def test_parquet(saved, outbreak):
    totals = outbreak()
    table = totals.assign(place=pd.Categorical(['Ubá, "MG"'] * len(totals)), tags=[["a"]] * len(totals))
    content = table.to_parquet()
    frame = read(saved(content, "download"), place="uba mg")
    assert frame.index.equals(totals.index) and np.array_equal(frame[["cases", "deaths"]], totals)
    with pytest.raises(EpijaxError, match="damaged"):
        read(saved(content[:-40]))
    with pytest.raises(EpijaxError, match="--max-gb"):
        read(saved(pd.concat([totals] * 2000).to_parquet()), max_gb=0.001)


def test_an_old_workbook(saved):
    xlwt = pytest.importorskip("xlwt")
    book, content = xlwt.Workbook(), io.BytesIO()
    book.add_sheet("About").write(0, 0, "Counts by day")
    sheet = book.add_sheet("Counts")
    for row, cells in enumerate([("date", "total cases"), (dt.date(2020, 3, 1), 1234), (dt.date(2020, 3, 2), 2000)]):
        sheet.write(row, 0, cells[0], xlwt.easyxf(num_format_str="DD/MM/YY"))
        sheet.write(row, 1, cells[1])
    book.save(content)
    assert read(saved(content.getvalue()))["cases"].to_dict() == {
        pd.Timestamp("2020-03-01"): 1234,
        pd.Timestamp("2020-03-02"): 2000,
    }
    sheet.write(3, 0, "2020-03-03")
    sheet.row(3).set_cell_error(1, "#DIV/0!")
    book.save(content := io.BytesIO())
    with pytest.raises(EpijaxError, match="#DIV/0!"):
        read(saved(content.getvalue()))


@pytest.mark.parametrize("seed", range(12))
def test_blocks_may_end_anywhere(saved, outbreak, monkeypatch, seed):
    """Quoted line breaks, blank lines and short rows, some split by Arrow and some by the csv module."""
    rng, totals = np.random.default_rng(seed), outbreak(seed)
    remarks = [",ok", ",ok", ",ok", ",ok", ',"two\nlines, ""quoted"""', ', "a, b"', ',5" tall', "", ",ok\n", ",ok,"]
    rows = [f"{day:%Y-%m-%d},{cases}{rng.choice(remarks[: 5 + seed])}" for day, cases in totals["cases"].items()]
    monkeypatch.setattr(chunks, "_BLOCK_BYTES", int(rng.integers(7, 300)))
    frame = read(saved("\n".join(["date,cases,notes", *rows, ""]).replace("\n", "\r\n" if seed % 2 else "\n")))
    assert frame["cases"].tolist() == totals["cases"].tolist()


def test_a_header_in_two_rows(saved):
    rows = "2020-03-01,5,5,0,0\n2020-03-02,6,11,1,1\n"
    frame = read(saved(",cases,,deaths,\ndate,new,total,new,total\n" + rows))
    assert frame[["cases", "deaths"]].iloc[-1].tolist() == [11, 1]
    towns = saved(",Aby,,Bex,\ndate,new cases,new deaths,new cases,new deaths\n" + rows)
    with pytest.raises(EpijaxError, match="Bex new cases"):
        read(towns, place="Bex", cases_column="new cases")
    assert read(towns, deaths_column="Bex new deaths")["deaths"].tolist() == [0, 1]
    with pytest.raises(EpijaxError, match="2 columns are headed"):
        read(saved("date,a,cases,b,cases\n" + rows), cases_column="cases")


def test_merged_cells_are_filled_down_and_lost_dates_refused(saved):
    index = pd.MultiIndex.from_product([pd.date_range("2020-03-01", periods=4), ["A", "B"]], names=["date", "city"])
    table = pd.DataFrame({"new cases": range(8)}, index)
    for frame in (table, table.swaplevel().sort_index()):
        frame.to_excel(book := io.BytesIO())
        assert read(saved(book.getvalue()), place="B")["new_cases"].tolist() == [1, 3, 5, 7]
    lost = table.reset_index().astype({"date": str})
    with pytest.raises(EpijaxError, match="4 rows with counts but no date"):
        read(lost.assign(date=lost["date"].where(lost["city"] == "A")), add_up=True)


def test_tables_one_under_another_are_not_added(saved):
    block = "{}\ndate,new cases\n2020-03-01,{}\n2020-03-02,{}\n"
    with pytest.raises(EpijaxError, match="header comes again"):
        read(saved(block.format("Aby", 1, 2) + block.format("Bex", 5, 6)), repeats="sum")


def test_the_date_of_the_edition_does_not_date_the_rows(saved):
    rows = "".join(f"2024-07-10;2023;{week};5\n" for week in range(30, 40))
    assert len(read(saved("data de publicação;ano;semana epidemiológica;casos novos\n" + rows))) == 10


def test_a_wide_table_under_a_dated_title_and_over_a_subheading(saved):
    text = "Updated,2020-03-04,\nplace,2020-03-01,2020-03-02\nNorthern towns,,\nAby,1,3\n"
    assert read(saved(text), measure="cases")["cases"].tolist() == [1, 3]
