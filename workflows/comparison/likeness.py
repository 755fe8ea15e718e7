"""Similarity between projection patterns, pairs of injections, reciprocity, and the tests of them all."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from scipy.spatial.distance import cdist

from bmcr_app.connectivity.correlation import spearman
from bmcr_app.core.errors import UsageError
from bmcr_app.core.geometry import Array
from bmcr_app.core.wording import listed
from bmcr_app.cortex.files.store import why_no_flatmaps
from bmcr_app.statistics import permutation, spatial_tests
from bmcr_app.statistics.matrices import SIDES, between_areas, reciprocal_share
from bmcr_app.statistics.permutation import FEWEST, PermutationResult
from bmcr_app.statistics.similarity import Bins, nearest_partners, similarities, without_sharing
from bmcr_app.statistics.spatial_tests import FEWEST_WITH_DISTANCE, Similarities
from bmcr_app.workflows.comparison.inventory import ANTEROGRADE, KINDS, RETROGRADE, STREAMLINE, Injection, Kind
from bmcr_app.workflows.comparison.outputs import Outputs, Row
from bmcr_app.workflows.comparison.patterns import MirroredCortex
from bmcr_app.workflows.comparison.plan import Scene
from bmcr_app.workflows.comparison.regional import Regional

TEST_COLUMNS = {
    "question": "What is tested.",
    "data": "The kinds of data.",
    "measure": "The similarity, or the measure of a connection.",
    "test": "The design of the test.",
    "statistic": "A correlation; for partners, their mean similarity.",
    "p": "The share of permutations that do as well as the data. Two-sided for BMCR's test, and else one-sided.",
    "n": "How many injections, areas or entries there are.",
    "caveat": "Why the test is for comparison only. Those without one come first, and are the ones to report.",
}
PAIR_COLUMNS = {
    "anterograde": "The anterograde injection.",
    "partner": "The nearest retrograde injection, or the streamlines from the same site.",
    "distance_mm": "Between their centres, once both are on one side.",
    "cosine": "The cosine between their patterns.",
    "correlation": "Pearson's correlation of their patterns.",
    "regions_spearman": "Spearman's correlation over the ipsilateral regions of the main atlas.",
    "reciprocal": "Of the regions that hold axons or labelled cells, the share that holds both.",
}
RECIPROCITY_COLUMNS = {
    "injected": "An injected area.",
    "other": "Another injected area.",
    "there": "The other area's mean share of the label after injections into the first.",
    "back": "The first area's mean share after injections into the other.",
    "distance_mm": "Between the mean centres of their injections.",
}
MOST_PATTERN_BYTES = 8 * 2**30
_TESTS = {"a test": FEWEST, "a test beyond distance": FEWEST_WITH_DISTANCE}
_BEYOND = "beyond distance"
_BY_DISTANCE = "Distance alone passes it."
_TOO_SMALL = "Its p is too small even for unrelated data, and distance alone passes it."


@dataclass(frozen=True, eq=False)
class Block:
    """Similarities, by measure, of the injections of one kind (rows) to those of the same or another."""

    rows: Sequence[Injection]
    columns: Sequence[Injection]
    values: Mapping[str, Array]


@dataclass
class Likeness:
    """`blocks` and `pairs` are by their two kinds' names, and `reciprocity` by one."""

    basis: str = ""
    blocks: dict[tuple[str, str], Block] = field(default_factory=dict)
    pairs: dict[tuple[str, str], list[Row]] = field(default_factory=dict)
    reciprocity: dict[str, list[Row]] = field(default_factory=dict)
    tests: list[Row] = field(default_factory=list)
    files: list[str] = field(default_factory=list)


class _Analyst:
    def __init__(self, outputs: Outputs, scene: Scene, main: Sequence[Regional]) -> None:
        self.outputs, self.template, self.found = outputs, scene.template, Likeness()
        self.settings, self.shuffler, self.space = outputs.plan.settings, outputs.plan.shuffler, scene.template.name
        self.regional = {one.kind.name: one for one in main}
        self.sides = SIDES[: 1 + (self.settings.hemispheres == "both")]
        self.sources: list[Path] = []
        place = {injection: row for one in main for row, injection in enumerate(one.injections)}
        self.injections = sorted(scene.injections, key=lambda one: place.get(one, 0))

    def sites(self, injections: Sequence[Injection]) -> Array:
        return np.array([one.mirrored_centre(self.template) for one in injections]).reshape(-1, 3)

    def stack_patterns(self, cortex: MirroredCortex) -> dict[Injection, Array]:
        members = [one for one in self.injections if cortex.has(one, one.hemisphere)]
        if lacking := [f"{one.id} ({one.kind.name})" for one in self.injections if one not in members]:
            self.outputs.notes.append(
                f"No stack on the present flat map of {self.space} for {listed(lacking)}. Run the participant level "
                "or the import again."
            )
        bins = Bins.of(cortex.flatmap, self.settings.bin_um / 1000)
        size = 4 * len(members) * len(self.sides) * bins.members.shape[0] * cortex.flatmap.grid.shape[2]
        if size > MOST_PATTERN_BYTES:
            raise UsageError(f"The patterns would take {size >> 30} GB, past the limit of 8. Raise [group] bin_um.")
        self.found.basis, self.sources = "flatmap stacks", [one.stack(self.space, one.hemisphere) for one in members]
        return {one: cortex.pattern(one, bins, self.sides, self.settings.exclusion_mm) for one in members}

    def profile(self, injection: Injection, measure: str) -> dict[tuple[int, str], float]:
        """An injection's row of the main atlas's matrix."""
        regional = self.regional.get(injection.kind.name)
        if not regional or injection.id not in regional.areas:
            return {}
        matrix = regional.matrices[measure if measure in regional.matrices else regional.drawn]
        return dict(zip(matrix.columns, matrix.values[matrix.rows.index(injection.id)].tolist(), strict=True))

    def region_patterns(self) -> dict[Injection, Array]:
        profiles = {one: own for one in self.injections if (own := self.profile(one, "share"))}
        columns = sorted({column for own in profiles.values() for column in own if column[1] in self.sides})
        self.found.basis = "the regions of the main atlas"
        self.sources = [path for one in self.regional.values() for path in one.sources]
        return {one: np.array([own.get(column, np.nan) for column in columns]) for one, own in profiles.items()}

    def compare(self, patterns: Mapping[Injection, Array]) -> None:
        members, everything = list(patterns), similarities(list(patterns.values()))
        places = {kind.name: [row for row, one in enumerate(members) if one.kind is kind] for kind in KINDS}
        for first, second in (*((k, k) for k in places), *((ANTEROGRADE.name, k.name) for k in KINDS[1:])):
            rows, columns = places[first], places[second]
            if not (rows and columns) or (first == second and len(rows) < 2):
                continue
            values = {measure: whole[np.ix_(rows, columns)] for measure, whole in everything.items()}
            block = Block([members[row] for row in rows], [members[row] for row in columns], values)
            self.found.blocks[first, second] = block
            desc = first + second.title() * (first != second)
            for measure, own in values.items():
                path = self.outputs.path("similarity.tsv", space=self.space, stat=measure, desc=desc)
                text = f"The {measure} between {first} (rows) and {second} patterns, on {self.found.basis}."
                header, ids = ["injection", *(one.id for one in block.columns)], [one.id for one in block.rows]
                link = self.outputs.matrix(path, header, ids, own, text, self.sources, Label=measure.title())
                self.found.files.append(link)

    def note(
        self, question: str, data: str, measure: str, test: str, outcome: PermutationResult, caveat: str = ""
    ) -> None:
        if np.isfinite(outcome.p):
            row = {"question": question, "data": data, "measure": measure, "test": test, "caveat": caveat}
            self.found.tests.append(row | vars(outcome))

    def test_nearness(self, kind: Kind) -> None:
        block, count = self.found.blocks.get((kind.name, kind.name)), sum(i.kind is kind for i in self.injections)
        if count:
            things = f"Injections with {kind.name} data in {self.space}"
            self.outputs.require(count, things, {"similarity": 2, "a test of similarity": FEWEST})
        for measure, values in block.values.items() if block else ():
            sites = self.sites(block.rows if block else [])
            outcome = permutation.mantel_test(values, -cdist(sites, sites), self.shuffler)
            self.note("Are nearer injections more alike?", kind.name, measure, "Mantel", outcome)

    def _pair_row(self, block: Block, row: int, column: int) -> Row:
        one, other = block.rows[row], block.columns[column]
        measure = "share" if other.kind is RETROGRADE else "density"
        there, back = self.profile(one, measure), self.profile(other, measure)
        both = np.array([(there[key], back[key]) for key in there if key in back and key[1] == "ipsi"]).reshape(-1, 2).T
        share = reciprocal_share(both[0], both[1], self.settings.least_share) if other.kind is RETROGRADE else None
        return {
            "anterograde": one.id,
            "partner": other.id,
            "distance_mm": float(np.linalg.norm(np.diff(self.sites([one, other]), axis=0))),
            **{name: float(values[row, column]) for name, values in block.values.items()},
            "regions_spearman": spearman(both[0], both[1]),
            "reciprocal": share,
        }

    def _pairs(self, block: Block, kind: Kind) -> list[tuple[int, int]]:
        if kind is RETROGRADE:
            return nearest_partners(self.sites(block.rows), self.sites(block.columns), self.settings.nearby_mm)
        ids = [one.id for one in block.columns]
        return [(row, ids.index(one.id)) for row, one in enumerate(block.rows) if one.id in ids]

    def pair(self, kind: Kind) -> None:
        """Anterograde injections with their partners of another kind."""
        key, data = (ANTEROGRADE.name, kind.name), f"anterograde and {kind.name}"
        if (block := self.found.blocks.get(key)) is None:
            self.outputs.needs.append(f"Comparing {data} patterns needs both kinds of data in {self.space}.")
            return
        pairs, near = self._pairs(block, kind), f" within {self.settings.nearby_mm:g} mm" * (kind is RETROGRADE)
        partners = len({column for _, column in pairs})
        things = f"Injections with {kind.name} data and an anterograde partner{near} in {self.space}"
        self.outputs.require(partners, things, _TESTS)
        if pairs:
            table = self.found.pairs[key] = [self._pair_row(block, *pair) for pair in pairs]
            path = self.outputs.path("pairs.tsv", space=self.space, desc=kind.name)
            self.found.files.append(self.outputs.table(path, table, PAIR_COLUMNS, f"Pairs, {data}.", self.sources))
        if partners >= FEWEST:
            self._test_pairs(block, kind, np.array(pairs))

    def _test_pairs(self, block: Block, kind: Kind, pairs: Array) -> None:
        """BMCR's test takes all pairs. The others take each partner once."""
        data, shuffler, sites = f"anterograde and {kind.name}", self.shuffler, self.sites(block.rows)
        rows, columns = without_sharing(pairs, sites, others := self.sites(block.columns)).T
        for measure, across in block.values.items():
            wholes = [self.found.blocks[name, name].values[measure] for name in (ANTEROGRADE.name, kind.name)]
            first, second = Similarities(wholes[0], sites).take(rows), Similarities(wholes[1], others).take(columns)
            outcome = spatial_tests.partners_test(across[np.ix_(rows, columns)], first, second, shuffler)
            self.note("Are partners more alike than other pairs?", data, measure, "whitened", outcome)
            every = [whole[np.ix_(own, own)] for whole, own in zip(wholes, pairs.T, strict=True)]
            every[1][pairs[:, 1:] == pairs[:, 1]] = np.nan
            for test, outcome, caveat in (
                (_BEYOND, spatial_tests.matrices_test(first, second, shuffler), ""),
                ("Mantel", permutation.mantel_test(first.values, second.values, shuffler), _BY_DISTANCE),
                ("BMCR's, entries shuffled", permutation.entries_test(every[0], every[1], shuffler), _TOO_SMALL),
            ):
                self.note("Do both find the same injections alike?", data, measure, test, outcome, caveat)

    def reciprocate(self, regional: Regional) -> None:
        injected, kind = list(regional.areas.values()), regional.kind.name
        areas, weights = between_areas(regional.matrices["share"], injected)
        self.outputs.require(len(areas), f"Areas with {kind} injections in {self.space}", {"reciprocity": 2, **_TESTS})
        if len(areas) < 2:
            return
        sites = np.ma.masked_invalid(self.sites(regional.injections))
        centres = np.array([sites[np.equal(injected, area)].mean(axis=0).filled(np.nan) for area in areas])
        apart, names = cdist(centres, centres), [regional.names[area] for area in areas]
        rows = self.found.reciprocity[kind] = [
            dict(zip(RECIPROCITY_COLUMNS, (names[i], names[j], weights[i, j], weights[j, i], apart[i, j]), strict=True))
            for i, j in zip(*np.triu_indices(len(areas), 1), strict=True)
        ]
        path = self.outputs.path("reciprocity.tsv", space=self.space, atlas=regional.atlas, desc=kind)
        text = "Both directions between each two injected areas, within the injected hemisphere."
        self.found.files.append(self.outputs.table(path, rows, RECIPROCITY_COLUMNS, text, regional.sources))
        for test, outcome, caveat in (
            (_BEYOND, spatial_tests.reciprocity_test(weights, apart, self.shuffler), ""),
            ("targets shuffled", permutation.reciprocity_test(weights, self.shuffler), _BY_DISTANCE),
        ):
            self.note("Are strong connections strong both ways?", kind, "share", test, outcome, caveat)


def analyse(outputs: Outputs, scene: Scene, main: Sequence[Regional], cortex: MirroredCortex | None) -> Likeness:
    """On flatmap stacks, or failing those on the regions of the main atlas, whose matrices are `main`."""
    analyst = _Analyst(outputs, scene, main)
    if not cortex:
        outputs.needs.append(f"Similarity on flatmap stacks needs flat maps. {why_no_flatmaps(scene.template)}")
    if patterns := (cortex and analyst.stack_patterns(cortex)) or analyst.region_patterns():
        analyst.compare(patterns)
    for kind in KINDS:
        analyst.test_nearness(kind)
    for kind in (RETROGRADE, STREAMLINE):
        analyst.pair(kind)
    for regional in (one for one in main if one.kind is not STREAMLINE):
        analyst.reciprocate(regional)
    if tests := analyst.found.tests:
        tests.sort(key=lambda row: bool(row["caveat"]))
        path = outputs.path("tests.tsv", space=scene.template.name)
        text = f"Permutation tests. Patterns are compared on {analyst.found.basis}."
        analyst.found.files.append(outputs.table(path, tests, TEST_COLUMNS, text, analyst.sources))
    return analyst.found
