import pytest

from epijax import EpijaxError
from epijax.data import chunks, read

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
