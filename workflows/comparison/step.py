"""What the steps that write below OUT/group share: their names and their sidecars."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from bmcr_app.core.geometry import Array
from bmcr_app.core.volume import Volume
from bmcr_app.core.wording import listed
from bmcr_app.io.bids.names import join_entities
from bmcr_app.io.files import natural_key
from bmcr_app.io.tables.matrices import column_keys
from bmcr_app.report.paper import save_figure
from bmcr_app.statistics.settings import GroupSettings
from bmcr_app.workflows.engine import Inputs, Record, Value, Workspace, traits

Sources = Iterable[Path | str]
"""Files, or their BIDS URIs."""


class ComparisonInputs(Inputs):
    """Every sidecar states all of these, whether or not its step computes with them."""

    settings = Value(GroupSettings, desc="without `mbca`, a folder of which the step reads only some files")
    mbca = Value(str | None, desc="the URI of that folder")
    seed = traits.Int(mandatory=True)


def unlike_intensities(labels: Iterable[str], normalisation: str) -> list[str]:
    """A warning, if there are any such labels."""
    names = sorted(set(labels), key=natural_key)
    text = (
        f"The intensities of {listed(names)} are left out, because they were not normalised as the others' were "
        f"({normalisation}). To compare them all, run the participant level with one setting of normalise under "
        "[intensity]."
    )
    return [text] if names else []


@dataclass(frozen=True)
class GroupWriter:
    """Writes through a step's record. Each writer returns the link from the page to its file."""

    workspace: Workspace
    record: Record
    inputs: Any

    def path(self, ending: str, **entities: str | None) -> Path:
        return self.workspace.output_dir / "group" / "_".join(filter(None, [join_entities(entities), ending]))

    def link(self, path: Path) -> str:
        return path.relative_to(self.workspace.output_dir).as_posix()

    def about(self, text: str, sources: Sources, **more: Any) -> dict[str, Any]:
        uris = (self.workspace.uri(source) if isinstance(source, Path) else source for source in sources)
        return {
            "Description": text,
            "Sources": list(dict.fromkeys(uris)),
            "Parameters": {"group": {**asdict(self.inputs.settings), "mbca": self.inputs.mbca}},
            "RandomSeed": self.inputs.seed,
            **more,
        }

    def table(
        self,
        path: Path,
        rows: Iterable[Mapping[str, Any]],
        columns: Mapping[str, str],
        text: str,
        sources: Sources,
        **more: Any,
    ) -> str:
        """Write the `columns`, each given with its meaning."""
        cells = ([row.get(name) for name in columns] for row in rows)
        self.record.write_table(path, list(columns), cells, self.about(text, sources, **column_keys(columns), **more))
        return self.link(path)

    def matrix(
        self,
        path: Path,
        headings: Sequence[str],
        rows: Sequence[str],
        values: Array,
        text: str,
        sources: Sources,
        *,
        first: str = "injection",
        **more: Any,
    ) -> str:
        lines = ([name, *row] for name, row in zip(rows, values.tolist(), strict=True))
        self.record.write_table(path, [first, *headings], lines, self.about(text, sources, **more))
        return self.link(path)

    def volume(self, path: Path, volume: Volume, text: str, sources: Sources, **more: Any) -> str:
        self.record.write_volume(path, volume, self.about(text, sources, **more))
        return self.link(path)

    def figure(self, table: Path, figure: Figure) -> str:
        """An SVG beside its table, whose sidecar it shares."""
        path = table.with_suffix(".svg")
        save_figure(figure, path)
        self.record.keep(path)
        return self.link(path)
