"""The group level of connectomes: their mean, and how well subjects and hemispheres agree."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import astuple, dataclass
from pathlib import Path
from typing import Any

from bmcr_app.io.bids.names import file_name, parse_name
from bmcr_app.io.bids.processed import files_of, sidecar_keys
from bmcr_app.io.tables.matrices import column_keys, matrix_table, read_matrix
from bmcr_app.io.tables.tabular import as_written, read_table
from bmcr_app.report.group.connectomes import agreement_picture, agreement_table
from bmcr_app.report.group.views import CONNECTOMES
from bmcr_app.report.page import Part
from bmcr_app.spaces.parcels import Parcel, homologues
from bmcr_app.statistics.connectomes import AGREEMENT_COLUMNS, group_connectome
from bmcr_app.workflows.engine import Inputs, Record, ResumableInterface, Value, traits
from bmcr_app.workflows.reportlets import DrawnResults, write_reportlet

_MATRIX = "stat-probability_relmat.tsv"


@dataclass(frozen=True)
class SubjectConnectome:
    subject: str
    matrix: Path
    nodes: Path
    gradients_look_wrong: bool

    def parcels(self) -> tuple[Parcel, ...]:
        table = read_table(self.nodes, ("index", "name", "hemisphere"))
        names = map(as_written, table.columns["name"])
        return tuple(map(Parcel, table.integers("index").tolist(), names, table.columns["hemisphere"]))


def find_connectomes(root: Path, subjects: Sequence[str]) -> dict[tuple[str, str], list[SubjectConnectome]]:
    """By space and atlas."""
    found = defaultdict(list)
    for subject in subjects:
        for path in sorted(files_of(root, subject, f"dwi/sub-*_{_MATRIX}")):
            entities, nodes = parse_name(path.name)[0], path.with_name(path.name.replace(_MATRIX, "nodes.tsv"))
            wrong = bool(sidecar_keys(path).get("GradientsLookWrong"))
            found[entities["space"], entities["atlas"]].append(SubjectConnectome(f"sub-{subject}", path, nodes, wrong))
    return dict(sorted(found.items()))


class CompareConnectomes(ResumableInterface):
    """Average the connectomes of one atlas, and correlate subjects with each other and left with right."""

    version = 2
    title = "Comparing connectomes"

    class input_spec(Inputs):
        space = traits.Str(mandatory=True)
        atlas = traits.Str(mandatory=True)
        connectomes = Value(list[SubjectConnectome])

    output_spec = DrawnResults

    def make(self, inputs: Any, record: Record) -> dict[str, Any]:
        wrong = [one.matrix.name for one in inputs.connectomes if one.gradients_look_wrong]
        left_out = [f"{name} is left out: its gradient table looks wrong." for name in wrong]
        part = Part(f"Connectomes: {inputs.atlas} in {inputs.space}", paragraphs=left_out, group=CONNECTOMES)
        if parcels := {one: one.parcels() for one in inputs.connectomes if not one.gradients_look_wrong}:
            usual = Counter(parcels.values()).most_common(1)[0][0]
            left_out += [
                f"{one.matrix.name} is left out: its regions differ from the others'. "
                "Run the participant level for it again."
                for one in parcels
                if parcels[one] != usual
            ]
            self._compare(inputs, record, [one for one in parcels if parcels[one] == usual], usual, part)
        return {"reportlet": write_reportlet(record, [part])}

    def _compare(
        self, inputs: Any, record: Record, used: Sequence[SubjectConnectome], parcels: Sequence[Parcel], part: Part
    ) -> None:
        by_subject = defaultdict(list)
        for one in used:
            labels, matrix = read_matrix(one.matrix)
            by_subject[one.subject].append(matrix)
        group = group_connectome(by_subject, homologues(parcels))
        agreements = group.agreements()

        def write(ending: str, entities: dict[str, str], table: tuple[Any, Any], text: str, **keys: Any) -> str:
            name = file_name({"space": inputs.space, "atlas": inputs.atlas, **entities}, ending)
            about = self.about(text, [one.matrix for one in used], **keys)
            record.write_table(self.workspace.output_dir / "group" / name, *table, about)
            return f"group/{name}"

        mean, pairs = matrix_table(labels, group.mean), matrix_table(group.subjects, group.pairwise_correlations())
        rows, text = (list(AGREEMENT_COLUMNS), map(astuple, agreements)), "Agreement of subjects and of hemispheres."
        part.files = [
            write("relmat.tsv", {"stat": "probability", "desc": "mean"}, mean, "The mean connectome."),
            write("relmat.tsv", {"stat": "pearson", "desc": "subjects"}, pairs, "Pairs of subjects."),
            write("agreement.tsv", {"desc": "connectome"}, rows, text, **column_keys(AGREEMENT_COLUMNS)),
        ]
        part.table, part.pictures = agreement_table(agreements), [agreement_picture(group, agreements)]
