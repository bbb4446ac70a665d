"""The published layouts and the words of plain tables, as data. Column names are written as `key` gives them."""

import re
import unicodedata
from dataclasses import dataclass, field
from functools import lru_cache


@lru_cache(maxsize=4096)
def key(text: object) -> str:
    """A name without its case, accents, spaces and punctuation."""
    return re.sub(r"[\W_]+", "", unicodedata.normalize("NFKD", str(text)).casefold())


@dataclass(frozen=True)
class Layout:
    """How one publisher's files differ from a plain table. Columns not named here are found by their words."""

    name: str
    signature: str  # The columns that together identify the layout; `a|b` is either.
    cumulative: dict[str, str] = field(default_factory=dict)  # Measure to column names, the preferred first.
    incident: dict[str, str] = field(default_factory=dict)
    roles: dict[str, str] = field(default_factory=dict)  # Replaces the entry in ROLES.
    country: str = ""
    state: str = ""
    date_order: str | None = None
    repeats: str | None = None
    parts_add_up: bool = False  # No row is the total of other rows, so a place is the sum of all rows within it.


LAYOUTS = (
    Layout(
        "Brasil.IO caso_full",
        "lastavailableconfirmed placetype",
        cumulative={"cases": "lastavailableconfirmed", "deaths": "lastavailabledeaths"},
        country="Brazil",
    ),
    Layout(
        "Brasil.IO caso",
        "confirmed placetype cityibgecode",
        cumulative={"cases": "confirmed", "deaths": "deaths"},
        country="Brazil",
    ),
    Layout(
        "Ministry of Health panel",
        "regiao estado|sigla casosacumulado|casosacumulados",
        cumulative={"recovered": "recuperadosnovos"},  # A running total, whatever its name says.
        roles={"place": ""},
        country="Brazil",
    ),
    Layout(
        "wcota",
        "country state city totalcases ibgeid|totalcasesms|deathsbytotalcases",
        cumulative={
            "cases": "totalcases",
            "deaths": "deaths",
            "recovered": "recovered",
            "first_dose": "vaccinated",
            "second_dose": "vaccinatedsecond",
            "single_dose": "vaccinatedsingle",
            "third_dose": "vaccinatedthird",
        },
        country="Brazil",
    ),
    Layout(
        "SEADE",
        "nomemunic datahora casos",
        cumulative={"cases": "casos", "deaths": "obitos"},
        country="Brazil",
        state="SP",
    ),
    Layout(
        "SES-MG",
        "municipioresidencia|urs numcasos|numobitos",
        incident={"cases": "numcasos", "deaths": "numobitos"},
        country="Brazil",
        state="MG",
        date_order="dmy",
        repeats="sum",
    ),
    Layout("JHU CSSE", "provincestate countryregion", date_order="mdy", parts_add_up=True),
    Layout(
        "Our World in Data",
        "location|country totalcases|totalvaccinations isocode|sourceurl|weeklycases|totalcasespermillion",
        cumulative={"first_dose": "peoplevaccinated", "fully_vaccinated": "peoplefullyvaccinated"},
    ),
)
PLAIN = Layout("plain table", "")

# Patterns for the columns that are not counts. Within a role, an earlier pattern wins.
ROLES = {
    "date": "date data fecha datahora datetime daterep timestamp dt ds "
    "(date|data|fecha|dt)(of|de|da|do|del)?(report(ed|e)?|notifica(tion|cao|cion)|notific|publica(tion|cao|cion)"
    "|boleti[mn]|bulletin|registro|referencia|ref|confirma(tion|cao|cion)|atualizacao|actualizacion|corte|informe) "
    "(report(ed|ing)?|notification|observation|submission)date week(end|ending|start|starting|beginning)(date)? "
    "day dia",
    "week": "(epi|epidemiological|epidemiologic|mmwr|iso|year|yearepi)?week(number|no)? "
    "(ano)?semana(epi|epidem|epidemiologica)? (ano)?se semepi",
    "year": "(epi|iso|mmwr)?(year|ano|anio)(epi|epidemiologico)?",
    "month": "month mes",
    "country": "country(region|name)? pais countriesandterritories",
    "state": "state(name)? estado (sigla|sg)?uf sigla province(state)? provincia departamento entidad(federativa)? "
    "ccaa comunidad(autonoma)?",
    "city": "city(name)? (nome|nombre)?(do|de|del)?municipio(de)?(residencia)? nomemunic cidade ciudad municipality "
    "town county admin2 comuna",
    "place": "place location entity local localidade? lugar areaname region regiao",
    "code": "cityibgecode codmun (codigo|cod)?ibge(id|code)? (codigo|cod)municipio",
    "population": "estimatedpopulation (estimated)?population(\\d{4})? populacao(tcu|estimada)?(\\d{4})? poblacion "
    "pop(data\\d{4})? habitantes",
}

# A count's header is one of these with any of the words below around it, and no other word: not `cases_per_million`.
MEASURES = {
    "cases": "cases?|casos?|confirmed|confirmados|positives?|positivos|infections|infected|infectados|contagios",
    "deaths": "deaths?|dead|deceased|fatalities|obitos?|mortes|mortos|muertes|muertos|fallecidos|fallecimientos"
    "|defunciones|decesos",
    "recovered": "recovered|recoveries|recuperados|curados",
    "first_dose": "firstdoses?|peoplevaccinated|primeiradose|primeradosis",
    "second_dose": "seconddoses?|segundadose|segundadosis",
    "single_dose": "singledoses?|doseunica|dosisunica",
    "third_dose": "thirddoses?|boosters|terceiradose|terceradosis",
    "fully_vaccinated": "(people)?fullyvaccinated|totalmentevacinados",
    "doses": "vaccinations|doses(aplicadas)?",
}
CUMULATIVE_WORDS = "cumulative|cumul|cum|accumulated|acumulad[oa]s?|acum|todate|running"
TOTAL_WORDS = "totals?|totais|totales"  # Cumulative, unless a word for "new" stands beside it.
INCIDENT_WORDS = (
    "new|daily|weekly|incident|inc|perday|perweek|today|nov[oa]s|nuev[oa]s|diari[oa]s?|semanais|semanales"
    "|(por|no|do|del)?dia|(por|na)?semana"
)
FILLER_WORDS = (
    "number|numero|num|no|nro|n|count|qtde?|quantidade|cantidad|of|de|por|due|to|covid(19)?|reported|notificad[oa]s"
    "|reportad[oa]s|registrad[oa]s|confirmed|confirmad[oa]s|positive|positivos|cases|casos"
)

# Cells that mean "not published", and labels that mean "all of them".
MISSING = {"", "na", "nan", "nat", "null", "none", "nd", "sd", "si", "nr", "missing", "unknown", "semdados", "sindatos"}
TOTALS = {"total", "totals", "totais", "totales", "totalgeral", "totalgeneral", "grandtotal", "all", "todos", "sum"}
