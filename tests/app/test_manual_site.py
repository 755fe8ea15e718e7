"""The manual is one whole, on GitHub and as a site: every page can be found, and every quoted message is real."""

import re
import subprocess
import sys
from html.parser import HTMLParser

import pytest

from support import ROOT
from support.browser import Tab, chromium
from support.manual import PAGES

DOCS = ROOT / "docs"


def links(page):
    return re.findall(r"\]\((?!http)([^)#]+)", page.read_text())


def test_the_front_page_and_the_navigation_list_every_page():
    pages = sorted(page.relative_to(DOCS).as_posix() for page in DOCS.rglob("*.md"))
    navigation = (ROOT / "mkdocs.yml").read_text().partition("\nnav:")[2]
    assert sorted(re.findall(r"\S+\.md", navigation)) == pages, "list each page once under nav: in mkdocs.yml"
    assert set(pages) - {"index.md", *links(DOCS / "index.md")} == set(), "link each page from docs/index.md"


def test_no_page_links_to_a_file_that_the_site_lacks():
    pages = [page for page in PAGES if page.is_relative_to(DOCS)]
    targets = {(page.parent / link).resolve() for page in pages for link in links(page)}
    assert {path for path in targets if not path.is_relative_to(DOCS) or path.suffix == ".py"} == set()


def test_the_page_of_symptoms_quotes_what_the_program_says():
    sources = [path.read_text() for path in (*ROOT.glob("bmcr_app/**/*.py"), *ROOT.glob("workflows/**/*.py"))]
    messages = re.sub(r'"\n +f?"', "", "".join(sources))  # joins the strings that go on in the next line
    symptoms = re.findall(r"^\| ([^|]+) \|", (DOCS / "how-to/troubleshooting.md").read_text(), flags=re.MULTILINE)
    quoted = re.findall(r'"([^"]+)"', " ".join(symptoms))
    assert quoted
    assert [words for words in quoted if words not in messages] == []


class Resources(HTMLParser):
    """What a browser loads with a page, as opposed to the links that a reader may follow."""

    def __init__(self, page):
        super().__init__()
        self.addresses = []
        self.feed(page.read_text())

    def handle_starttag(self, tag, attributes):
        self.addresses += [value for name, value in attributes if name == "src" or (name, tag) == ("href", "link")]


@pytest.mark.exhaustive
def test_the_site_builds_strictly_and_is_searched_from_a_disk_without_a_network(tmp_path):
    pytest.importorskip("mkdocs", reason="needs the extra 'docs'")
    build = [sys.executable, "-m", "mkdocs", "build", "--site-dir", tmp_path]
    built = subprocess.run(build, cwd=ROOT, capture_output=True, text=True, check=False)
    assert built.returncode == 0, built.stderr
    loaded = {address for page in tmp_path.rglob("*.html") for address in Resources(page).addresses}
    assert [address for address in loaded if "//" in address] == []
    assert "participant|group" in (tmp_path / "reference.html").read_text()

    with chromium() as browser:
        tab = Tab(browser, f"{tmp_path.as_uri()}/")
        tab.page.goto(f"{tab.url}index.html")
        tab.page.locator("input[name=query]").press_sequentially("Abercrombie")
        tab.page.wait_for_selector(".md-search-result__link[href*='how-to/cells.html']")
        assert tab.errors == []
