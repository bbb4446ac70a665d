"""The published layouts, as data. Column names are written as `words.key` gives them."""

from dataclasses import dataclass, field

from epijax._language import tr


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
    weeks: str | None = None
    repeats: str | None = None
    parts_add_up: bool = False  # No row is the total of other rows, so a place is the sum of all rows within it.
    kind: str | None = None  # Of counts that are not named above.
    distinctive: bool = True  # If not, others use these headers too, so the values decide the kinds.
    measure: str | None = None  # What the values count, where neither the rows nor the file's name say.
    cells: dict[str, str] = field(default_factory=dict)  # The publisher's own signs, and what they stand for.
    state_names: dict[str, str] = field(default_factory=dict)  # Where the file has only their codes.
    line_list: bool = False
    sparse: bool = False  # A date without events has no row.
    withdrawn: bool = False  # A negative count is one that an earlier edition had, and is no part of this one.
    name_and_state: bool = False  # A place is written "Gaines, Texas".
    abroad: bool = False  # Not about Brazil, whatever its codes look like.


_LANDS = (
    "Schleswig-Holstein Hamburg Niedersachsen Bremen Nordrhein-Westfalen Hessen Rheinland-Pfalz Baden-Württemberg "
    "Bayern Saarland Berlin Brandenburg Mecklenburg-Vorpommern Sachsen Sachsen-Anhalt Thüringen"
)
_LAND_NAMES = {str(code): name for code, name in enumerate(_LANDS.split(), 1)}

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
        tr("Ministry of Health panel"),
        "regiao estado|sigla casosacumulado|casosacumulados",
        cumulative={"recovered": "recuperadosnovos"},  # A running total, whatever its name says.
        roles={"place": "", "state_id": ""},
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
    Layout(
        "JHU CSSE",
        "provincestate countryregion",
        roles={"country_id": ""},
        date_order="mdy",
        parts_add_up=True,
        kind="cumulative",
    ),
    Layout(
        "JHU measles",
        "locationname locationtype outcometype value",
        kind="incident",
        sparse=True,
        name_and_state=True,
        abroad=True,
    ),
    Layout(
        "Our World in Data",
        "location|country totalcases|totalvaccinations isocode|sourceurl|weeklycases|totalcasespermillion",
        cumulative={"first_dose": "peoplevaccinated", "fully_vaccinated": "peoplefullyvaccinated"},
    ),
    Layout(
        "New York Times averages",
        "date geoid cases casesavg",
        incident={"cases": "cases", "deaths": "deaths"},
        abroad=True,
    ),
    Layout(
        "New York Times",
        "date state fips cases",
        cumulative={"cases": "cases", "deaths": "deaths"},
        country="US",
        distinctive=False,
    ),
    *(
        Layout(tr("hubverse target data"), signature, kind="incident", measure="admissions", abroad=True)
        for signature in (
            "location targetenddate|asof observation|value|oraclevalue",
            "location date observation",
            "location date value weeklyrate|state",
        )
    ),
    Layout(
        "CDC ILINet",
        "regiontype region year week ilitotal",
        incident={"cases": "ilitotal"},
        cells={"X": ""},
        country="US",
    ),
    Layout(
        "Protezione Civile",
        "data stato totalecasi",
        cumulative={"cases": "totalecasi", "deaths": "deceduti", "recovered": "dimessiguariti"},
        roles={"city": "denominazioneprovincia"},
        country="Italy",
    ),
    Layout(
        "RKI incidence",
        "meldedatum faellegesamt",
        cumulative={"cases": "faellegesamt"},
        country="Germany",
        state_names=_LAND_NAMES,
    ),
    Layout(
        "RKI infections",
        "meldedatum neuerfall anzahlfall",
        incident={"cases": "anzahlfall", "deaths": "anzahltodesfall", "recovered": "anzahlgenesen"},
        country="Germany",
        state_names=_LAND_NAMES,
        repeats="sum",
        sparse=True,
        withdrawn=True,
    ),
    Layout("ECDC", "country|countrycode yearweek", weeks="iso", distinctive=False),
    Layout(
        "Santé publique France",
        "jour dc|inciddc",
        cumulative={"deaths": "dc"},
        incident={"deaths": "inciddc"},
        abroad=True,
    ),
    Layout("InfoDengue", "datainise casos", incident={"cases": "casos"}),
    Layout(
        tr("SINAN or SIVEP line list"),
        "dtnotific semnot",
        roles={"date": "dtnotific", "year": "", "state": "sgufnot", "city": "idmunicip", "code": "comunnot"},
        country="Brazil",
        line_list=True,
    ),
)
PLAIN = Layout(tr("plain table"), "", distinctive=False)
# Told by its title or its weeks, since its headers are whatever was asked of it.
TABNET = Layout("DATASUS TabNet", "", kind="incident", cells={"-": "0"}, sparse=True)
