"""A page's contents, the links from its warnings, and what reaches the paper when it is printed."""

import numpy as np
import pypdfium2
import pytest
from lxml import html
from matplotlib.figure import Figure

from bmcr_app.core.volume import Volume
from bmcr_app.report import retrograde
from bmcr_app.report.causes import acquisition_notice, study_notice
from bmcr_app.report.group.quality import quality_part
from bmcr_app.report.page import Cell, Part, Picture, render_page
from bmcr_app.statistics.quality import QUALITY_COLUMNS, BrainQuality, mark_outliers
from support.browser import chromium


def tracer_parts():
    parts = [Part(title, group="Two-photon") for title in ("Summary", "Registration to MBMv3", "Stitching")]
    for name in ("GFP", "tdT"):
        whose = {"group": "Two-photon", "tracer": name, "ending": f" ({name})"}
        parts += [Part(title, **whose) for title in ("Summary", "Injection site", "Recovery", "Section quality")]
    return parts


def test_the_contents_and_long_lists_of_files_are_grouped_by_modality():
    files = [f"group/stat-{stat}_desc-{kind}_matrix.tsv" for stat in "abcd" for kind in ("anterograde", "streamline")]
    parts = [*tracer_parts(), Part("MRI", group="Structural MRI"), Part("Methods", files=files)]
    page = html.fromstring(render_page("sub-01", parts))
    groups = {one.get("aria-label"): one.xpath("a") for one in page.xpath("//nav/div")}
    assert list(groups) == ["Two-photon", "Two-photon (GFP)", "Two-photon (tdT)", "Structural MRI", "General"]
    link = groups["Two-photon (tdT)"][1]
    assert page.get_element_by_id(link.get("href")[1:]).findtext(".//h2") == "Injection site (tdT)"
    listed = {heading.text: heading.getnext().xpath(".//a/text()") for heading in page.xpath("//details/h3")}
    assert listed == {"Anterograde tracers": files[::2], "Tractography": files[1::2]}


@pytest.mark.parametrize(
    ("warning", "cause"),
    [
        ("There is no injection channel for tdT, so the site is sought in the tracer channel.", "Injection site (tdT)"),
        ("GFP: Section 5 is dim, so faint axons may be lost.", "Section quality (GFP)"),
        ("The registration has probably failed. Check the section spacing.", "Registration to MBMv3"),
        ("3 tiles of section 4 are missing.", "Stitching"),
        ("tdT: Something else.", "Summary (tdT)"),
        ("Something else.", "Summary"),
    ],
)
def test_a_warning_leads_to_the_part_that_shows_its_cause(warning, cause):
    parts = tracer_parts()
    page = html.fromstring(render_page("sub-01", parts, warnings=[acquisition_notice(warning, parts)]))
    (target,) = page.xpath("//section[@class='warn']//a/@href")
    assert page.get_element_by_id(target[1:]).findtext(".//h2") == cause


def test_a_warning_of_the_group_leads_to_the_subjects_that_it_names():
    notice = study_notice("sub-02_stain-GFP and sub-99 are left out.", [], ["01", "02"])
    page = html.fromstring(render_page("Group", [], warnings=[notice]))
    assert page.xpath("//section[@class='warn']//a/@href") == ["./sub-02.html"]


def quality_of(two_photon, histology):
    """The first brain of each modality is registered far worse than the others."""
    rows = [
        BrainQuality(f"sub-{modality}{n}", f"{modality}{n}", modality, "T", {"similarity": 0.9 if n else 0.2})
        for modality, count in (("2PE", two_photon), ("BF", histology))
        for n in range(count)
    ]
    part = quality_part(mark_outliers(rows, 3.5), {row.subject: 0 for row in rows}, 3.5, [])
    column = part.table[0].index("Outliers")
    return part.facts["Outliers"], [row[column].text for row in part.table[1:]]


def test_outliers_are_not_counted_among_too_few_brains():
    summary, counts = quality_of(4, 3)
    assert summary.startswith("n/a") and counts == ["n/a"] * 7
    assert quality_of(5, 2) == ("sub-2PE0 (2 rows could not be checked)", ["1", "0", "0", "0", "0", "n/a", "n/a"])


def test_a_weak_tracer_is_drawn_on_the_scale_of_a_strong_one():
    tracers = [retrograde.Labelling(name, np.zeros((count, 3))) for name, count in (("DY", 50_000), ("FB", 300))]
    figure = retrograde.cells_figure(Volume(np.ones((4, 4, 4)), np.eye(4)), tracers)
    strong, weak = figure.axes[0].collections
    assert len(strong.get_offsets()) / len(weak.get_offsets()) == pytest.approx(50_000 / 300, rel=0.01)
    assert strong.get_sizes() == weak.get_sizes() and "1 cell in 3 is drawn" in [one.get_text() for one in figure.texts]


def long_page():
    """Returns the page, and the words that must each be printed whole."""
    columns, warnings = len(QUALITY_COLUMNS) + 5, [f"Warning{n:02} " + "is long " * 30 for n in range(30)]
    numbers = [[f"{row + 10}.{column + 10}e-5" for column in range(columns)] for row in range(50)]
    headings = [f"Column{column:02} of several words" for column in range(columns)]
    rows = [
        [Cell(f"sub-{n}_ses-first_stain-GFP", link="x.html"), *(Cell(text, 1.0) for text in row)]
        for n, row in enumerate(numbers)
    ]
    files = [f"group/table{n:02}.tsv" for n in range(30)]
    parts = [Part("Wide", table=[["Brain", *headings], *rows], files=files)]
    for n, inches in enumerate((7, 3, 7, 5, 14, 6)):
        picture = Picture.of(Figure((10, inches), facecolor="grey"), f"Caption{n}")
        parts.append(Part(f"Title{n}", {"A fact": "1"}, [picture], paragraphs=["A paragraph."]))
    words = [text.split()[0] for text in (*warnings, *headings)] + files + [text for row in numbers for text in row]
    return render_page("Group", parts, warnings=warnings), words


def test_a_printed_page_loses_nothing_and_keeps_headings_with_their_figures(tmp_path):
    content, words = long_page()
    (tmp_path / "group.html").write_text(content)
    with chromium() as browser:
        page = browser.new_page()
        page.goto((tmp_path / "group.html").as_uri())
        printed = pypdfium2.PdfDocument(page.pdf(format="A4"))
    sheets = [sheet.get_textpage().get_text_bounded() for sheet in printed]  # only what lies on the paper
    everything = "".join(sheets)
    assert [word for word in words if word not in everything] == []
    of_table = [text for text in sheets if "e-5" in text]
    assert len(of_table) > 1 and all("Column00" in text for text in of_table)
    for n in range(6):
        (place,) = (place for place, text in enumerate(sheets) if f"Title{n}" in text)
        images = list(printed[place].get_objects([pypdfium2.raw.FPDF_PAGEOBJ_IMAGE]))
        assert f"Caption{n}" in sheets[place] and len(images) == sheets[place].count("Title")
    printed.close()
