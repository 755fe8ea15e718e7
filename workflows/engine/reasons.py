"""Tell the user what will be done, and why."""

from __future__ import annotations

from bmcr_app.io.tiles.series import number_ranges
from bmcr_app.workflows.engine.records import NEVER_DONE
from bmcr_app.workflows.engine.walk import Agenda


def explain(agenda: Agenda) -> list[str]:
    """A line for each step that is outdated in itself, and one for the steps that follow from those."""
    if agenda.is_new:
        return ["Nothing has been done yet."]
    sections: dict[tuple[str, str], list[int]] = {}
    for task in agenda.pending:
        if task.status and task.status.reason:
            sections.setdefault((task.title or "Tidying up", task.status.reason), []).extend(task.status.sections)
    lines = []
    for (title, reason), numbers in sections.items():
        what = f"{title} (section {number_ranges(sorted(numbers))})" if numbers else title
        lines.append(f"To do: {what}." if reason == NEVER_DONE else f"To redo: {what}, because {reason}.")
    if later := dict.fromkeys(task.title for task in agenda.pending if task.title and not task.status):
        lines.append(f"Then, as far as their inputs change: {'; '.join(later)}.")
    return lines
