"""The examples in the README and the manual run, and print what they show."""

import doctest
import re

import pytest

import crmfast as cf
from tests.helpers import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
LAYERS = ROOT / "docs" / "gradients.md"  # tests/test_layers.py runs it
BLOCK = re.compile(r"^```(python|pycon)\n(.*?)^```", re.MULTILINE | re.DOTALL)


@pytest.mark.parametrize(
    "page", [page for page in PAGES if BLOCK.search(page.read_text("utf-8")) and page != LAYERS], ids=lambda p: p.name
)
def test_examples_run(page, tmp_path, monkeypatch):
    """Blocks share one namespace for each page. A comment ``<!-- needs: a, b -->`` names optional packages."""
    monkeypatch.chdir(tmp_path)
    text, names = page.read_text("utf-8"), {"__name__": "__docs__"}
    for block in BLOCK.finditer(text):
        for needs in re.findall(r"<!-- needs: (.*?) -->", text[: block.start()]):
            for package in needs.split(", "):
                pytest.importorskip(package)
        if block[1] == "python":
            exec(compile(block[2], page.name, "exec"), names)
        else:
            session = doctest.DocTestParser().get_doctest(block[2], names, page.name, page.name, 0)
            runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
            assert runner.run(session, clear_globs=False).failed == 0
            names.update(session.globs)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:|#)([^)#\s]+\.\w+)[^)]*\)", page.read_text("utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_package_docstring():
    assert doctest.testmod(cf) == (0, 3)


def test_the_reference_page_has_every_public_name():
    page = (ROOT / "docs" / "api.md").read_text("utf-8")
    assert [name for name in cf.__all__ if not re.search(rf"`{name}\b", page)] == []
