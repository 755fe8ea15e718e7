"""Writing below OUT/group, and what each analysis has to tell."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from bmcr_app.core.geometry import Array
from bmcr_app.core.volume import Volume
from bmcr_app.io.bids.names import join_entities
from bmcr_app.report.paper import save_figure
from bmcr_app.workflows.comparison.plan import ComparisonPlan
from bmcr_app.workflows.records import Record

Row = dict[str, Any]


@dataclass
class Outputs:
    """`notes` are warnings. `needs` says which analyses were left out for want of data, which is no fault."""

    plan: ComparisonPlan
    record: Record
    notes: list[str] = field(default_factory=list)
    needs: list[str] = field(default_factory=list)

    def require(self, count: int, things: str, analyses: Mapping[str, int]) -> None:
        """Notes those `analyses` that need more `things` than there are."""
        if unmet := [f"{name} needs {least}" for name, least in analyses.items() if count < least]:
            self.needs.append(f"{things}: {count}. {', '.join(unmet).capitalize()}.")

    def path(self, ending: str, **entities: str | None) -> Path:
        return self.plan.folder / "_".join(filter(None, [join_entities(entities), ending]))

    def link(self, path: Path) -> str:
        return path.relative_to(self.plan.run.output_dir).as_posix()

    def _about(self, text: str, sources: Iterable[Path], **more: Any) -> Row:
        run = self.plan.run
        settings = {**asdict(self.plan.settings), "mbca": self.plan.settings.mbca and run.uri(self.plan.settings.mbca)}
        uris = list(dict.fromkeys(map(run.uri, sources)))
        return {"Description": text, "Sources": uris, "Parameters": {"group": settings}, "RandomSeed": run.seed, **more}

    def table(
        self, path: Path, rows: Sequence[Row], columns: Mapping[str, str], text: str, sources: Iterable[Path]
    ) -> str:
        """Write the `columns`, each given with its meaning. Like the other writers, returns the link to the file."""
        about = self._about(text, sources, **{name: {"Description": meaning} for name, meaning in columns.items()})
        self.record.write_table(path, list(columns), ([row.get(name) for name in columns] for row in rows), about)
        return self.link(path)

    def matrix(
        self,
        path: Path,
        header: Sequence[str],
        rows: Sequence[str],
        values: Array,
        text: str,
        sources: Iterable[Path],
        **more: Any,
    ) -> str:
        lines = ([name, *own] for name, own in zip(rows, values.tolist(), strict=True))
        self.record.write_table(path, header, lines, self._about(text, sources, **more))
        return self.link(path)

    def volume(self, path: Path, volume: Volume, text: str, sources: Iterable[Path], **more: Any) -> str:
        self.record.write_volume(path, volume, self._about(text, sources, **more))
        return self.link(path)

    def figure(self, table: Path, figure: Figure) -> str:
        """An SVG beside its table, whose sidecar it shares."""
        save_figure(figure, path := table.with_suffix(".svg"))
        self.record.keep(path)
        return self.link(path)
