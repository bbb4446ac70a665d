"""The catalogues match the source, and a message can be worded again."""

import ast
import copy
import pickle
import re
from pathlib import Path

import pandas as pd
import pytest
from babel.messages.pofile import read_po

import epijax as ej
from epijax._language import dated, numeral, recalled, speaking, spoken, tr, tr_n, translations
from epijax.data.cleaning import clean

PACKAGE = Path(ej.__file__).parent


def messages_in_the_source():
    found = {}
    for path in sorted(PACKAGE.rglob("*.py")):
        calls = [node for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))) if isinstance(node, ast.Call)]
        for call in sorted(calls, key=lambda node: node.lineno):
            name = getattr(call.func, "id", None)
            if name in ("tr", "tr_n", "template") and not isinstance(call.args[0], ast.Name):
                texts = tuple(map(ast.literal_eval, call.args[: 1 + (name == "tr_n")]))
                found.setdefault(texts if name == "tr_n" else texts[0], path.relative_to(PACKAGE))
    return found


def placeholders(text):
    return set(re.findall(r"\{(\w+)\}", text))


@pytest.mark.parametrize("lang", ["pt", "es"])
def test_a_catalogue_has_every_message_with_its_placeholders_and_no_other(lang):
    with open(PACKAGE / "locale" / lang / "LC_MESSAGES" / "epijax.po", "rb") as file:
        entries = [entry for entry in read_po(file, abort_invalid=True) if entry.id]
    assert {entry.id for entry in entries} == set(messages_in_the_source())
    for entry in entries:
        pairs = zip(entry.id, entry.string, strict=True) if entry.pluralizable else [(entry.id, entry.string)]
        for english, translated in pairs:
            assert translated and not entry.fuzzy and placeholders(translated) == placeholders(english), english
            assert re.findall(r"--[a-z-]+", translated) == re.findall(r"--[a-z-]+", english), english


@pytest.mark.parametrize(
    ("lang", "expected"),
    [
        ("en", ["1,234.5", "2 March 2021", "2021-03-02", "1 row", "12,000 rows"]),
        ("pt_BR", ["1.234,5", "2 de março de 2021", "02/03/2021", "1 linha", "12.000 linhas"]),
        ("es", ["1.234,5", "2 de marzo de 2021", "02/03/2021", "1 fila", "12.000 filas"]),
    ],
)
def test_numbers_dates_and_plurals(lang, expected):
    day = pd.Timestamp("2021-03-02")
    english = [
        numeral(1234.5),
        dated(day),
        dated(day, "figures"),
        *(tr_n("{n} row", "{n} rows", n) for n in (1, 12000)),
    ]
    with speaking(lang):
        assert [*map(spoken, english)] == expected


def test_a_users_text_is_neither_translated_nor_a_template():
    with speaking("pt"):
        assert tr("Forecast for {place}", place="day {place} 1,5") == "Previsão para day {place} 1,5"
        assert spoken("reported") == "reported"


def test_notes_are_worded_again_after_copying_and_storing_but_pickle_as_plain_text():
    table = pd.DataFrame({"date": pd.date_range("2021-03-01", periods=4), "cases": [1000, 3000, 2900, 2950]})
    frame = ej.read(table, counts="cumulative")
    notes = [*copy.deepcopy(frame.iloc[:3]).attrs["notes"], *clean(frame)[1]]
    stored = translations(notes)
    with speaking("pt"):
        said = [*map(spoken, notes)]
        assert said == [spoken(recalled(str(note), stored)) for note in notes]
    assert "4 linhas" in said[0] and "2.950 casos" in said[0] and "01/03/2021" in said[0] and "Casos" in said[-1]
    assert b"epijax" not in pickle.dumps(frame) and pickle.loads(pickle.dumps(frame)).attrs == frame.attrs


def test_an_unknown_language():
    with pytest.raises(ej.EpijaxError, match="Known: en, pt, es"):
        ej.default_forecast("absent.csv", lang="fr")
