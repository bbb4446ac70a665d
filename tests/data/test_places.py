import pytest

from epijax import EpijaxError, EpijaxWarning
from epijax.data import chunks, read, read_places, scan
from epijax.data.reader import contents

MIXED = """date,state,city,place_type,confirmed,deaths,city_ibge_code,estimated_population
2020-05-01,SP,,state,1000,90,35,46000000
2020-05-01,SP,São Paulo,city,600,50,3550308,12000000
2020-05-01,SP,Campinas,city,70,5,3509502,1200000
2020-05-01,PI,Bom Jesus,city,3,0,2201903,25000
2020-05-01,RS,Bom Jesus,city,8,1,4302303,11000
2020-05-01,RS,Canoas,city,20,2,4304606,340000
"""


@pytest.mark.parametrize(
    ("place", "cases"),
    [("SP", 1000), (35, 1000), ("sao paulo/sp", 600), (355030, 600), ("3550308", 600), ("Bom Jesus - RS", 8)],
)
def test_names_and_codes(saved, place, cases):
    assert read(saved(MIXED), place=place)["cases"].item() == cases


@pytest.mark.parametrize(
    ("place", "message"),
    [
        ("São Paulo", r"SP \(the state, code 35\); São Paulo/SP \(code 3550308\)"),
        ("bom jesus", "Bom Jesus/PI.*Bom Jesus/RS"),
        ("Campnas", "Did you mean 'Campinas/SP'"),
        (None, "6 places.*--place"),
        ("RS", "only for 2 places.*--add-up"),
    ],
)
def test_unclear_places_are_listed(saved, place, message):
    with pytest.raises(EpijaxError, match=message):
        read(saved(MIXED), place=place)


def test_a_state_is_never_added_to_its_cities(saved):
    assert read(saved(MIXED), place="SP", add_up=True)["cases"].item() == 1000
    assert read(saved(MIXED), add_up=True)["cases"].item() == 1000 + 3 + 8 + 20
    frame = read(saved(MIXED), place="RS", add_up=True)
    assert (frame["cases"].item(), frame.attrs["population"]) == (28, 351_000)


def test_a_country_with_overseas_provinces_is_their_sum(saved):
    text = "Province/State,Country/Region,Lat,Long,3/1/20,3/2/20\n,France,0,0,100,130\nReunion,France,0,0,1,2\n"
    path = saved(text, "time_series_covid19_deaths_global.csv")
    assert read(path, place="France")["deaths"].to_dict().popitem()[1] == 132
    assert read(path, place="Réunion").loc["2020-03-02", "deaths"] == 2


@pytest.mark.parametrize(
    ("column", "names", "population"),
    [
        ("uf", ["PA", "MG"], 8_602_865),
        ("state", ["PA", "NY"], None),
        ("cidade", ["São Paulo"], None),
        ("local", ["São Paulo"], None),
        ("estado", ["São Paulo"], 45_919_049),
    ],
)
def test_only_brazils_states_get_the_built_in_population(saved, column, names, population):
    text = f"date,{column},cases\n" + "".join(f"2020-05-01,{name},1\n" for name in names)
    assert read(saved(text), place=names[0]).attrs["population"] == population


def test_a_place_column_can_be_named(saved):
    path = saved("date,ward,cases\n2020-05-01,Север,1\n2020-05-01,Юг,2\n", encoding="cp1251")
    with pytest.raises(EpijaxError, match="--encoding"):
        read(path, place="юг", place_column="ward")
    assert read(path, place="юг", place_column="ward", encoding="cp1251")["cases"].item() == 2


def test_chunks_and_respellings_do_not_split_a_place(saved, monkeypatch):
    path = saved(MIXED + "2020-05-02,SP,Kampinas,city,75,5,3509502,\n2020-05-03,sp,CAMPINAS,city,80,6,,\n")
    monkeypatch.setattr(chunks, "_BLOCK_BYTES", 64)
    assert read(path, place="Campinas")["cases"].tolist() == [70, 75, 80]


COUNTIES = """date,county,state,fips,cases
2020-04-01,Alder,Northland,98001,100
2020-04-01,Birch,Northland,98003,200
2020-04-01,Northland,Southland,99001,1
2020-04-01,Alder,Southland,09003,7
"""


def test_every_spelling_that_is_listed_is_accepted(saved):
    for text, totals in ((COUNTIES, [308, 300, 8, 100, 200, 1, 7]), (MIXED, [3, 28, 1000, 600, 70, 3, 8, 20])):
        path = saved(text)
        spellings = [line.strip() for line in contents(path) if line.startswith("  ")]
        found = [read(path, place=spelling)["cases"].item() for spelling in spellings]
        assert sorted(found) == sorted([*totals, *([1031] if text is MIXED else [])])


def test_a_state_is_not_swapped_for_a_county_of_its_name(saved):
    path = saved(COUNTIES)
    with pytest.raises(EpijaxError, match="Northland/Southland .*all of Northland"):
        read(path, place="Northland")
    assert read(path, place="Northland", add_up=True)["cases"].item() == 300
    assert [read(path, place=code)["cases"].item() for code in (99001, "09003", 9003, "98001.0")] == [1, 7, 7, 100]


@pytest.mark.parametrize("options", [{}, {"repeats": "last"}, {"repeats": "sum"}])
def test_a_place_is_found_under_any_header_or_refused(saved, options):
    path = saved("date,zone,cases\n2020-04-01,North,5\n2020-04-01,South,2\n2020-04-02,North,8\n2020-04-02,South,3\n")
    assert read(path, place="north", **options)["cases"].tolist() == [5, 8]
    with pytest.raises(EpijaxError, match="no place 'East'.*North; South"):
        read(path, place="East", **options)
    with pytest.raises(EpijaxError, match="no place 'North'"):
        read(saved("date,zone,cases\n2020-04-01,South,2\n"), place="North", **options)


def test_a_name_in_a_column_about_something_else_is_no_place(saved):
    with pytest.raises(EpijaxError, match="--place-column travel"):
        read(saved("date,country,travel,cases\n2020-04-01,Chile,Italy,2\n"), place="Italy")


def test_foreign_codes_are_not_brazils(saved):
    path = saved("date,dep,cases\n2020-04-01,31,5\n")
    assert read(path).attrs | {"notes": None} == {"place": "31", "population": None, "notes": None}
    with pytest.raises(EpijaxError, match="no place 'Pará'"):
        read(saved("date,state,cases\n2020-04-01,PA,5\n2020-04-01,NY,6\n"), place="Pará")


def test_rows_without_a_city_that_are_too_few_to_be_the_state(saved):
    path = saved("date,state,city,cases\n2020-04-01,N,,3\n2020-04-01,N,Alder,50\n2020-04-01,N,Birch,20\n")
    with pytest.raises(EpijaxError, match="no total for N itself"):
        read(path, place="N")
    assert read(path, place="N", add_up=True)["cases"].item() == 73


def test_many_places_take_one_pass_and_a_bad_one_spoils_no_other(saved, monkeypatch):
    path, passes = saved(COUNTIES + "2020-04-02,Birch,Northland,98003,many\n"), []
    monkeypatch.setattr(scan, "chunks", lambda *table: passes.append(1) or chunks.chunks(*table))
    with pytest.warns(EpijaxWarning, match="Birch/Northland.*Line 6"):
        frames = read_places(path)
    assert len(passes) == 1 and list(frames) == ["Alder/Northland", "Northland/Southland", "Alder/Southland"]
    for name, frame in frames.items():
        assert frame.equals(single := read(path, place=name)) and frame.attrs == single.attrs
    assert list(read_places(path, [99001, "alder/northland"])) == ["Northland/Southland", "Alder/Northland"]
    for places in (["Birch"], ["Atlantis"]):
        with pytest.raises(EpijaxError):
            read_places(path, places)
    states = read_places(saved(COUNTIES), add_up=True)
    assert {name: frame["cases"].item() for name, frame in states.items()} == {"all of Northland": 300, "Southland": 8}


@pytest.mark.parametrize(
    "people",
    [
        "fips,population\n98001,10\n98003,20\n99001,30\n9003,40\n",
        "county;state;Population\nAlder;Southland;40\nAlder;Northland;10\nBirch;Northland;20\nNorthland;Southland;30\n",
        "name,code,year,pop\nx,98001,2020,10\nx,98001,2010,9\ny,98003,2020,20\nz,99001,2020,30\nw,09003,2020,40\n",
    ],
)
def test_populations_from_a_second_file(saved, people):
    options = {"populations": saved(people, "people.csv")}
    assert [frame.attrs["population"] for frame in read_places(saved(COUNTIES), **options).values()] == [10, 20, 30, 40]
    assert read(saved(COUNTIES), place="Northland", add_up=True, **options).attrs["population"] == 30
    assert read(saved(COUNTIES), place="Southland", add_up=True, **options).attrs["population"] == 70


def test_a_namesakes_population_is_not_taken(saved):
    path = saved(COUNTIES)
    frame = read(path, place=99001, populations=saved("state,population\nNorthland,500\n", "people.csv"))
    assert frame.attrs["population"] is None and any("no population for" in note for note in frame.attrs["notes"])
    for people in (saved("county,population\nBirch,1\nBirch,2\n", "people.csv"), {"Alder": 5, "Northland": 9}):
        assert not any(frame.attrs["population"] for frame in read_places(path, populations=people).values())
    assert read(path, place=98003, populations={"birch": 5}).attrs["population"] == 5


@pytest.mark.parametrize("header", ["Region,Comuna", "DEPARTAMENTO,PROVINCIA", "regione,provincia"])
def test_a_region_is_not_swapped_for_its_capital(saved, header):
    path = saved(f"date,{header},cases\n2020-04-01,Lima,Lima,5\n2020-04-01,Lima,Huaral,2\n2020-04-01,Ica,Pisco,9\n")
    with pytest.raises(EpijaxError, match="Lima/Lima; all of Lima"):
        read(path, place="Lima")
    assert read(path, place="Lima", add_up=True)["cases"].item() == 7


def test_a_column_of_greater_places_can_be_summed_within(saved):
    path = saved(
        "date,country,continent,cases\n2020-04-01,Chad,Africa,5\n2020-04-01,Mali,Africa,2\n2020-04-01,Peru,America,9\n"
    )
    with pytest.raises(EpijaxError, match="Chad; Mali.*--add-up"):
        read(path, place="Africa")
    assert read(path, place="Africa", add_up=True)["cases"].item() == 7
    assert read(path, place="Africa", place_column="continent", add_up=True)["cases"].item() == 7


def test_na_may_be_a_code_and_estado_a_patients_condition(saved):
    path = saved("date,provincia,cases\n2020-04-01,M,5\n2020-04-01,NA,2\n2020-04-01,B,9\n")
    assert read(path, place="NA")["cases"].item() == 2
    path = saved("fecha,municipio,estado\n2020-04-01,Cali,Leve\n2020-04-01,Cali,Fallecido\n2020-04-01,Pasto,Leve\n")
    assert read(path, counts="rows", place="Cali")["cases"].item() == 2


def test_a_file_of_one_unnamed_place_may_be_given_a_name(saved):
    path = saved("date,cases,lockdown,status,weekday\n2020-04-01,5,no,final,Wed\n2020-04-02,6,yes,final,Thu\n")
    assert read(path, place="MG").attrs["population"] == 21_168_791
    with pytest.raises(EpijaxError, match="no place 'Kyoto'"):
        read(saved("date,ALL,Tokyo,Osaka,Aichi\n2020-04-01,9,5,3,1\n"), place="Kyoto", cases_column="ALL")


@pytest.mark.parametrize("header", ["district", "health region"])
def test_lesser_places_under_any_header(saved, header):
    rows = ["Ohio,Visby,1", "Ohio,Ede,2", "Ohio,Ely,4", "Iowa,Visby,8"]
    path = saved(f"date,state,{header},cases\n" + "".join(f"2020-04-01,{row}\n" for row in rows))
    with pytest.raises(EpijaxError, match="Visby/Ohio; Visby/Iowa"):
        read(path, place="Visby")
    assert read(path, place="Visby/Iowa")["cases"].item() == 8
    assert read(path, place="Ohio", add_up=True)["cases"].item() == 7


def test_brackets_are_part_of_a_name(saved):
    with pytest.raises(EpijaxError, match="no place"):
        read(saved("date,country,cases\n2020-04-01,Congo,5\n2020-04-01,Chad,1\n"), place="Congo (Kinshasa)")
