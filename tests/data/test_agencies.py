"""Agencies' own files, and small tables in their layouts, against values from the raw rows."""

import pandas as pd
import pytest

from epijax import EpijaxError
from epijax.data import read, read_places
from epijax.data.cleaning import clean


@pytest.mark.parametrize(
    ("name", "place", "date", "column", "value"),
    [
        ("rki_7-Tage-Inzidenz_Deutschland.csv", None, "2020-12-31", "cases", 1_734_266),
        ("rki_7-Tage-Inzidenz_Deutschland.csv", "Deutschland", "2020-10-01", "cases", 293_824),
        ("spf_covid_hospit.csv", 75, "2020-06-30", "deaths", 1750),
        ("jhu_measles_county.csv", "Gaines, Texas", "2026-07-21", "cases", 414),
        ("jhu_measles_county.csv", 48003, "2025-04-25", "cases", 3),
        ("cdc_ILINet.csv", None, "2025-04-19", "new_cases", 56_095),
        ("hub_covid-hospital-admissions.csv", "CA", "2024-11-16", "new_admissions", 715),
        ("hub_covid-hospital-admissions.csv", "06", "2024-11-16", "new_admissions", 715),
        ("../hubs/flu-admissions.csv", "Florida", "2025-07-05", "new_admissions", 181),
        ("../hubs/dengue-states.csv.gz", "Acre", "2010-01-09", "new_cases", 869),
    ],
)
def test_read_unaided(real_data, name, place, date, column, value):
    assert read(real_data / "agencies" / name, place=place).loc[date, column] == value


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("rki_7-Tage-Inzidenz_Deutschland.csv", {"place": "Bayern"}),
        ("rki_7-Tage-Inzidenz_Deutschland.csv", {"cases_column": "Inzidenz_7-Tage"}),
        ("rki_7-Tage-Inzidenz_Deutschland.csv", {"cases_column": "Faelle_7-Tage"}),
        ("spf_covid_hospit.csv", {"place": "Amazonas"}),  # Whose code is 13.
        ("cdc_ILINet.csv", {"place": "Texas"}),
        ("cdc_ILINet.csv", {"cases_column": "% WEIGHTED ILI"}),
        ("hub_covid-hospital-admissions.csv", {"add_up": True}),  # Two states and the nation.
    ],
)
def test_what_the_file_does_not_hold_is_refused(real_data, name, options):
    with pytest.raises(EpijaxError):
        read(real_data / "agencies" / name, **options)


def test_every_place_of_a_hub_and_its_population(real_data):
    hubs = real_data / "hubs"
    raw, people = pd.read_csv(hubs / "flu-admissions.csv"), pd.read_csv(hubs / "flu-locations.csv")
    frames = read_places(hubs / "flu-admissions.csv", populations=hubs / "flu-locations.csv")
    totals = {name: frame["admissions"].dropna().iloc[-1] for name, frame in frames.items()}
    assert totals == raw.groupby("location_name")["value"].sum().to_dict()
    populations = {name: frame.attrs["population"] for name, frame in frames.items()}
    assert populations == people.set_index("location_name")["population"].to_dict()


def test_dated_copies_give_the_latest_or_the_one_named(real_data):
    path = real_data / "hubs/flu-vintages.csv.gz"
    raw = pd.read_csv(path, dtype={"location": str}).query("location == '06'").sort_values(["date", "as_of"])
    assert read(path, place="06")["admissions"].iloc[-1] == raw.groupby("date")["value"].last().sum()
    then = read(path, place="06", where={"as_of": "2024-11-16"})
    assert then["new_admissions"].tolist() == raw.loc[raw["as_of"] == "2024-11-16", "value"].tolist()


@pytest.fixture
def stand_in(real_data):
    folder = real_data.parent / "faults" / "files"
    if not folder.is_dir():
        pytest.skip("the small tables in agencies' layouts are not beside this checkout")
    return lambda number: next(folder.glob(f"{number}_*"))


FRANCE = {"date_column": "jour", "deaths_column": "dc", "place_column": "dep", "place": 98}
ITALY = {"place": "Altavalle", "cases_column": "totale_casi", "deaths_column": "deceduti"}


@pytest.mark.parametrize(
    ("number", "options", "column", "date", "value"),
    [
        ("02", {"measure": "deaths", "place": "Fallecidos"}, "deaths", "2020-05-17", 344),
        ("02", {}, "deaths", "2020-05-17", 344),
        ("03", {"place": "Alder, Northland"}, "cases", "2025-03-06", 16),
        ("04", {"cases_column": "Numeric", "where": "Ebola data source=Patient database"}, "cases", "2014-09-14", 447),
        ("05", {"place": "Northland", "add_up": True}, "cases", "2020-04-06", 450),
        ("06", {"place": "Northland/US"}, "cases", "2020-04-08", 400),
        ("07", {"cases_column": "value", "add_up": True}, "cases", "2024-12-07", 293),
        ("07", {"cases_column": "value", "place": "Northland"}, "cases", "2024-12-07", 98),
        ("08", {"date_column": "target_end_date", "cases_column": "value", "place": "NL"}, "cases", "2024-12-07", 98),
        ("09", FRANCE | {"repeats": "sum"}, "deaths", "2020-04-06", 60),
        ("09", FRANCE | {"repeats": "last"}, "deaths", "2020-04-06", 60),
        ("10", ITALY | {"repeats": "last"}, "cases", "2020-04-06", 600),
        ("11", {}, "cases", "2024-03-09", 350),
        ("11b", {}, "cases", "2024-03-09", 350),
        ("13", {"place": "VILA A", "year": 2023, "measure": "cases"}, "cases", "2023-02-11", 20),
        ("13", {"place": 99001}, "cases", "2023-02-11", 120),
        ("14", {}, "cases", "2024-03-05", 12),
        ("15", {"counts": "incident"}, "doses", "2021-02-05", 1460),
    ],
)
def test_tables_in_agencies_layouts(stand_in, number, options, column, date, value):
    assert read(stand_in(number), **options)[column].iloc[-1:].to_dict() == {pd.Timestamp(date): value}


def test_two_sources_are_named_and_incomplete_days_noted(stand_in):
    for options in ({}, {"repeats": "sum"}, {"repeats": "last"}):
        with pytest.raises(EpijaxError, match="'Ebola data source'.*Patient database; Situation report.*--where"):
            read(stand_in("04"), cases_column="Numeric", **options)
    assert "from 2021-12-01 to 2021-12-05. Late reports" in clean(read(stand_in("12")))[1][0]


def test_rki_infections_leave_out_withdrawn_cases(saved):
    path = saved(
        "IdLandkreis,Altersgruppe,Geschlecht,Meldedatum,Refdatum,NeuerFall,AnzahlFall,AnzahlTodesfall\n"
        "1001,A15-A34,M,2020-10-28,2020-10-19,0,2,0\n1001,A80+,W,2020-10-28,2020-10-21,1,2,1\n"
        "1001,A80+,W,2020-10-28,2020-10-20,-1,-1,0\n1001,A80+,M,2020-10-30,2020-10-30,0,3,0\n"
        "1002,A80+,M,2020-10-31,2020-10-30,0,5,2\n"
    )
    assert read(path, place="01001")["cases"].tolist() == [4, 4, 7, 7]
    assert read(path, place="Schleswig-Holstein", add_up=True)["cases"].iloc[-1] == 12
    assert read(path, add_up=True).iloc[-1][["cases", "deaths"]].tolist() == [12, 3]


def test_rki_states_by_name_or_code(saved):
    path = saved("Meldedatum,Bundesland_id,Bevoelkerung,Faelle_gesamt\n2021-01-01,09,130,7\n2021-01-01,11,36,2\n")
    assert [read(path, place=place)["cases"].item() for place in ("Bayern", "09", 9, "berlin")] == [7, 7, 7, 2]
    assert read(path, place=11).attrs["place"] == "Berlin"


def test_a_hubs_counts_are_told_from_its_shares(saved):
    rows = [
        f"{copy},{target},{day},06,California,{value}"
        for copy, late in (("2024-11-16", 0), ("2024-11-23", 5))
        for day, count in (("2024-11-09", 30), ("2024-11-16", 40 + late))
        for target, value in (("wk inc flu hosp", count), ("wk inc flu prop ed visits", 0.012))
    ]
    path = saved("\n".join(["as_of,target,target_end_date,location,location_name,observation", *rows]))
    assert read(path)["new_admissions"].tolist() == [30, 45]
    assert read(path, keep="wk inc flu prop ed visits")["wk inc flu prop ed visits"].tolist() == [0.012, 0.012]
    with pytest.raises(EpijaxError, match="rate or a share"):
        read(path, where={"target": "wk inc flu prop ed visits"})


TABNET = "Casos prováveis por {} e Semana epidem. 1º Sintomas(s)\nPeríodo:{}\n"


def test_tabnet_with_codes_years_or_weeks_as_its_rows(saved):
    towns = TABNET.format("Município", 2024) + (
        '"Município";"Em Branco";"Semana 01";"Semana 03";"Total"\n"310620 BELO HORIZONTE";1;5;-;6\n'
        '"313670 JUIZ DE FORA";-;2;3;5\n"Total";1;7;3;11\nNotas:\nDados de 2024;sujeitos a;revisão\n'
    )
    path = saved(towns, encoding="latin-1")
    assert list(read_places(path)) == ["BELO HORIZONTE/MG", "JUIZ DE FORA/MG", "Total"]
    assert read(path, place=3136702)["new_cases"].to_dict() == dict(
        zip(pd.date_range("2024-01-06", periods=3, freq="7D"), [2, 0, 3], strict=True)
    )
    with pytest.raises(EpijaxError, match="several years"):
        read(saved(towns.replace("Período:2024", "Período:2023-2024")), place=313670, year=2023)
    years = '"Ano notificação";"Semana 52";"Semana 53";"Total"\n"2020";4;6;10\n"2021";1;-;1\n"Total";5;6;11\n'
    frame = read(saved(TABNET.format("Ano", "2020-2021") + years))
    assert frame.loc[["2021-01-02", "2022-01-01"], "cases"].tolist() == [10, 11]
    weeks = '"Semana epidem. 1º Sintomas(s)";"31 Minas Gerais";"35 São Paulo"\n"Semana 01";3;9\n"Semana 02";-;4\n'
    for place in ("São Paulo", "SP", 35):
        assert read(saved(TABNET.format("UF", 2024) + weeks), place=place)["cases"].tolist() == [9, 13]
    assert (
        read(saved(towns.replace('"Município"', '"Município de residência"')), place="juiz de fora")["cases"].max() == 5
    )


def test_tabnets_weeks_are_all_of_one_year_however_far_apart(saved):
    frame = read(saved(TABNET.format("Município", 2024) + '"Município";"Semana 03";"Semana 45"\n"313670 JF";1;2\n'))
    assert frame.loc[frame["new_cases"] > 0].index.strftime("%Y-%m-%d").tolist() == ["2024-01-20", "2024-11-09"]
