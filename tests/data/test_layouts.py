"""Published files, against values copied from their raw rows."""

import pandas as pd
import pytest

from epijax import EpijaxError
from epijax.data import ibge, read

MINISTRY = "ms_HIST_PAINEL_COVIDBR_reconstructed.csv"
ROWS = [
    ("brasilio_caso.csv", "juiz de fora", "2020-05-27", {"cases": 546, "deaths": 26}, 568_873),
    ("brasilio_caso.csv", "Minas Gerais", "2020-05-27", {"cases": 8011, "deaths": 240, "new_cases": 495}, 21_168_791),
    ("brasilio_caso_2021_quoted.csv", None, "2021-02-24", {"cases": 10836, "deaths": 347}, 207_044),
    ("brasilio_caso_full.csv", 31, "2020-05-11", {"cases": 3320, "deaths": 121, "new_cases": 83}, 21_168_791),
    (MINISTRY, "Brasil", "2020-06-03", {"cases": 584016, "deaths": 32548, "recovered": 238617}, 210_147_125),
    (MINISTRY, 3162500, "2020-07-13", {"cases": 294, "deaths": 6, "new_cases": 3}, 90_082),
    (MINISTRY, 310000, "2020-05-25", {"cases": 142, "deaths": 0}, None),
    ("ms_HOJE_PAINEL_COVIDBR.csv", "rondonia", "2020-10-18", {"cases": 68907, "deaths": 1421}, 1_777_225),
    ("ms_arquivo_geral.csv", "São Paulo", "2020-04-26", {"cases": 20715, "deaths": 1700}, 45_919_049),
    ("owid-covid-data.csv", "south korea", "2020-05-24", {"cases": 11190, "deaths": 266}, 51_269_183),
    ("owid_vaccinations_Brazil.csv", None, "2021-07-05", {"fully_vaccinated": 27959147}, 210_147_125),
    ("seade_dados_covid_sp.csv", "SAO PAULO", "2020-05-19", {"cases": 37640, "deaths": 3029}, 11_869_660),
    ("seade_dados_covid_sp_latin1.csv", "São Paulo", "2020-02-26", {"cases": 1, "deaths": 0}, 11_869_660),
    ("sesmg_painel_confirmados.csv", "Juiz de Fora", "2020-08-26", {"cases": 4502}, None),
    ("sesmg_painel_confirmados.csv", "Juiz de Fora", "2020-03-20", {"cases": 5, "new_cases": 3}, None),
    ("wcota_cases-brazil-cities-time.csv", "Brazil", "2020-05-05", {"cases": 116320, "deaths": 7965}, 210_147_125),
    ("wcota_cases-brazil-cities.csv", "varzea da palma", "2020-07-13", {"cases": 61, "deaths": 2}, None),
    ("wcota_cases-brazil-states.csv", "Brazil", "2020-07-13", {"cases": 1890869, "deaths": 73030}, 210_147_125),
    ("wcota_cases-brazil-states_2021.csv", "MG", "2021-11-01", {"fully_vaccinated": 11043680 + 491012}, 21_168_791),
    ("../series/cities-early-brasilio.csv", "Belo Horizonte", "2020-03-17", {"cases": 5}, None),
]


@pytest.mark.parametrize(("name", "place", "date", "expected", "population"), ROWS)
def test_values_are_those_of_the_raw_rows(real_data, name, place, date, expected, population):
    frame = read(real_data / "layouts" / name, place=place)
    assert frame.loc[date, list(expected)].to_dict() == expected
    assert frame.attrs["population"] == population
    assert frame.index.name == "date" and frame.index.is_monotonic_increasing and frame.index.is_unique
    assert (frame.dtypes == "float64").all()


def test_jhu_files_are_combined_and_provinces_summed(real_data):
    files = sorted((real_data / "layouts").glob("jhu_*"))
    frame = read(files, place="australia")
    assert frame.loc["2020-07-13", "cases"] == 10_251
    for file, measure in zip(files, ["cases", "deaths", "recovered"], strict=True):
        raw = pd.read_csv(file)
        assert frame.loc["2021-03-04", measure] == raw.loc[raw["Country/Region"] == "Australia", "3/4/21"].sum()
    assert frame.loc["2021-08-05":, "recovered"].isna().all()


def test_a_measure_that_the_file_lacks_has_no_column(real_data):
    assert list(read(real_data / "layouts/sesmg_painel_confirmados.csv", place="Varginha")) == ["cases", "new_cases"]


def test_tidy_series_come_back_unchanged(real_data):
    for path in (real_data / "series").glob("*.csv"):
        raw = pd.read_csv(path)
        if "date" in raw and raw["date"].is_unique:
            counts = raw.drop(columns="date").astype(float)
            assert read(path)[list(counts)].reset_index(drop=True).equals(counts), path.name


def test_daily_counts_keep_their_negative_days(real_data):
    path = real_data / "reference/eurohub_DE_truth_daily.csv"
    assert read(path)["new_deaths"].tolist() == pd.read_csv(path)["new_deaths"].tolist()


def test_the_27_states_make_the_nation_but_three_do_not(real_data):
    nation = read(real_data / "series/states.csv", place="Brazil")
    assert nation.loc["2022-04-24", "cases"] == 30_349_463
    with pytest.raises(EpijaxError, match="only for 3 places.*--add-up"):
        read(real_data / "layouts/ms_arquivo_geral.csv", place="Brazil")


def test_built_in_populations_are_the_ministrys(real_data):
    published = pd.read_csv(real_data / "series/populations.csv").set_index("name")
    for state in ibge.STATES:
        assert published.loc[state.short, ["ibge_code", "population"]].tolist() == [state.code, state.population]
    assert sum(state.population for state in ibge.STATES) == ibge.BRAZIL.population
