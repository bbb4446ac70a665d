"""The whole of `epijax forecast` on Minas Gerais, from the start of its process to the end.

python benchmarks/command.py MINAS_GERAIS_CSV UNTIL
"""

import json
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from contenders import POPULATION

if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as out:
        options = [Path(sys.argv[1]).resolve(), "--until", sys.argv[2], "--population", str(POPULATION), "--out", out]
        began = time.perf_counter()
        # From another folder, so that PYTHONPATH says which epijax it is.
        subprocess.run([sys.executable, "-m", "epijax", "forecast", *options], cwd=out, stdout=sys.stderr, check=True)
        seconds = time.perf_counter() - began
    megabytes = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 1024
    print(json.dumps({"seconds": [seconds], "megabytes": megabytes}))
