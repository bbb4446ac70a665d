"""The examples in the README, the manual and the docstrings run as written, and the links lead somewhere."""

import doctest
import importlib
import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PAGES = {
    str(path.relative_to(ROOT)): path.read_text(encoding="utf-8")
    for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
}
BLOCK = re.compile(r"^```python\n(.*?)^```", re.MULTILINE | re.DOTALL)
WITH_DOCTESTS = [path for path in sorted(ROOT.glob("epijax/*/*.py")) if ">>> " in path.read_text(encoding="utf-8")]


@pytest.mark.parametrize("page", [page for page, text in PAGES.items() if BLOCK.search(text)])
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
