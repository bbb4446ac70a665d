"""Pick one city out of a generated Ministry of Health file, and count a generated line list, against pandas.

Times are processor seconds, the best of three; both readers use one thread.

python benchmarks/reading.py [ROWS]
"""

import datetime as dt
import json
import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

HEADER = (
    "regiao;estado;municipio;coduf;codmun;codRegiaoSaude;nomeRegiaoSaude;data;semanaEpi;populacaoTCU2019;"
    "casosAcumulado;casosNovos;obitosAcumulado;obitosNovos;Recuperadosnovos;emAcompanhamentoNovos;"
    "interior/metropolitana\n"
)
DAYS = 900
CITY = 17


def daily_cases(city: int) -> int:
    return 1 + city * 7 % 97


def generate(path: Path, rows: int) -> None:
    days = [dt.date(2020, 3, 27) + dt.timedelta(n) for n in range(DAYS)]
    stamps = [f"{day};{day.isocalendar().week}" for day in days]
    with path.open("w", encoding="utf-8") as file:
        file.write(HEADER)
        for city in range(-(-rows // DAYS)):
            place = f"Sudeste;MG;São Município {city};31;{310001 + city};{31001 + city % 90};REGIAO {city % 90}"
            new = daily_cases(city)
            file.writelines(
                f"{place};{stamp};{20_000 + 31 * city};{new * n + city};{new};{new * n // 50};{n % 2};;;0\n"
                for n, stamp in enumerate(stamps)
            )


def generate_people(path: Path, rows: int) -> None:
    """Person `n` is notified on day `n % DAYS`, in one of 5,000 towns."""
    days = [str(dt.date(2020, 3, 27) + dt.timedelta(n)) for n in range(DAYS)]
    with path.open("w", encoding="utf-8") as file:
        file.write("id,name,birth date,sex,age,state,city,notification date,result\n")
        file.writelines(
            f"{n},Pessoa {n * 7919},{1930 + n % 89}-0{1 + n % 9}-1{n % 7},{'FM'[n % 2]},{n % 89},MG,"
            f"Município {n * 31 % 4999},{days[n % DAYS]},confirmed\n"
            for n in range(rows)
        )


def jobs(path: str) -> dict[str, Callable[[], object]]:
    import pandas as pd

    from epijax.data import read

    def one_city() -> None:
        frame = read(path, place=f"sao municipio {CITY}")
        assert frame["cases"].tolist() == [daily_cases(CITY) * n + CITY for n in range(DAYS)]

    def people() -> None:
        rows, new = int(Path(path).stem), read(path, counts="rows")["new_cases"]
        assert new.tolist() == [len(range(day, rows, DAYS)) for day in range(DAYS)]

    return {
        "epijax": one_city,
        "pandas": lambda: pd.read_csv(path, sep=";"),
        "epijax-rows": people,
        "pandas-rows": lambda: pd.read_csv(path, usecols=["notification date"]).value_counts(),
    }


def run(reader: str, path: str) -> None:
    """One reading, in a process of its own so that the peak memory is its own."""
    job = jobs(path)[reader]
    start = time.process_time()
    job()
    seconds = time.process_time() - start
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    print(json.dumps([seconds, peak / 1e6]))


def main(most: int) -> None:
    print("job             rows  file MB  epijax s  pandas s  ratio  epijax MB  pandas MB  s per million rows")
    cases = [("one city", generate, "", rows) for rows in (most // 4, most // 2, most)]
    for name, make, suffix, rows in [*cases, ("line list", generate_people, "-rows", most)]:
        with tempfile.TemporaryDirectory() as folder:
            make(path := Path(folder) / f"{rows}.csv", rows)
            (ours, our_peak), (theirs, their_peak) = (
                min(json.loads(subprocess.check_output([sys.executable, __file__, reader, path])) for _ in range(3))
                for reader in (f"epijax{suffix}", f"pandas{suffix}")
            )
            print(
                f"{name:10} {rows:9,} {path.stat().st_size / 1e6:8.0f} {ours:9.2f} {theirs:9.2f} {ours / theirs:6.2f} "
                f"{our_peak:10.0f} {their_peak:10.0f} {ours / rows * 1e6:19.2f}"
            )


if __name__ == "__main__":
    if len(sys.argv) == 3:
        run(*sys.argv[1:])
    else:
        main(int(sys.argv[1]) if sys.argv[1:] else 5_000_000)
