"""The group level of connectomes: their mean, and how well subjects and hemispheres agree."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from bmcr_app.connectivity.connectome import agreement, edges_of, mean_of, within_hemispheres
from bmcr_app.core.geometry import Array
from bmcr_app.io.bids.names import file_name, parse_name
from bmcr_app.io.files import read_json, sidecar_of
from bmcr_app.io.tables.matrices import column_keys, matrix_table, read_matrix
from bmcr_app.io.tables.tabular import as_written, read_table
from bmcr_app.report import networks
from bmcr_app.report.page import Cell, Part, Picture
from bmcr_app.spaces.parcels import Parcel, homologues
from bmcr_app.workflows.jobs import Run
from bmcr_app.workflows.records import Record

_MATRIX = "stat-probability_relmat.tsv"
_COLUMNS = {
    "subject": "The subject, or `mean` for the mean connectome.",
    "others_pearson": "Correlation of its probabilities with the mean of the other subjects'.",
    "others_spearman": "The same, of their ranks.",
    "hemispheres_pearson": "Correlation of its probabilities within the left hemisphere with those within the right.",
    "hemispheres_spearman": "The same, of their ranks.",
}
_HEADINGS = ("Subject", "With the others, r", "By rank", "Left with right, r", "By rank")


def _nodes_of(matrix: Path) -> tuple[Parcel, ...]:
    table = read_table(matrix.with_name(matrix.name.replace(_MATRIX, "nodes.tsv")), ("index", "name", "hemisphere"))
    names = map(as_written, table.columns["name"])
    return tuple(map(Parcel, table.integers("index").tolist(), names, table.columns["hemisphere"]))


def _has_wrong_gradients(matrix: Path) -> bool:
    return sidecar_of(matrix).is_file() and bool(read_json(sidecar_of(matrix)).get("GradientsLookWrong"))


def _agreements(subjects: Sequence[str], matrices: Array, pairs: Array) -> list[list[Any]]:
    rows = []
    for place, (subject, matrix) in enumerate(zip([*subjects, "mean"], [*matrices, mean_of(matrices)], strict=True)):
        others = mean_of(np.delete(matrices, place, axis=0)) if place < len(matrices) else matrix * np.nan
        found = agreement(edges_of(matrix), edges_of(others)), agreement(*within_hemispheres(matrix, pairs))
        rows.append([subject, *(one[kind] for one in found for kind in ("pearson", "spearman"))])
    return rows


def _compare(run: Run, record: Record, entities: Mapping[str, str], files: Mapping[Path, str]) -> Part:
    """`files` gives each matrix's subject. Several of one subject are averaged."""
    part = Part(f"Connectomes: {entities['atlas']} in {entities['space']}")
    kinds = {path: _nodes_of(path) for path in files if not _has_wrong_gradients(path)}
    wrong = [f"{path.name} is left out: its gradient table looks wrong." for path in files if path not in kinds]
    if not kinds:
        part.paragraphs = wrong
        return part
    nodes, own = Counter(kinds.values()).most_common(1)[0][0], defaultdict(list)
    used = [path for path in kinds if kinds[path] == nodes]
    part.paragraphs = wrong + [
        f"{path.name} is left out: its regions differ from the others'. Run the participant level for it again."
        for path in kinds
        if path not in used
    ]
    for path in used:
        labels, matrix = read_matrix(path)
        own[files[path]].append(matrix)
    subjects, matrices = list(own), np.array([mean_of(np.array(found)) for found in own.values()])
    mean, pairs = mean_of(matrices), homologues(nodes)
    rows = _agreements(subjects, matrices, pairs)
    edges = [edges_of(matrix) for matrix in matrices]
    pairwise = np.array([[agreement(one, other)["pearson"] for other in edges] for one in edges])

    for ending, more, (header, cells), text in (
        ("relmat", {"stat": "probability", "desc": "mean"}, matrix_table(labels, mean), "The mean connectome."),
        ("relmat", {"stat": "pearson", "desc": "subjects"}, matrix_table(subjects, pairwise), "Pairs of subjects."),
        ("agreement", {"desc": "connectome"}, (list(_COLUMNS), rows), "Agreement of subjects and of hemispheres."),
    ):
        path = run.output_dir / "group" / file_name({**entities, **more}, f"{ending}.tsv")
        keys = column_keys(_COLUMNS) if ending == "agreement" else {}
        record.write_table(path, header, cells, {"Description": text, "Sources": list(map(run.uri, used)), **keys})
        part.files = [*part.files, f"group/{path.name}"]
    part.table = [_HEADINGS, *([Cell.of(value) for value in row] for row in rows)]
    panels = {"The mean connectome": (*within_hemispheres(mean, pairs), "Left", "Right")}
    ranked = sorted(range(len(subjects)), key=lambda place: np.nan_to_num(rows[place][1]))
    for place, word in ((ranked[0], "least"), (ranked[-1], "most")) if len(subjects) > 1 else ():
        others = edges_of(mean_of(np.delete(matrices, place, axis=0)))
        panels[f"{subjects[place]}, which agrees {word}"] = (others, edges[place], "The others", subjects[place])
    text = "Each point is an edge's probability. Points near the diagonal agree."
    part.pictures = [Picture.of(networks.agreement_figure(panels), text, photo=False)]
    return part


def connectome_agreement(run: Run, subjects: Sequence[str], record: Record) -> list[Part]:
    """A part for each atlas of which these subjects have connectomes. The tables become outputs of `record`."""
    found: dict[tuple[str, str], dict[Path, str]] = defaultdict(dict)
    for subject in (f"sub-{label}" for label in subjects):
        for path in sorted((run.output_dir / subject).glob(f"**/dwi/sub-*_{_MATRIX}")):
            entities = parse_name(path.name)[0]
            found[entities["space"], entities["atlas"]][path] = subject
    return [_compare(run, record, {"space": s, "atlas": a}, files) for (s, a), files in sorted(found.items())]
