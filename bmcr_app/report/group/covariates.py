"""The parts of the group's page that show correlations across animals."""

from __future__ import annotations

from collections.abc import Sequence

from bmcr_app.report.comparison import Scatter, scatter_figure
from bmcr_app.report.group.views import BRAINS
from bmcr_app.report.page import Part, Picture
from bmcr_app.report.tables import table_of
from bmcr_app.statistics.covariates import COVARIATE_COLUMNS, REGION_COVARIATE_COLUMNS, CovariateTest
from bmcr_app.statistics.quality import QUALITY_COLUMNS

_MOST_REGIONS = 20
_MOST_SCATTERS = 6
_MARKED = ("pearson_q", "spearman_q")


def _in_words(text: object) -> str:
    """With the quality table's title in place of a column's name."""
    name, gap, rest = str(text).partition(" ")
    return QUALITY_COLUMNS[name].title + gap + rest if name in QUALITY_COLUMNS else str(text)


def _strongest(tests: Sequence[CovariateTest], count: int) -> list[CovariateTest]:
    return sorted(tests, key=lambda test: (test.pearson.p, -abs(test.pearson.statistic)))[:count]


def _plot(test: CovariateTest) -> Scatter:
    title = f"r = {test.pearson.statistic:.2f}, p = {test.pearson.p:.2g}"
    return Scatter(test.points, _in_words(test.covariate), _in_words(test.outcome["outcome"]), title)


def covariates_part(tests: Sequence[CovariateTest], permutations: int, file: str) -> Part:
    figure = scatter_figure([_plot(test) for test in _strongest(tests, _MOST_SCATTERS)])
    picture = Picture.of(figure, "The correlations with the smallest p-values. Each point is an animal.", photo=False)
    rows = [test.row | {key: _in_words(test.row[key]) for key in ("covariate", "outcome")} for test in tests]
    text = (
        f"The p-values are two-sided, from {permutations:,} permutations. The q-values are corrected for the false "
        "discovery rate across this table (Benjamini–Hochberg)."
    )
    table = table_of(rows, COVARIATE_COLUMNS, _MARKED)
    return Part("Covariates", pictures=[picture], table=table, paragraphs=[text], files=[file], group=BRAINS)


def region_covariates_part(tests: Sequence[CovariateTest], file: str) -> Part:
    rows = [test.row for test in _strongest(tests, _MOST_REGIONS)]
    text = (
        f"Regional volumes were correlated with the covariates. These are the {len(rows)} of {len(tests):,} tests with "
        "the smallest p-values. The volumes are not adjusted for brain size."
    )
    table = table_of(rows, [name for name in REGION_COVARIATE_COLUMNS if name != "index"], _MARKED)
    return Part("Region volumes", table=table, paragraphs=[text], files=[file], group=BRAINS)
