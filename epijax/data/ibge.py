"""Brazil and its states, with IBGE's codes and its population estimates for 1 July 2019."""

from typing import NamedTuple

from epijax.data.words import key


class Unit(NamedTuple):
    short: str
    name: str
    code: int
    population: int


STATES = (
    Unit("RO", "Rondônia", 11, 1_777_225),
    Unit("AC", "Acre", 12, 881_935),
    Unit("AM", "Amazonas", 13, 4_144_597),
    Unit("RR", "Roraima", 14, 605_761),
    Unit("PA", "Pará", 15, 8_602_865),
    Unit("AP", "Amapá", 16, 845_731),
    Unit("TO", "Tocantins", 17, 1_572_866),
    Unit("MA", "Maranhão", 21, 7_075_181),
    Unit("PI", "Piauí", 22, 3_273_227),
    Unit("CE", "Ceará", 23, 9_132_078),
    Unit("RN", "Rio Grande do Norte", 24, 3_506_853),
    Unit("PB", "Paraíba", 25, 4_018_127),
    Unit("PE", "Pernambuco", 26, 9_557_071),
    Unit("AL", "Alagoas", 27, 3_337_357),
    Unit("SE", "Sergipe", 28, 2_298_696),
    Unit("BA", "Bahia", 29, 14_873_064),
    Unit("MG", "Minas Gerais", 31, 21_168_791),
    Unit("ES", "Espírito Santo", 32, 4_018_650),
    Unit("RJ", "Rio de Janeiro", 33, 17_264_943),
    Unit("SP", "São Paulo", 35, 45_919_049),
    Unit("PR", "Paraná", 41, 11_433_957),
    Unit("SC", "Santa Catarina", 42, 7_164_788),
    Unit("RS", "Rio Grande do Sul", 43, 11_377_239),
    Unit("MS", "Mato Grosso do Sul", 50, 2_778_986),
    Unit("MT", "Mato Grosso", 51, 3_484_466),
    Unit("GO", "Goiás", 52, 7_018_354),
    Unit("DF", "Distrito Federal", 53, 3_015_268),
)
BRAZIL = Unit("BR", "Brazil", 76, 210_147_125)

_BY_KEY = {key(name): unit for unit in (*STATES, BRAZIL) for name in unit[:3]} | {"brasil": BRAZIL, "bra": BRAZIL}


def find(name: object) -> Unit | None:
    """The nation or the state with this name, abbreviation or code."""
    return _BY_KEY.get(key(name))
