"""Each folder imports only from those above it, and the public names are the documented ones."""

import ast
import subprocess
import sys
from pathlib import Path

import pytest

import epijax as ej
from epijax._backend import with_loop_option

ROOT = Path(__file__).parents[1]
LAYERS = ["data", "dynamics", "models", "inference", "scenarios", "analysis", "report", "cli"]
REACHING_DOWN = {("inference/posterior.py", "report")}


def imports(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{path} has a relative import"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_go_up(layer):
    files = list((ROOT / "epijax" / layer).glob("*.py"))
    assert files
    for path in files:
        names = [name.split(".") for name in imports(path)]
        below = {name[1] for name in names if name[0] == "epijax" and name[1:]} & set(LAYERS[LAYERS.index(layer) + 1 :])
        assert {(f"{layer}/{path.name}", folder) for folder in below} <= REACHING_DOWN
        assert layer != "data" or "jax" not in {name[0] for name in names}


def test_experiments_use_only_the_public_api():
    inner = [
        name for path in (ROOT / "experiments").glob("*.py") for name in imports(path) if name.startswith("epijax.")
    ]
    assert inner == []


def test_every_public_name_exists_and_is_documented():
    page = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    for name in ej.__all__:
        assert getattr(ej, name).__doc__, name
        for inner in [name, *getattr(getattr(ej, name), "__all__", ())]:
            assert f"`{inner}" in page, inner


def test_help_does_not_import_jax():
    done = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "epijax", "--help"], capture_output=True, text=True, check=True
    )
    assert "forecast" in done.stdout
    assert not {line.split("|")[-1].strip() for line in done.stderr.splitlines()} & {"jax", "pandas"}


def test_the_users_xla_flags_are_kept():
    ours = "xla_cpu_small_while_loop_byte_threshold="
    assert with_loop_option("--a=1").startswith(f"--a=1 --xla_backend_extra_options={ours}")
    assert with_loop_option("--xla_backend_extra_options=b=2") == f"--xla_backend_extra_options={ours}1000000000,b=2"
    assert with_loop_option(f"--xla_backend_extra_options={ours}5") == f"--xla_backend_extra_options={ours}5"
