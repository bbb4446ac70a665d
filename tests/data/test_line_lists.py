"""A row for each person: counted, and never shown."""

import numpy as np
import pandas as pd
import pytest

from epijax import EpijaxError
from epijax.data import read, read_places
from epijax.data.reader import contents


@pytest.fixture
def people():
    rng, n = np.random.default_rng(0), 300
    days = pd.Timestamp("2024-02-20") + pd.to_timedelta(rng.choice([0, 1, 2, 5, 6, 13], n), "D")
    return pd.DataFrame(
        {
            "name": [f"Secret {k}" for k in range(n)],
            "born": pd.date_range("1951-01-01", periods=n, freq="37D").strftime("%Y-%m-%d"),
            "date": (days + pd.to_timedelta(rng.integers(86400, size=n), "s")).strftime("%d/%m/%Y %H:%M"),
            "location": [f"{k} Secret Street" for k in range(n)],
            "city": rng.choice(["Alder", "Birch"], n),
            "state": "Northland",
            "result": rng.choice(["Secret positive", "Secret negative"], n),
            "age": rng.integers(90, size=n),
        }
    )


def daily(people):
    days = pd.to_datetime(people["date"].str[:10], dayfirst=True)
    return days.value_counts().reindex(pd.date_range(days.min(), "2024-03-04"), fill_value=0).tolist()


def test_rows_are_counted_and_days_without_any_are_zero(people):
    assert read(people, counts="rows")["new_cases"].tolist() == daily(people)
    assert read(people, counts="rows", place="Northland")["new_cases"].tolist() == daily(people)
    people = people[(people["city"] == "Birch") | ~people["date"].str.startswith("04/03")]
    found = read_places(people, counts="rows", where={"result": "secret positive"}, measure="admissions")
    for city, rows in people[people["result"] == "Secret positive"].groupby("city"):
        assert found[f"{city}/Northland"]["new_admissions"].tolist() == daily(rows)


def test_rows_without_a_usable_date_are_counted_in_a_note(people):
    people.loc[:4, "date"] = ["", "unknown", "31/02/2024", "01/03/2199", "Secret 12"]
    frame = read(people, counts="rows")
    assert frame["new_cases"].tolist() == daily(people[5:])
    assert [note[-2] for note in frame.attrs["notes"] if note.startswith("Rows left out")] == ["2", "3"]
    people.loc[:40, "date"] = "31/02/2024"
    with pytest.raises(EpijaxError, match="41 of 300 rows"):
        read(people, counts="rows")


@pytest.mark.parametrize("counts", ["rows", None])
@pytest.mark.parametrize("without", [[], ["city"], ["city", "state"], ["date"]])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"place": "Nowhere"},
        {"where": "name=Nobody"},
        {"where": "result=maybe"},
        {"date_column": "name"},
        {"cases_column": "name"},
        {"cases_column": "age", "add_up": True},
        {"cases_column": "age", "where": "name=Nobody"},
    ],
    ids=str,
)
def test_nothing_about_a_person_is_shown(people, counts, without, options):
    said = []
    for job in (read, contents):
        try:
            given = {name: value for name, value in options.items() if job is read or name != "place"}
            result = job(people.drop(columns=without), counts=counts, **given)
            said += result if job is contents else [result.to_csv(), repr(result.attrs)]
        except EpijaxError as error:
            said.append(str(error))
    assert said and "Secret" not in " ".join(said) and "195" not in " ".join(said).replace(",195", "")


def test_cells_that_have_slipped_are_not_taken_for_places(saved):
    path = saved("date,notes,city\n" + "2024-03-01,,Alder\n" * 60 + "2024-03-01,ask for,Secret Name,Alder\n")
    assert "Secret" not in " ".join(contents(path, counts="rows"))
    assert read(path, counts="rows")["cases"].item() == 60


def test_sinan_by_state_city_or_residence(saved):
    path = saved(
        "DT_NOTIFIC;SEM_NOT;SG_UF_NOT;ID_MUNICIP;ID_MN_RESI\n"
        "2024-03-01;202409;31;310620;313670\n2024-03-01;202409;31;313670;313670\n2024-03-02;202409;35;355030;313670\n"
    )
    totals = [read(path, place=place)["cases"].iloc[-1] for place in (None, "Minas Gerais", 3106200)]
    assert totals == [3, 2, 1]
    assert read(path, place=3136702, place_column="ID_MN_RESI")["cases"].tolist() == [2, 3]
    with pytest.raises(EpijaxError, match="only some are deaths"):
        read(path, measure="deaths")


def test_rows_whose_dates_have_slipped_are_not_lost_in_silence(saved):
    with pytest.raises(EpijaxError, match="5 of 15 rows"):
        read(saved("street,onset\n" + "High St,2024-03-01\n" * 10 + "High St, Flat,2024-03-01\n" * 5), counts="rows")


@pytest.mark.parametrize(
    "text",
    [
        "Secret 0,0 Secret Lane,\n" + "Secret 1,1 Secret Lane,2024-03-01\n" * 3,
        "who,date,location,cases\n" + "".join(f"Secret {n},2024-03-01,{n} Secret Lane,1\n" for n in range(12)),
        "who,date,cases\n" + "".join(f"Secret {n},2024-03-0{1 + n % 3},1\n" for n in range(6)),
    ],
)
def test_a_line_list_that_is_not_declared_is_refused_unquoted(saved, text):
    with pytest.raises(EpijaxError) as caught:
        read(saved(text))
    assert "Secret" not in str(caught.value)


def test_a_date_of_birth_among_the_onsets_is_left_out(people):
    people.loc[0, "date"] = "17/05/1961"
    assert read(people, counts="rows")["new_cases"].tolist() == daily(people[1:])


def test_a_place_is_found_or_refused_in_a_line_list_too(people):
    people = people.drop(columns=["state", "location"])
    found = read(people.rename(columns={"city": "res_county"}), counts="rows", place="Birch")
    assert found["cases"].iloc[-1] == (people["city"] == "Birch").sum()
    for header, place in (("res_county", "Elm"), ("zz", "Birch")):
        with pytest.raises(EpijaxError, match="--place-column"):
            read(people.rename(columns={"city": header}), counts="rows", place=place)


def test_a_list_in_parts_and_under_a_title(people, saved):
    title = "Exported,2024-03-05" + "," * 6 + "\n"
    parts = [saved(title + rows.to_csv(index=False), f"{n}.csv") for n, rows in enumerate([people[:150], people[150:]])]
    assert read(parts, counts="rows")["new_cases"].tolist() == daily(people)
