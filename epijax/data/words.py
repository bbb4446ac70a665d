"""The words that head and label surveillance tables, in English, Portuguese, Spanish, French, German and Italian.

Patterns are matched against names as `key` gives them.
"""

import re
import unicodedata
from collections.abc import Collection
from functools import cache, lru_cache
from typing import NamedTuple

# The columns that are not counts. Within a role, an earlier pattern wins.
ROLES = {
    "date": "date data fecha datahora datetime daterep timestamp dt ds "
    "(date|data|fecha|dt)(of|de|da|do|del)?(report(ed|e)?|notifica(tion|cao|cion)|notific|publica(tion|cao|cion)"
    "|boleti[mn]|bulletin|registro|referencia|ref|confirma(tion|cao|cion)|atualizacao|actualizacion|corte|informe) "
    "(report(ed|ing)?|notification|observation|submission)date week(end|ending|start|starting|beginning)(date)? "
    "datum meldedatum targetenddate datainise weekcommencing day dia jour tag giorno",
    "week": "(epi|epidemiological|epidemiologic|mmwr|iso|year|yearepi)?week(number|no)? "
    "(ano)?semana(epi|epidem|epidemiologica)? (ano)?se semepi semanas?(epi|notif).* "
    "(kalender|melde)?woche kw semaine settimana",
    "year": "(current)?(epi|iso|mmwr)?(year|ano|anio)(epi|epidemiologico)? (melde)?jahr annee anno "
    "ano(de|da|do|1o)?(notif|sint).*",
    "month": "month mes monat mois mese",
    "country": "country(region|name)? pais countriesandterritories pays paese nazione adm(in)?0name "
    "countryareaterritory",
    "state": "state(name)? estado unidadedafederacao (sigla|sg)?uf sigla province(state)? provincia departamento "
    "entidad(federativa)? ccaa comunidad(autonoma)? bundesland (denominazione|nome)?regione "
    "(nom|lib|libelle)?departement (lib)?dep reg [ck]anton (nombre|nome)(del?|d[ao])?(departamento|provincia|estado) "
    "(departamento|provincia)nombre adm(in)?1name prname",
    "city": "city(name)? (nome|nombre)?(do|de|del)?municipio(de)?(residencia)? nomemunic cidade ciudad municipality "
    "town county admin2 comuna municipionome countyname (land|stadt)?kreis gemeinde stadt com{1,2}une ville "
    "municipalityname adm(in)?2name gemeente(naam)? district(name)?",
    "place": "place (location|place)name location entity local localidade? lugar areaname region regiao "
    "geography jurisdiction reportingarea geovalue ort gebiet lieu territoire luogo",
    "code": "cityibgecode codmun (codigo|cod)?ibge(id|code)? (codigo|cod)municipio (municipio)?geocodigo",
    "country_id": "iso(code|3|2)? country(territory)?code",
    "state_id": "(cod|codigo|co|id)uf state(code|fips|id) codiceregione codigoregion (id)?bundesland(id)? "
    "codedep(artement)?",
    "city_id": "county(code|fips|id) (id)?landkreis(id)? codiceprovincia codigocomuna",
    "id": "fips(code)? (location|area|region|place|geo)(id|code) location",
    "short": "(state)?abbr(ev|eviation)?",
    "population": r"estimatedpopulation (estimated)?population(\d{4})? populacao(tcu|estimada)?(\d{4})? poblacion "
    r"pop(data\d{4})? habitantes bevoe?lkerung (anz)?einwohner(zahl)? habitants popolazione abitanti",
}
# A file with such a column of places is not about Brazil, though it may have a PA, an Amazonas or a code 31.
ABROAD = re.compile("fips|dep|provin|bundes|kreis|regione|[ck]anton|ccaa|comunidad|entidad|county|\\breg\\b")
REGION = re.compile("regi[oa]|continent|ccaa|comunidad|depart")  # These mostly hold other places.
GREATER = re.compile(f"{REGION.pattern}|state|estado|provinc|country")
OUTCOMES = {"leve", "grave", "fallecido", "recuperado", "activo", "ativo", "confirmado", "obito", "recovered", "dead"}
WEEK = re.compile("week|semana|woche|semaine|settimana")
EDITION = re.compile("corte|publica|atualiz|actualiz|informe")  # Such a date may be that of the whole file.

# A count's header is one of these with any of the words below around it, and no other word: not `cases_per_million`.
MEASURES = {
    "cases": "cases?|casos?|confirmed|confirmados|positives?|positivos|infections|infected|infectados|contagios"
    "|notificacoes|fae?lle|fallzahl(en)?|(?<=anzahl)fall|infektionen|casi|contagi|(?<=nuovi)positivi|cas|conf",
    "deaths": "deaths?|dead|deceased|fatalities|obitos?|mortes|mortos|muertes|muertos|fallecidos|fallecimientos"
    "|defunciones|decesos|todesfae?lle?|verstorbene?|gestorbene?|tote|deceduti|decessi|deces|morti|morts|(?<=num)def",
    "admissions": "(hospital)?admissions?|admitted|hospitali[sz]ations|internacoes|hospitalizacoes|hospitalizaciones"
    "|ingresos(hospitalarios)?|hospitalisierungen|ricoveri|ospedalizzazioni"
    "|(?:(?<=inc)|(?<=incid)|(?<=new)|(?<=flu)|(?<=covid)|(?<=rsv))hosp",
    "recovered": "recovered|recoveries|recuperados|curados|genesene?|gueris|(dimessi)?guariti",
    "first_dose": "firstdoses?|peoplevaccinated|primeiradose|primeradosis",
    "second_dose": "seconddoses?|segundadose|segundadosis",
    "single_dose": "singledoses?|doseunica|dosisunica",
    "third_dose": "thirddoses?|boosters|terceiradose|terceradosis",
    "fully_vaccinated": "(people)?fullyvaccinated|totalmentevacinados",
    "doses": "vaccinations|doses(aplicadas)?",
}
MAIN = ("cases", "deaths", "admissions")
VALUE = "value"  # What `spelt` calls a column of counts that does not say of what.
_VALUE = "(metric|oracle)?values?|observation|numeric|counts?|number|valore?|valeur|wert|anzahl|quantidade|cantidad"
_CUMULATIVE = "cumulative|cumulativ[oi]|cumulati|cumules?|cumul|cum|accumulated|acumulad[oa]s?|acum|todate|running"
_CUMULATIVE += "|kumuliert|kumulativ"
_TOTAL = "totals?|totais|totales|total[ei]|totaux|tot|sum|(ins)?gesamt"  # Cumulative, unless "new" stands beside it.
_NEW = "new|incident|incid|inc|nov[oa]s|nuev[oa]s|neue?|nouveaux|nouvelles|nuov[ie]"
_INCIDENT = (
    f"{_NEW}|daily|weekly|perday|perweek|today|diari[oa]s?|semanais|semanales|(por|no|do|del)?dia|(por|na)?semana"
    "|tae?gliche?|woe?chentliche?|quotidiens|hebdomadaires|giornalieri|settimanali"
)
_FILLER = (
    "number|numero|num|no|nro|n|count|qtde?|quantidade|cantidad|of|de|por|due|to|covid(19)?|reported|notificad[oa]s"
    "|reportad[oa]s|registrad[oa]s|confirmed|confirmad[oa]s|positive|positivos|cases|casos"
    "|anzahl|der|bestae?tigte|gemeldete|nombre|nb|confirmes|di|confermati|conf"
)
# These make a count one of several that a table may have, so a header without them is preferred.
_NARROWING = (
    "lab(oratory)?|wk|flu|influenza|rsv|dengue|measles|ebola|mpox|cholera|provaveis"
    "|28days|by(publish|specimen|death)date"
)
_TERSE = ("conf", "cas")  # These may stand for something else, so any other header is preferred.
_AROUND = "|".join((_CUMULATIVE, _TOTAL, _INCIDENT, _FILLER))
_COUNTED = "|".join((*MEASURES.values(), _VALUE, _FILLER, _NARROWING))
_KINDS = {"cumulative": _CUMULATIVE, "incident": rf"incident|({_NEW}) ({_COUNTED})|^({_NEW})$"}
_RATE = re.compile(
    r"%|‰|\b(rates?|ratio|percent(age)?|pct|prop(ortion)?|share|positivity|taxa|tasa|taux|tasso|inzidenz|quote|anteil"
    r"|letalidade?|percentuale?|porcentaje|pourcentage|coeficiente|pc|per capita|100 ?(k|000|mil)"
    r"|(per|por|pro|pour|je) (1|10|100|1000|10000|1000000|mil|million|milhao|millon|thousand))\b"
    r"|\b(deaths|obitos|mortes|muertes) (/|por|by|per) (total )?(cases|casos)"
)
_WINDOW = re.compile(r"\b(7|14) (d|t|days?|tage?n?|dias|jours|giorni)\b|\brolling sum\b")
_LEVEL = re.compile(
    r"occup|ocupa|beleg|\b(beds?|leitos|camas|census|prevalence|current\w*|ac?ti[vf][eo]?s?|in hospital)\b"
)
_AVERAGE = re.compile(r"\b(avg|average|mean|mm|ma|media|moyenne|mittel(wert)?|smoothed)\b")

# What a column that tells the rows of one date apart is about, by any word of its header. The first that fits wins.
_ABOUT = {
    "person": r"patients? (name|id)|paciente?|cpf|cns|birth(day|date)?|born|dob|d o b"
    "|geb|geburtstag|nasc(imento)?|nacimiento|geburtsdatum|address|endereco|direccion"
    r"|phone|telefone|e ?mail|surname|(first|last|full) name|nome da mae",
    "copy": "as of|asof|issue|vintage|datenstand|snapshot|data version",
    "remark": r"notes?|notas?|comments?|remarks?|obs|observac\w+|bemerkung\w*|time|hour|hora|horario|ora|heure|uhrzeit"
    r"|url|link|updated?|atualiza\w+|bulletin|boleti[mn]|edition|version|revision|weekday|day of week"
    r"|entered by",
    "age": r"age|ages|agegroup|agegrp|idade|faixa|etaria|edad|etario|alter|altersgruppe|eta|anagrafica",
    "sex": "sex|sexo|sexe|sesso|gender|genero|genere|geschlecht",
    "source": r"sources?|fonte|fuente|quelle|datenquelle|provider|database|dataset|system|sistema|origin|origem|model",
    "level": r"level|nivel|niveau|ebene|granularit\w+|(place|location|area|region|geo|geography) type",
    "measure": r"measure|metric|indicator|indicador|indicateur|indicatore|indikator|variable|variavel|target|signal"
    r"|outcome|series|dado|disease|pathogen|virus|doenca|agravo|enfermedad|maladie|krankheit|erreger|scale|escala"
    r"|units?|unidade?|einheit|^period$|^frequency$|statistic|quantile|horizon|output type",
}
_ABOUT_PATTERNS = {name: re.compile(rf"\b({pattern})\b") for name, pattern in _ABOUT.items()}
# A line list's dates of birth or of death would be counted just as well, so its column must name the illness's course.
EVENT = re.compile("onset|erkrank|report|notif|test|diagnos|sint|sympt|admi|sample|specimen|confirm|melde|registr")
_PLACE = re.compile(
    r"\b(region|regiao|continent|provinc(e|ia)|departamento|municipio|county|state|district|distrito|canton)\b"
)
_IDENTIFIER = re.compile(r"\b(id|cod|code|codigo|codice|nr|key)\b|^cod")

# Cells that mean "not published", and labels that mean "all of them".
MISSING = {"", "na", "nan", "nat", "null", "none", "nd", "sd", "si", "nr", "missing", "unknown", "semdados", "sindatos"}
TOTALS = {"total", "totals", "totais", "totales", "totalgeral", "totalgeneral", "grandtotal", "all", "todos", "sum"}
TOTALS |= {"totale", "gesamt", "insgesamt", "alle", "summe", "tous", "tutti", "todas", "ensemble"}
TOTALS |= {"totaal", "totalt", "razem", "ogołem", "celkem"}


class Spelt(NamedTuple):
    measure: str
    kind: str | None  # "cumulative", "incident", or None where the words do not say.
    narrow: bool


def unaccented(text: str) -> str:
    return re.sub("[\u0300-\u036f]", "", unicodedata.normalize("NFKD", text))


@lru_cache(maxsize=65536)
def key(text: object) -> str:
    """A name without its case, accents, spaces and punctuation."""
    return re.sub(r"[\W_]+", "", unicodedata.normalize("NFKD", str(text)).casefold())


@lru_cache(maxsize=65536)
def label(text: str) -> str:
    """A cell without its case, accents and a spreadsheet's `.0`. Its signs stay, for `<5` is not `5+`."""
    return re.sub(r"^(-?\d+)\.0+$", r"\1", " ".join(unaccented(text).casefold().split()))


@lru_cache(maxsize=4096)
def phrase(text: str) -> str:
    """The words of a name, in lower case and one space apart: `newCases_7d` gives `new cases 7 d`."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", unaccented(text))
    return " ".join(re.findall(r"[^\W\d_]+|\d+|[%‰/]", spaced.casefold()))


def is_rate(heading: str) -> bool:
    return bool(_RATE.search(phrase(heading)))


def is_moving_sum(heading: str) -> bool:
    return bool(_WINDOW.search(phrase(heading))) and not _AVERAGE.search(phrase(heading))


def is_level(heading: str) -> bool:
    """Whether it says how many there are at a time, such as beds occupied or active cases, and not how many came."""
    return bool(_LEVEL.search(phrase(heading)))


def is_case_status(text: str) -> bool:
    """Whether a word means the cases only when no other measure is named, as "confirmed" does."""
    return bool(re.fullmatch(r"(confirm|positiv|notific)[a-z]{0,4}", key(text)))


def is_identifier(heading: str) -> bool:
    return bool(_IDENTIFIER.search(phrase(heading)))


@cache
def _role_pattern(roles: tuple[str, ...]) -> re.Pattern[str]:
    return re.compile("|".join(pattern for role in roles for pattern in ROLES[role].split()))


def has_role(name: str, *roles: str) -> bool:
    """Whether a header, as `key` gives it, fits any of those roles."""
    return bool(_role_pattern(roles).fullmatch(name))


@cache
def _count_patterns() -> list[tuple[str, bool, re.Pattern[str]]]:
    """These are slow to compile, so a program that reads no file does not wait for them."""
    return [
        (measure, narrowed, re.compile(f"(?:{around})*?(?P<word>{pattern})(?:{around})*"))
        for measure, pattern in (MEASURES | {VALUE: _VALUE}).items()
        for narrowed, around in ((False, _AROUND), (True, f"{_AROUND}|{_NARROWING}"))
    ]


@lru_cache(maxsize=4096)
def spelt(heading: str) -> Spelt | None:
    """The count that a header or a row's label names."""
    name = key(heading)
    if len(name) >= 60 or is_rate(heading):
        return None
    for measure, narrowed, pattern in _count_patterns():
        if match := pattern.fullmatch(name):
            narrow = narrowed or name in _TERSE
            rest = f"{name[: match.start('word')]} {name[match.end('word') :]}"
            if re.search(_CUMULATIVE, rest):
                return Spelt(measure, "cumulative", narrow)
            if re.search(_INCIDENT, rest):
                return Spelt(measure, "incident", narrow)
            return Spelt(measure, "cumulative" if re.search(_TOTAL, rest) else None, narrow)
    return None


def kind_in(text: str) -> str | None:
    """Whether a label or a file's name says "cumulative" or "incident" in so many words, as New York does not."""
    said = [kind for kind, pattern in _KINDS.items() if re.search(rf"\b({pattern})\b", phrase(text))]
    return said[0] if len(said) == 1 else None


def are_measures(labels: Collection[str]) -> bool:
    """Whether labels name measures, and are not a long list of places of which one happens to."""
    said = [found.measure for found in map(spelt, labels) if found and found.measure != VALUE]
    return len(set(said)) > 1 or len(said) >= 0.2 * len(labels) > 0


def measure_in(text: str) -> str | None:
    """The one measure that a file's name or a title speaks of."""
    found: list[str] = []
    rest = phrase(text)
    for measure in ("deaths", "admissions", "recovered", "cases"):
        # Short words must stand alone, or every forecast would be a `cas`.
        hits = [
            hit[0]
            for hit in re.finditer(MEASURES[measure], rest)
            if len(hit[0]) > 4 or (len(hit[0]) > 2 and hit[0] in rest.split())
        ]
        if hits and not (found and all(map(is_case_status, hits))):
            found.append(measure)
        for hit in hits:
            rest = rest.replace(hit, " ")
    return found[0] if len(found) == 1 else None


@lru_cache(maxsize=4096)
def about(heading: str) -> str | None:
    """What a column of labels is about, by its header: "age", "source", "place" and so on."""
    said = next((name for name, pattern in _ABOUT_PATTERNS.items() if pattern.search(phrase(heading))), None)
    is_place = _PLACE.search(phrase(heading)) or has_role(key(heading), "country", "state", "city", "place")
    return said or ("place" if is_place else None)
