"""What a contrast's steps share: their inputs, the test itself, and its table."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from bmcr_app.core.geometry import Array
from bmcr_app.statistics.contrasts.comparisons import Animal, Question, comparisons
from bmcr_app.statistics.contrasts.relabelling import count_relabellings
from bmcr_app.statistics.contrasts.tables import CORRECTION, METHOD, RESULT_COLUMNS, RatioTable, by_animal
from bmcr_app.statistics.permutation import Permuter
from bmcr_app.statistics.settings import ContrastSettings
from bmcr_app.workflows.comparison.step import ComparisonInputs, GroupWriter, Sources
from bmcr_app.workflows.engine import Value, traits
from bmcr_app.workflows.snapshots import TemplateSnapshot

SIDE_COLUMN = {"side": "ipsi or contra: the injected hemisphere, or the other."}


class ContrastInputs(ComparisonInputs):
    template = Value(TemplateSnapshot)
    contrast = Value(ContrastSettings)
    question = Value(Question)
    animals = Value(list[Animal])
    measure = traits.Str(mandatory=True)
    entities = Value(dict[str, str], desc="of the files' names")


@dataclass(frozen=True)
class ContrastWriter:
    """Tests a step's values, and writes the results under the contrast's name."""

    group: GroupWriter

    @property
    def inputs(self) -> Any:
        return self.group.inputs

    def path(self, ending: str, *desc: str, **entities: str) -> Path:
        first, *others = [word for word in (self.inputs.entities["desc"], *desc) if word] or [""]
        joined = first + "".join(word[0].upper() + word[1:] for word in others)
        return self.group.path(ending, **{**self.inputs.entities, **entities, "desc": joined})

    def test(self, values: Array, owners: Sequence[str]) -> RatioTable:
        """`values` is (injections, places), and `owners` are the injections' subjects."""
        inputs = self.inputs
        averaged = by_animal(values, owners, [one.subject for one in inputs.animals])
        permuter = Permuter(inputs.settings.permutations, inputs.seed)
        return RatioTable.of(averaged, comparisons(inputs.question, inputs.animals), permuter)

    def keys(self, contrast: RatioTable) -> dict[str, Any]:
        """What a sidecar says of the test."""
        inputs = self.inputs
        described = [
            {
                "Ratio": one.name,
                "Animals": [f"sub-{inputs.animals[row].subject}" for row in one.rows],
                "Covariates": list(one.adjusted),
                "Relabellings": min(
                    count_relabellings(one.design.tested, one.design.blocks), inputs.settings.permutations
                ),
            }
            for one in contrast.comparisons
        ]
        return {
            "Measure": inputs.measure,
            "Column": inputs.question.tested.title,
            "Pairs": inputs.question.pairs and inputs.question.pairs.title,
            "Comparisons": described,
            "Method": METHOD,
            "Correction": CORRECTION,
            "ContrastParameters": asdict(inputs.contrast),
        }

    def table(
        self,
        path: Path,
        contrast: RatioTable,
        places: Sequence[dict[str, Any]],
        columns: Mapping[str, str],
        text: str,
        sources: Sources,
    ) -> str:
        """`columns` explains the cells that name the `places`."""
        rows = (
            {name: "inf" if cell == math.inf else cell for name, cell in row.items()} for row in contrast.rows(places)
        )
        sources = [*sources, self.group.workspace.bids_dir / "participants.tsv"]
        return self.group.table(path, rows, {**columns, **RESULT_COLUMNS}, text, sources, **self.keys(contrast))
