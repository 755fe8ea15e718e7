"""The reports as a part of the site: what is served and exported with them, and where their links lead."""

import json
import shlex
import shutil
from urllib.error import HTTPError
from urllib.request import urlopen

import numpy as np
import pytest
from lxml import html

from bmcr_app.report.links import View
from bmcr_app.report.page import Cell, Notice, Part, render_page
from support import study
from support.app import bmcr, stamps_of
from support.browser import Tab, serving

TABLE = "sub-{0}/micr/sub-{0}_sample-brain_space-Box_atlas-Areas_regions.tsv"
OWN_TABLE = "sub-01/micr/sub-01_sample-brain_space-2PE_desc-injection_sites.tsv"
FIGURE = "group/space-Box_injections.svg"
PLACE = (-1.6, -0.9, 1.4)
HOSTILE = '<img src=x onerror=alert(1)> href="./group/unlinked.tsv"'
NOT_FOR_THE_SITE = ("logs/spaces.json", "sub-01/.records/hidden.tsv", "../private.tsv", "sub-01/outside.tsv")


def subject_page(out, label):
    views = {
        "In the template": View("Box", anatomy="background", signal=("density", "streamlines")).centred(PLACE),
        "In its own space": View("2PE"),
        "In a space that is gone": View("Gone"),
    }
    files = [TABLE.format("01"), TABLE.format("02"), OWN_TABLE, *NOT_FOR_THE_SITE]
    table = [["View"], *([Cell(name, link=view)] for name, view in views.items())]
    part = Part("Tracer", table=table, paragraphs=[HOSTILE], files=files, brain=f"sub-{label}")
    warning = Notice(f"{out.parent}/My Data/raw/tile 7.tif is n/a. See https://example.org/a/b.", part)
    return render_page(f"sub-{label}", [part], warnings=[warning])


@pytest.fixture(scope="module")
def reported(out, tmp_path_factory):
    """A study with pages, in a folder whose name a shell would split."""
    top = tmp_path_factory.mktemp("reported")
    folder = shutil.copytree(out, top / "Ann's study")
    names = (TABLE.format("01"), TABLE.format("02"), OWN_TABLE, FIGURE, "group/quality.tsv", "group/unlinked.tsv")
    for name in (*names, *NOT_FOR_THE_SITE[1:3]):
        (folder / name).parent.mkdir(exist_ok=True)
        (folder / name).write_text(name)
    (folder / "sub-01/outside.tsv").symlink_to(top / "private.tsv")
    for label in ("01", "02"):
        (folder / f"sub-{label}.html").write_text(subject_page(folder, label))
    brains = [["Brain"], *([Cell(name, link=f"{name}.html")] for name in ("sub-01", "sub-02"))]
    quality = Part("Quality", table=brains, paragraphs=[HOSTILE], files=["group/quality.tsv", FIGURE])
    (folder / "group.html").write_text(render_page("Group", [quality]))
    (folder / "notes.html").write_text("mine")
    return folder


def status_of(url):
    try:
        with urlopen(url) as response:
            return response.status
    except HTTPError as error:
        error.close()
        return error.code


def links_in(page):
    return {link.text: link.get("href") for link in html.fromstring(page).xpath("//main//a[starts-with(@href, './')]")}


def test_the_server_gives_the_reports_with_what_they_link_to_and_nothing_else(reported):
    with serving(reported) as url:
        assert json.load(urlopen(f"{url}data/catalogue.json"))["reports"] == [
            "group.html",
            "sub-01.html",
            "sub-02.html",
        ]
        for name in ("group.html", "group/quality.tsv", FIGURE, TABLE.format("01"), TABLE.format("02")):
            with urlopen(url + name) as response:
                assert response.read() == (reported / name).read_bytes()
                policies = " ".join(response.headers.get_all("Content-Security-Policy"))
                assert "sandbox" in policies and "allow-same-origin" not in policies
        refused = (*NOT_FOR_THE_SITE, "group/unlinked.tsv", "notes.html", "sub-03.html", "group/../logs/spaces.json")
        assert {name: status_of(url + name) for name in refused} == dict.fromkeys(refused, 404)
        links = links_in(urlopen(f"{url}sub-01.html").read())
    assert links.keys() == {"In the template", "In its own space", TABLE.format("01"), OWN_TABLE}


def test_a_report_links_to_its_view_and_is_kept_from_the_explorers_origin(reported, browser):
    with serving(reported) as url:
        tab = Tab(browser, url)
        tab.page.goto(f"{url}group.html")
        assert tab.page.evaluate("origin") == "null" and tab.page.locator("main img").count() == 0
        tab.page.get_by_role("link", name="sub-02").click()
        assert HOSTILE in tab.text("main") and tab.page.locator("#from-disk").is_hidden()
        tab.page.get_by_role("link", name="In the template").click()
        tab.page.wait_for_url(lambda address: "index.html" in address)
        assert np.allclose(tab.idle().cursor, PLACE) and tab.page.evaluate("origin") == url.rstrip("/")
        assert "sub-02/density" in tab.page.url and not tab.problems and not tab.errors
        tab.close()


def test_from_disk_a_link_to_a_view_gives_the_command(reported, browser):
    page = browser.new_page()
    page.goto((reported / "sub-01.html").as_uri())
    assert shlex.split(page.inner_text("#from-disk .command")) == ["bmcr", "explore", str(reported)]
    assert page.locator("a[href*='index.html']").count() == 0
    page.get_by_role("link", name="In its own space").click()
    assert page.url.endswith("sub-01.html") and "bmcr explore" in page.inner_text("dialog[open]")
    assert page.inner_text("dialog .address").startswith("http://127.0.0.1:8642/#space=sub-01/2PE&")
    page.close()


def published(site):
    files = (path.relative_to(site) for path in site.rglob("*") if path.suffix in (".html", ".tsv", ".svg"))
    return {str(name) for name in files if name.parts[0] not in ("index.html", "js", "vendor")}


def test_an_export_of_one_subject_names_what_it_tells_of_the_others(reported, tmp_path):
    out, site = shutil.copytree(reported, tmp_path / "out", symlinks=True), tmp_path / "site"
    folders = json.loads((out / "logs/spaces.json").read_text())
    built = shutil.copytree(f"{folders['Folders'][0]}/tpl-Box", out / "templateflow/tpl-Box")
    study.write_json(out / "logs/spaces.json", {**folders, "Folders": [str(built.parent)]})
    description = json.loads((built / "template_description.json").read_text())
    study.write_json(built / "template_description.json", {**description, "BuiltFrom": {"T2w": ["sub-01", "sub-02"]}})
    study.write_json(built / "tpl-Box_res-1_desc-nissl_BF.json", {"BuiltFrom": ["sub-03_sample-brain"]})

    said = bmcr("explore", out, "--export", site, "--participant-label", "01", "--spaces", "Box").text
    assert "Warning: The template Box was made from other subjects than those you chose (sub-02, sub-03)" in said
    assert "Warning: group.html and its tables are left out" in said
    assert published(site) == {"sub-01.html", TABLE.format("01")}
    page = (site / "sub-01.html").read_text()
    assert links_in(page).keys() == {"In the template", TABLE.format("01")}
    assert "<li>tile 7.tif is n/a. See https://example.org/a/b." in page and "My Data" not in page


def test_a_copy_of_a_built_template_in_acpc_position_is_named_too(reported, tmp_path):
    out = shutil.copytree(reported, tmp_path / "out", symlinks=True)
    folders = json.loads((out / "logs/spaces.json").read_text())
    posed = shutil.copytree(f"{folders['Folders'][0]}/tpl-Box", out / "templateflow/tpl-Box")
    study.write_json(out / "logs/spaces.json", {**folders, "Folders": [str(posed.parent)]})
    description = json.loads((posed / "template_description.json").read_text())
    study.write_json(posed / "template_description.json", {**description, "ACPC": {"From": "Ours"}})
    built = posed.with_name("tpl-Ours")
    study.write_json(built / "template_description.json", {"BuiltFrom": {"T2w": ["sub-01", "sub-02"]}})
    for image in posed.glob("*.nii.gz"):
        shutil.copyfile(image, built / image.name.replace("tpl-Box", "tpl-Ours"))

    said = bmcr("explore", out, "--export", tmp_path / "site", "--participant-label", "01", "--spaces", "Box").text
    assert "Warning: The template Box was made from other subjects than those you chose (sub-02)" in said


def test_a_second_export_keeps_the_hosts_files_and_refuses_to_destroy_a_users(reported, tmp_path):
    site = tmp_path / "site"
    site.mkdir()
    (site / ".nojekyll").touch()
    (site / "CNAME").write_text("brains.example.org")
    said = bmcr("explore", reported, "--export", site, "--participant-label", "01", "02", "--spaces", "Box").text
    pages = {"group.html", "sub-01.html", "sub-02.html"}
    assert published(site) == pages | {"group/quality.tsv", FIGURE, TABLE.format("01"), TABLE.format("02")}
    assert "Warning" not in said
    for name in ("group/mine.tsv", "sub-01/micr/mine.png", "about.html"):
        (site / name).write_text("mine")
        before = stamps_of(site)
        assert f"holds {name}, which" in bmcr("explore", reported, "--export", site, check=False).text
        assert stamps_of(site) == before
        (site / name).unlink()
    bmcr("explore", reported, "--export", site, "--participant-label", "02", "--spaces", "Box")
    assert published(site) == {"sub-02.html", TABLE.format("02")}
    assert (site / ".nojekyll").is_file() and (site / "CNAME").read_text() == "brains.example.org"
