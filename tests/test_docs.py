"""The manual's code runs, and its links lead somewhere. `mkdocs build` checks the site's."""

import re
from pathlib import Path

import pytest
import typer
from support.manual import BLOCK, run_page

from fourwire.cli import make_app

ROOT = Path(__file__).parents[1]
README = ROOT / "README.md"
PAGES = [README, ROOT / "solvers_setup.md", ROOT / "CONTRIBUTING.md"]
PAGES += sorted(ROOT.glob("docs/**/*.md"))


def read(page):
    return page.read_text(encoding="utf-8")


@pytest.mark.filterwarnings("ignore::fourwire.FourwireWarning")
@pytest.mark.parametrize("page", [x for x in PAGES if BLOCK.search(read(x))], ids=lambda x: x.name)
def test_the_code_of_a_page_runs(page, in_an_empty_folder):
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
    assert [x.name for x in PAGES[1:] if f"{x.name})" not in read(README)] == []


def test_the_pages_that_the_code_names_exist():
    sources = [
        x for top in ("fourwire", "benchmarks", "examples") for x in ROOT.glob(f"{top}/**/*.py")
    ]
    named = {name for x in sources for name in re.findall(r"docs/[\w/-]+\.md", read(x))}
    assert named and [name for name in named if not (ROOT / name).exists()] == []


def flags(command):
    own = {name for x in command.params for name in (*x.opts, *x.secondary_opts)}
    return own.union(*map(flags, getattr(command, "commands", {}).values()))


def test_the_flags_that_the_pages_name_exist():
    known = flags(typer.main.get_command(make_app())) | {"--help"}
    for script in (*ROOT.glob("examples/*.py"), *ROOT.glob("benchmarks/*.py")):
        known.update(re.findall(r'"(--[a-z-]+)"', read(script)))
    named = {x for page in PAGES for x in re.findall(r"`(--[a-z-]+)", read(page))}
    assert named and named - known == set()
