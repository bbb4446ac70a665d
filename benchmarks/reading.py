"""Pick one city out of a generated Ministry of Health file, against pandas.read_csv of the same file.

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


def run(reader: str, path: str) -> None:
    """One reading, in a process of its own so that the peak memory is its own."""
    import pandas as pd

    from epijax.data import read

    start = time.process_time()
    if reader == "pandas":
        pd.read_csv(path, sep=";")
    else:
        frame = read(path, place=f"sao municipio {CITY}")
        assert frame["cases"].tolist() == [daily_cases(CITY) * n + CITY for n in range(DAYS)]
    seconds = time.process_time() - start
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    print(json.dumps([seconds, peak / 1e6]))


def main(most: int) -> None:
    print("     rows  file MB  epijax s  pandas s  ratio  epijax MB  pandas MB  s per million rows")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "HIST_PAINEL_COVIDBR.csv"
        for rows in (most // 4, most // 2, most):
            generate(path, rows)
            (ours, our_peak), (theirs, their_peak) = (
                min(json.loads(subprocess.check_output([sys.executable, __file__, reader, path])) for _ in range(3))
                for reader in ("epijax", "pandas")
            )
            print(
                f"{rows:9,} {path.stat().st_size / 1e6:8.0f} {ours:9.2f} {theirs:9.2f} {ours / theirs:6.2f} "
                f"{our_peak:10.0f} {their_peak:10.0f} {ours / rows * 1e6:19.2f}"
            )


if __name__ == "__main__":
    if len(sys.argv) == 3:
        run(*sys.argv[1:])
    else:
        main(int(sys.argv[1]) if sys.argv[1:] else 5_000_000)
