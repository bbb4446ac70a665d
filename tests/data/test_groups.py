"""Rows of one date that differ in age, sex, source, measure or scale."""

import numpy as np
import pandas as pd
import pytest

from epijax import EpijaxError
from epijax.data import read

DAYS = pd.date_range("2021-03-10", periods=10)


def table(column, series, counts="new cases"):
    return pd.DataFrame(
        [(day, label, value) for label, values in series.items() for day, value in zip(DAYS, values, strict=False)],
        columns=["date", column, counts],
    )


@pytest.fixture
def parts():
    return np.random.default_rng(0).poisson([[40], [90], [25], [60]], (4, len(DAYS)))


@pytest.mark.parametrize("label", ["Total", "All ages", "00+", "0", "", "Everybody"])
@pytest.mark.parametrize("repeats", [None, "sum", "last"])
def test_a_total_is_used_alone(parts, label, repeats):
    frame = read(table("group", {"a": parts[0], label: parts[:2].sum(0), "b": parts[1]}), repeats=repeats)
    assert frame["new_cases"].tolist() == parts[:2].sum(0).tolist()
    assert f"(group={label})" in frame.attrs["notes"][0]


def test_a_near_total_needs_a_label_or_a_choice(parts):
    with_unknown = parts[:2].sum(0) + 3
    series = {"1": parts[0], "2": parts[1]}
    assert read(table("sexe", series | {"0": with_unknown}))["new_cases"].tolist() == with_unknown.tolist()
    unlabelled = table("sexe", series | {"3": with_unknown})
    with pytest.raises(EpijaxError, match="'3' may be a total.*--where sexe=3"):
        read(unlabelled, repeats="sum")
    everyone = read(unlabelled, repeats="sum", where={"sexe": [1, 2, 3]})
    assert everyone["cases"].iloc[-1] == parts[:2].sum() + with_unknown.sum()


def test_a_total_that_stops_early_is_not_taken_for_the_whole(parts):
    with pytest.raises(EpijaxError, match="may be a total"):
        read(table("sex", {"f": parts[0], "m": parts[1], "all": parts[:2].sum(0)[:6]}), repeats="sum")


@pytest.mark.parametrize(("column", "options"), [("age", {"repeats": "sum"}), ("place", {"add_up": True})])
def test_a_subtotal_is_left_out_of_a_sum(parts, column, options):
    series = dict(zip("abcd", parts, strict=True)) | {"e": parts[0] + parts[2]}
    assert read(table(column, series), **options)["new_cases"].tolist() == parts.sum(0).tolist()


def test_overlapping_ages_are_not_added(parts):
    with pytest.raises(EpijaxError, match="ages overlap") as caught:
        read(table("age", dict(zip(["0-17", "5-11", "18-64", "65+"], parts, strict=True))), repeats="sum")
    assert "--repeats" not in str(caught.value)


def test_places_of_two_levels_are_not_added(parts):
    frame = table("areaName", dict(zip(["North", "Leeds", "York", "South"], parts, strict=True)))
    frame["areaType"] = np.where(frame["areaName"].isin(["North", "South"]), "region", "town")
    with pytest.raises(EpijaxError, match="several levels.*--where areaType=region"):
        read(frame, add_up=True)
    assert read(frame, add_up=True, where="areaType=town")["cases"].iloc[-1] == parts[1:3].sum()


def test_groups_of_totals_are_carried_over_their_gaps_and_populations_not_doubled():
    frame = table("sex", {"f": [5, 8, 9], "m": [2, 4, 7]}, "total cases").drop(index=4).assign(population=900)
    found = read(frame, repeats="sum")
    assert found["cases"].tolist() == [7, 10, 16] and found.attrs["population"] == 900
    assert read(frame.assign(population=[400] * 3 + [500] * 2), repeats="sum").attrs["population"] == 900


def test_one_date_from_a_second_source_is_enough_to_stop(parts):
    with pytest.raises(EpijaxError, match="differ in 'origin'"):
        read(table("origin", {"lab": parts[0], "report": parts[1][:1]}))


def test_a_second_bulletin_with_a_remark_is_no_group(saved):
    rows = [f"2020-03-{day},{day * 3},{day * 7},ok" for day in range(10, 25)] + ["2020-03-24,80,200,evening update"]
    assert read(saved("\n".join(["date,total cases,suspected,notes", *rows])))["cases"].iloc[-1] == 80


def test_weeks_without_a_year_do_not_run_on_from_group_to_group(saved):
    rows = [f"{week},{sex},{n}" for sex, n in (("f", 1), ("m", 2)) for week in range(1, 41)]
    frame = read(saved("\n".join(["week,sex,new cases", *rows])), year=2023, repeats="sum")
    assert frame["new_cases"].tolist() == [3] * 40


def test_overlapping_files_of_new_counts_are_not_added(saved):
    old = saved("date,new cases\n" + "".join(f"2020-03-{day},5\n" for day in range(10, 22)), "old.csv")
    new = saved("date,new cases\n2020-03-21,8\n2020-03-22,2\n", "new.csv")
    with pytest.raises(EpijaxError, match="files give different cases on 2020-03-21") as caught:
        read([old, new])
    assert "sum" not in str(caught.value)
    assert read([old, new], repeats="last")["cases"].iloc[-1] == 11 * 5 + 8 + 2


def test_where_keeps_signs_and_refuses_what_no_row_has(parts):
    frame = table("Age", dict(zip(["<5", "5+", "5-14", "Idoso é"], parts, strict=True)))
    for where, rows in ([{"age": "<5"}, 0], ["AGE=5+", 1], [["Age=idoso e"], 3]):
        assert read(frame, where=where)["new_cases"].tolist() == parts[rows].tolist()
    for where, message in (({"Age": ["<5", "5-15"]}, "Did you mean --where Age=5-14"), ("Age", "COLUMN=VALUE")):
        with pytest.raises(EpijaxError, match=message):
            read(frame, where=where)
    with pytest.raises(EpijaxError, match="no column 'sex'"):
        read(frame, where="sex=f")


def test_a_label_gives_the_kind_or_says_that_it_is_a_rate():
    frame = table("type", {"New": [1, 2, 3], "Cumulative": [1, 3, 6], "Rate per 100,000": [1, 1, 2]}, "cases")
    for label in ("New", "Cumulative"):
        assert read(frame, where={"type": label})["cases"].tolist() == [1, 3, 6]
    with pytest.raises(EpijaxError, match="is a rate"):
        read(frame, where={"type": "Rate per 100,000"})


def test_other_places_show_that_rising_counts_are_not_totals(parts):
    rising = {"Rising": range(1, 11)}
    assert read(table("place", {"A": parts[0] % 9} | rising, "cases"), place="Rising")["cases"].iloc[-1] == 55
    with pytest.raises(EpijaxError, match="--counts"):
        read(
            table("place", {"A": parts[0] + 900, "B": parts[1] + 900, "C": parts[2] + 900} | rising, "cases"),
            place="Rising",
        )


def test_running_totals_on_alternate_days_are_separate_series():
    frame = table("source", {"lab": range(10, 110, 10), "clinic": range(1, 11)}, "cases").iloc[
        [0, 11, 2, 13, 4, 15, 6, 17, 8, 19]
    ]
    with pytest.raises(EpijaxError, match="differ in 'source'"):
        read(frame, counts="cumulative")


def test_a_flag_under_a_measures_name_is_no_count(parts):
    frame = table("Fatalities", {0: parts[0], 1: parts[2]}, "CountValue")
    for options in ({}, {"cases_column": "CountValue", "repeats": "sum"}):
        with pytest.raises(EpijaxError, match="--where Fatalities=0"):
            read(frame, **options)
    assert read(frame, where="Fatalities=1", measure="deaths")["deaths"].iloc[-1] == parts[2].sum()


def test_other_counts_are_not_taken_for_groups(parts):
    frame = table("sex", {"f": parts[0], "m": parts[1]}).assign(icu=[0, 1] * 10, county_tests=parts[2:].ravel())
    assert "icu" not in read(frame, repeats="sum").attrs["notes"][0]
    assert read(frame[:10])["new_cases"].tolist() == parts[0].tolist()


def test_a_sum_does_not_lose_the_places_that_lack_a_total(parts):
    one = table("sex", {"f": parts[0], "m": parts[1], "Total": parts[0] + parts[1]}).assign(city="A")
    frame = pd.concat([one, table("sex", {"f": parts[2], "m": parts[3]}).assign(city="B")], ignore_index=True)
    with pytest.raises(EpijaxError, match="B would be missing"):
        read(frame, add_up=True, where="sex=Total")
    assert read(frame, add_up=True, where={"sex": ["f", "m"]}, repeats="sum")["cases"].iloc[-1] == parts.sum()


@pytest.mark.parametrize("label", ["Daily hospital occupancy", "deaths_incidence_num", "7T cases"])
def test_a_label_that_contradicts_the_measure_is_refused(parts, label):
    with pytest.raises(EpijaxError, match="The rows are labelled"):
        read(table("indicator", {label: parts[0]}, "value"), measure="cases")


def test_adding_groups_does_not_add_a_repeated_running_total(parts):
    frame = table("sex", {"f": parts[0].cumsum(), "m": parts[1].cumsum()}, "total cases")
    assert read(pd.concat([frame, frame[-1:]]), repeats="sum")["cases"].iloc[-1] == parts[:2].sum()


def test_a_total_of_places_on_one_date_is_not_their_series(parts):
    with pytest.raises(EpijaxError, match="may be the total"):
        read(table("city", {"A": parts[0], "B": parts[1], "Total": [parts[:2].sum()]}), add_up=True)


def test_the_times_headers_may_stand_over_new_counts(parts):
    frame = table("state", {"Ohio": parts[0] % 9}, "cases").assign(fips=39)
    assert read(frame)["new_cases"].tolist() == (parts[0] % 9).tolist()


@pytest.mark.parametrize("zero", [[0, 9, 0, 6, 0, 5], [5, 4, 3, 4, 3, 3]])
def test_a_group_coded_zero_need_not_be_everyone(zero):
    with pytest.raises(EpijaxError, match="differ in 'vaccinated'"):
        read(table("vaccinated", {0: zero, 1: [3, 1, 2, 2, 1, 2], 2: [2, 2, 1, 1, 2, 1]}))


def test_a_total_of_small_counts_is_never_added_to_its_parts():
    series = {"Ede": [1, 0, 0, 2], "Zwolle": [0, 1, 0, 1], "ZZ": [1, 1, 0, 3]}
    with pytest.raises(EpijaxError, match="ZZ may be the total"):
        read(table("city", series), add_up=True)


def test_a_second_bulletin_differs_in_its_other_cells_too(parts):
    frame = table("icu", {0: parts[0].cumsum()}, "total cases").assign(icu=parts[1] % 4, age_0_17=parts[2] % 4)
    frame["source"] = [f"bulletin-{n}.pdf" for n in range(10)]
    frame.loc[10] = [DAYS[-1], 9, 999, 9, "evening.pdf"]
    assert read(frame)["cases"].iloc[-1] == 999
    assert read(frame.assign(author=["Jo"] * 10 + ["Al"]), repeats="last")["cases"].iloc[-1] == 999


def test_confirmed_beside_probable_is_a_group_and_no_measure(parts):
    series = {"confirmed": parts[0], "probable": parts[1]}
    with pytest.raises(EpijaxError, match="differ in 'definition'"):
        read(table("definition", series, "value"), measure="cases")
    frame = read(table("definition", series | {"Total": parts[:2].sum(0)}, "value"), measure="cases", counts="incident")
    assert frame["cases"].iloc[-1] == parts[:2].sum()


def test_new_york_is_not_new_counts_and_dc_not_deaths(saved):
    frame = table("zone", {"New York": range(1, 11), "DC": range(2, 12)}, "value")
    path = saved(frame.to_csv(index=False), "new_york_cases.csv")
    assert read(path, where="zone=New York")["cases"].iloc[-1] == 10
    with pytest.raises(EpijaxError, match="differ in 'zone'"):
        read(path)
