"""The manual's code runs, and its links lead somewhere."""

import re
from pathlib import Path

import pytest
from support.manual import BLOCK, run_page

import fourwire as fw

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "solvers_setup.md", *sorted((ROOT / "docs").glob("*.md"))]


def read(page):
    return page.read_text(encoding="utf-8")


@pytest.mark.filterwarnings("ignore::fourwire.FourwireWarning")
@pytest.mark.parametrize("page", [x for x in PAGES if BLOCK.search(read(x))], ids=lambda x: x.name)
def test_the_code_of_a_page_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run_page(page)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", read(page)):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", read(path), re.MULTILINE)
            assert anchor in {
                re.sub(r"[^\w\- ]", "", x).lower().replace(" ", "-") for x in headings
            }


def test_the_readme_lists_every_page():
    assert [x.name for x in PAGES[1:] if f"{x.name})" not in read(PAGES[0])] == []


def test_the_reference_lists_every_public_name():
    reference = read(ROOT / "docs" / "python.md")
    assert [x for x in fw.__all__ if getattr(fw, x) and not re.search(rf"`{x}\b", reference)] == []
