"""Hubs of other shapes than the real ones. The forecast is of 100 cases a day, from data to a Wednesday."""

import copy
import dataclasses
import json

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest

import epijax as ej
from epijax.problem.background import Background
from epijax.surveillance.hub import read_targets, round_of
from epijax.surveillance.hub_checks import checked_text
from epijax.surveillance.hub_rows import Entry, draws_of, rows_of

DATES = pd.date_range("2021-03-01", periods=10)
SATURDAYS = pd.date_range("2021-02-27", periods=12, freq="7D").strftime("%Y-%m-%d").tolist()
SAMPLES = {"type": "character", "max_length": 4, "min_samples_per_task": 10, "max_samples_per_task": 20}


def choice(optional=None, required=None):
    return {"required": required, "optional": optional}


def config(task_ids=(), outputs=(), metadata=(), others=()):
    task = {
        "task_ids": {
            "origin_date": choice(SATURDAYS),
            "target": choice(["inc case"]),
            "horizon": choice([-1, 0, 1]),
            "location": choice(["01", "NA-x"]),
            "target_end_date": choice(SATURDAYS),
            **dict(task_ids),
        },
        "output_type": {
            "quantile": {"output_type_id": choice(None, [0.1, 0.5, 0.9]), "value": {"type": "integer", "minimum": 0}},
            "sample": {
                "output_type_id_params": {**SAMPLES, "compound_taskid_set": ["location"]},
                "value": {"type": "double"},
            },
            **dict(outputs),
        },
        "target_metadata": [
            {
                "target_id": "inc case",
                "target_keys": {"target": "inc case"},
                "target_type": "discrete",
                "is_step_ahead": True,
                "time_unit": "week",
                **dict(metadata),
            }
        ],
    }
    return {"rounds": [{"round_id_from_variable": True, "round_id": "origin_date", "model_tasks": [task, *others]}]}


@pytest.fixture(scope="module")
def projected():
    data = pd.DataFrame({"new_cases": 100.0, "cases": 500 + 100.0 * np.arange(1, 11)}, DATES)
    model = ej.Model(lambda t, y, p: {"-> A": p.rate}, initial={"A": 0})
    background = Background(
        published=data, known_until=DATES[-1], recipe={"measures": {"cases": {"by_age": [1.0] * 28}}}
    )
    problem = ej.Problem(
        model, data, {"rate": dist.Uniform(1.0, 500.0)}, {"new_cases": ej.Poisson("-> A")}, background=background
    )
    return ej.forecast(ej.fit(problem), days=17)


@pytest.fixture
def hub_of(tmp_path):
    def read(content, last=DATES[-1], name=None, day=None):
        (tmp_path / "tasks.json").write_text(json.dumps(content))
        return round_of(read_targets(tmp_path / "tasks.json", name), last, day)

    return read


def written(hub, projected):
    entry = Entry(hub, hub.location(["Alder", "1"]), "cases", alone=True)
    rows = rows_of(entry, draws_of(entry, projected))
    assert checked_text(hub, rows).count("\n") == len(rows) + 1
    return rows


def test_the_week_under_way_is_horizon_zero_with_its_observed_days(hub_of, projected):
    rows = written(hub_of(config()), projected)
    assert set(rows["origin_date"]) == {"2021-03-13"} and set(rows["location"]) == {"01"}
    quantiles = rows.query("output_type == 'quantile'").set_index(["horizon", "output_type_id"])["value"].astype(int)
    for horizon, random in (("0", 300), ("1", 700)):
        assert quantiles[horizon].tolist() == pytest.approx(700 + np.sqrt(random) * np.array([-1.28, 0, 1.28]), abs=4)
    first = rows.query("output_type == 'sample' and output_type_id == '1'")["value"].astype(float)
    days = projected.draws["new_cases"][0, 0]
    assert first.tolist() == [400 + days[:3].sum(), days[3:10].sum()]


def test_late_reports_go_to_the_week_of_their_days(hub_of, projected, monkeypatch):
    # Half of the last day and of one in the week before are missing, and the total expects 100 more.
    monkeypatch.setitem(projected.problem.background.recipe["measures"]["cases"], "by_age", [0.5, 1, 1, 1, 1, 0.5, 1])
    late = dataclasses.replace(projected, draws=projected.draws.assign(cases=projected.draws["cases"] + 100))
    medians = written(hub_of(config()), late).query("output_type_id == '0.5'")["value"].astype(int)
    assert medians.tolist() == pytest.approx([750, 700], abs=3)


def test_other_shapes_of_hub(hub_of, projected):
    outputs = {
        "mean": {"output_type_id": choice(), "value": {"type": "double"}},
        "cdf": {"output_type_id": choice([0, 700, 5000]), "value": {"type": "double", "maximum": 1}},
        "pmf": {"output_type_id": choice(None, ["up", "down"]), "is_required": False, "value": {"type": "double"}},
    }
    other = {"task_ids": {"variant": choice(["x"])}, "output_type": {}, "target_metadata": []}
    hub = hub_of(config({"horizon": choice(None, [1, 2]), "age": choice(["all"])}, outputs, others=[other]))
    rows = written(hub, projected)
    assert set(rows["origin_date"]) == {"2021-03-06"} and (rows[["age", "variant"]] == ["all", "NA"]).all(axis=None)
    assert set(rows["output_type"]) == {"quantile", "sample", "mean", "cdf"}
    assert rows.query("output_type == 'cdf'")["value"].astype(float).tolist() == pytest.approx(
        [0, 0.5, 1] * 2, abs=0.06
    )


@pytest.mark.parametrize(
    ("one", "other"),
    [
        ({"horizon": choice(None, [1])}, {"horizon": choice(None, [0])}),
        ({"location": choice(["US"])}, {"location": choice(["01"])}),
    ],
)
def test_a_target_that_is_split_over_tasks(hub_of, projected, one, other):
    rows = written(hub_of(config(one, others=config(other)["rounds"][0]["model_tasks"])), projected)
    assert (
        len(rows) == 2 * (3 + 20) and set(rows["horizon"]) == {"0", "1"} and set(rows["origin_date"]) == {"2021-03-13"}
    )


def test_a_day_that_was_never_published_is_not_a_zero(hub_of, projected):
    problem = copy.copy(projected.problem)
    problem.background = dataclasses.replace(
        problem.background, unpublished={"new_cases": pd.Series(90.0, DATES[[2, 7]])}
    )
    rows = written(hub_of(config()), dataclasses.replace(projected, problem=problem))
    assert rows.query("output_type_id == '0.5'")["value"].astype(int).tolist() == pytest.approx([790, 700], abs=3)


def test_a_later_round_by_its_date(hub_of, projected):
    rows = written(hub_of(config(), day="2021-03-20"), projected)
    assert sorted(set(rows["target_end_date"])) == ["2021-03-20", "2021-03-27"]


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ({"rounds": [{}]}, {}, "not a hub's tasks.json"),
        (config(), {"name": "inc cases"}, "Did you mean 'inc case'"),
        (config(metadata={"target_units": "cases per 100,000"}), {"name": "inc case"}, "not a count of new"),
        (config(metadata={"target_units": "beds"}), {}, "not a count of new"),
        (config({"horizon": choice()}), {}, "no column horizon"),
        (config(), {"last": pd.Timestamp("2021-07-01")}, "no round in the week after.*2021-05-15"),
        (config(), {"day": "2021-03-06"}, "--until"),
        (config({"age": choice(["young", "old"])}), {}, "by age"),
        (config({"location": choice(["01"], ["US"])}), {}, "requires location = US"),
        (config(outputs={"pmf": {"output_type_id": choice(None, ["up"]), "value": {}}}), {}, "type pmf"),
        (config(outputs={"median": {"value": {"type": "double", "maximum": 1}}}), {}, "must lie from"),
    ],
)
def test_what_a_hub_would_refuse_is_not_written(hub_of, projected, content, options, message):
    with pytest.raises(ej.EpijaxError, match=message):
        written(hub_of(content, **options), projected)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda rows: rows.drop(index=1), "output_type_id are not"),
        (lambda rows: rows.assign(value=rows["value"].mask(rows.index == 0, "9999")), "must not fall"),
        (lambda rows: rows.assign(value=rows["value"].mask(rows.index == 0, "1.5")), "whole number"),
        (lambda rows: rows.replace({"location": {"01": "1"}}), "location may not be 1"),
        (lambda rows: pd.concat([rows, rows]), "same location"),
        (lambda rows: pd.concat([rows, rows.assign(location="NA-x")]), "of one location"),
        (lambda rows: rows[:-11], "10 to 20 samples"),
        (lambda rows: rows.replace({"output_type_id": {"1": "first"}}), "4 characters"),
    ],
)
def test_the_check_finds_each_broken_rule(hub_of, projected, spoil, message):
    hub = hub_of(config())
    with pytest.raises(ej.EpijaxError, match=message):
        checked_text(hub, spoil(written(hub, projected)))
