"""The examples in the README, the manual and the docstrings run as written, and the links lead somewhere."""

import doctest
import importlib
import re
import subprocess
import sys
from pathlib import Path

import pytest

import epijax as ej

ROOT = Path(__file__).parents[1]
PAGES = {
    str(path.relative_to(ROOT)): path.read_text(encoding="utf-8")
    for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
}
BLOCK = re.compile(r"^```python\n(.*?)^```", re.MULTILINE | re.DOTALL)
RECIPES = "docs/recipes.md"  # test_recipes runs these.
WITH_DOCTESTS = [path for path in sorted(ROOT.glob("epijax/*/*.py")) if ">>> " in path.read_text(encoding="utf-8")]


@pytest.mark.parametrize("page", [page for page, text in PAGES.items() if BLOCK.search(text) and page != RECIPES])
@pytest.mark.slow
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    code = "\n".join(BLOCK.findall(PAGES[page]))
    exec(compile(code, page, "exec"), {})
    assert all(Path(name).stat().st_size for name in re.findall(r'\.(?:report|save|savefig)\("(.+?)"', code))


@pytest.mark.parametrize("path", WITH_DOCTESTS, ids=lambda path: path.name)
def test_docstrings(path):
    result = doctest.testmod(importlib.import_module(f"epijax.{path.parent.name}.{path.stem}"))
    assert result.attempted and not result.failed


def test_links():
    links = [(page, link) for page, text in PAGES.items() for link in re.findall(r"\]\((?!https?:|#)([^)#]+)", text)]
    assert links and [(page, link) for page, link in links if not (ROOT / page).parent.joinpath(link).exists()] == []


@pytest.mark.slow
def test_the_site_builds_with_every_public_name_and_loads_nothing_from_outside(tmp_path):
    subprocess.run(
        [sys.executable, "-m", "sphinx", "--quiet", "--fail-on-warning", ROOT / "docs", tmp_path], check=True
    )
    reference = (tmp_path / "reference.html").read_text(encoding="utf-8")
    names = [f"{name}.{inner}" for name in ej.__all__ for inner in getattr(getattr(ej, name), "__all__", [""])]
    assert [name for name in names if f'id="epijax.{name.rstrip(".")}"' not in reference] == []
    assert 'id="epijax.Posterior.report"' in reference and "nearer 1 takes smaller steps" in reference
    outside = re.compile(r"""(src=|<link[^>]*href=|url\(|@import )["']?(https?:)?//""")
    files = [path for path in tmp_path.rglob("*") if path.suffix in (".html", ".css")]
    assert files and [path.name for path in files if outside.search(path.read_text(encoding="utf-8"))] == []
