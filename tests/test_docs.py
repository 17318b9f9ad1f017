"""Every Python block of the manual runs, and every link in it leads somewhere."""

import re
from pathlib import Path

import pytest
from matplotlib import pyplot

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE)


def run_page(page, folder, monkeypatch):
    """Run a page's Python blocks in one namespace, and return their number."""
    monkeypatch.chdir(folder)
    monkeypatch.delenv("MIXZOO_DATA", raising=False)
    names = {"__name__": __name__}
    for number, block in enumerate(blocks(page), 1):
        exec(compile(block, f"{page.name}, block {number}", "exec"), names)
    pyplot.close("all")
    return len(blocks(page))


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page)], ids=lambda page: page.name)
@pytest.mark.slow
def test_examples_run(page, tmp_path, monkeypatch):
    assert run_page(page, tmp_path, monkeypatch) > 0


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_every_work_cited_is_in_the_bibliography():
    entries = re.findall(
        r"^- (.*?)\((\d{4})\)", (ROOT / "docs" / "bibliography.md").read_text("utf-8"), re.MULTILINE
    )
    files = [*PAGES, *(ROOT / "notebooks").glob("*.ipynb"), *(ROOT / "mixzoo").rglob("*.py")]
    citation = re.compile(r"([A-Z][a-zA-Zö]+)(?: et al\.)?\s\(?((?:19|20)\d\d)[),]")
    cited = {each for path in files for each in citation.findall(path.read_text("utf-8"))}
    assert len(cited) > 25
    assert {
        (name, year)
        for name, year in cited
        if not any(name in authors and year == of for authors, of in entries)
    } == set()


def test_the_readme_shows_what_its_first_example_prints(capsys):
    exec(blocks(PAGES[0])[0], {})
    shown = re.search(r"^```text\n(.*?)^```", PAGES[0].read_text("utf-8"), re.DOTALL | re.MULTILINE)[1]
    assert set(shown.splitlines()) - set(capsys.readouterr().out.splitlines()) == {"[...]"}
