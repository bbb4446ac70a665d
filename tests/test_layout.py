"""Each folder imports only from those above it and by their public names; the package's own are as documented."""

import ast
import subprocess
import sys
from pathlib import Path

import pytest

import epijax as ej
from epijax._backend import with_loop_option

ROOT = Path(__file__).parents[1]
LAYERS = [
    "data",
    "dynamics",
    "models",
    "problem",
    "inference",
    "scenarios",
    "sweeps",
    "analysis",
    "surveillance",
    "report",
    "jobs",
    "cli",
]
REACHING_DOWN = {("inference/posterior.py", "report")}
SOURCES = sorted((ROOT / "epijax").rglob("*.py"))
NOT_OURS = {"_replace", "_fields", "_asdict", "_getframe"}  # Documented by Python, whatever they look like.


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


def test_every_folder_has_its_place_and_the_shared_tools_are_above_them_all():
    assert {path.parent.name for path in SOURCES} == {"epijax", *LAYERS}
    for path in (ROOT / "epijax").glob("_[a-z]*.py"):
        below = {name.split(".")[1] for name in imports(path) if name.startswith("epijax.")} & set(LAYERS)
        assert below == ({"report"} if path.name == "_notebook.py" else set()), path


def test_only_a_posteriors_report_reaches_down_by_way_of_the_public_names():
    def reaches(path):
        tree = ast.parse(path.read_text(encoding="utf-8"))
        used = {
            n.attr for n in ast.walk(tree) if isinstance(n, ast.Attribute) and ast.unparse(n.value) in ("epijax", "ej")
        }
        return (used | {name.removeprefix("epijax.") for name in imports(path)}) & set(ej.__all__)

    assert [path for path in SOURCES if path.parent.name != "cli" and reaches(path)] == []
    tree = ast.parse((ROOT / "epijax/inference/posterior.py").read_text(encoding="utf-8"))
    users = [n.name for n in ast.walk(tree) if isinstance(n, ast.FunctionDef) and "epijax.report" in ast.unparse(n)]
    assert users == ["report"]


def foreign_private_names(source):
    """The private names that a module imports, or uses without defining them."""

    def private(name):
        return isinstance(name, str) and name.startswith("_") and not name.endswith("__") and name not in NOT_OURS

    defined, used, imported = set(), set(), set()
    for node in ast.walk(ast.parse(source)):
        match node:
            case ast.FunctionDef(name=name) | ast.ClassDef(name=name) | ast.Name(id=name, ctx=ast.Store()):
                defined.add(name)
            case ast.Attribute(value=ast.Name(id="self"), attr=name, ctx=ast.Store()):
                defined.add(name)
            case ast.Attribute(attr=name):
                used.add(name)
            case ast.Call(func=ast.Name(id="getattr" | "hasattr" | "setattr"), args=[_, ast.Constant(value=name), *_]):
                used.add(name)
            case ast.ImportFrom(module=module, names=names) if module != "epijax":
                # The package's own private modules, such as `_errors`, serve all its folders.
                imported.update(module.split(".")[2:], (alias.name for alias in names))
    return set(filter(private, imported | (used - defined)))


def test_no_module_uses_anothers_private_names():
    found = {path.name: names for path in SOURCES if (names := foreign_private_names(path.read_text(encoding="utf-8")))}
    assert found == {}


@pytest.mark.parametrize(
    "source", ["from epijax.a.b import _x", "from epijax.a._x import b", "a._x", "a.b._x = 1", "hasattr(a, '_x')"]
)
def test_a_private_name_is_noticed(source):
    assert foreign_private_names(source) == {"_x"}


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


def test_reading_does_not_import_jax(tmp_path):
    (tmp_path / "c.csv").write_text("date,new_cases\n2020-03-01,1\n2020-03-02,4\n")
    code = "import sys, epijax as ej; print(ej.read('c.csv')['cases'].max(), len(ej.datasets.boarding_school()))"
    code += "; assert 'jax' not in sys.modules"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True, cwd=tmp_path)
    assert done.stdout.split() == ["5.0", "14"]


def test_the_users_xla_flags_are_kept():
    ours = "xla_cpu_small_while_loop_byte_threshold="
    assert with_loop_option("--a=1").startswith(f"--a=1 --xla_backend_extra_options={ours}")
    assert with_loop_option("--xla_backend_extra_options=b=2") == f"--xla_backend_extra_options={ours}1000000000,b=2"
    assert with_loop_option(f"--xla_backend_extra_options={ours}5") == f"--xla_backend_extra_options={ours}5"
