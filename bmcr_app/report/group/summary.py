"""The group's page as a whole: a summary, every analysis's parts, and the methods text."""

from __future__ import annotations

from collections.abc import Sequence

from bmcr_app import __version__
from bmcr_app.core.injections import KINDS, Injection
from bmcr_app.report.credit import Credit
from bmcr_app.report.page import Part
from bmcr_app.report.references import BMCR, MAJKA
from bmcr_app.statistics.settings import GroupSettings


def summary_part(subjects: int, injections: Sequence[Injection], spaces: Sequence[str], needs: Sequence[str]) -> Part:
    facts = {"Subjects": str(subjects)}
    for kind in KINDS:
        is_imported = {one.id: one.imported for one in injections if one.kind == kind}
        if imported := sum(is_imported.values()):
            text = f"{len(is_imported)}, {imported} of them from the Connectivity Atlas"
        else:
            text = str(len(is_imported))
        if is_imported:
            facts[f"Injections with {kind} data"] = text
    if maps := {one.id for one in injections if one.origin}:
        facts["Imported maps"] = f"{len(maps)} of the anterograde injections"
    facts["Spaces"] = ", ".join(spaces) or "none"
    table = [["What needs more data"], *([text] for text in needs)] if needs else []
    return Part("Summary", facts, table=table)


def methods_part(settings: GroupSettings, seed: int, injections: Sequence[Injection], credit: Sequence[Credit]) -> Part:
    cortex = "ipsilateral" if settings.hemispheres == "ipsi" else "whole"
    outside = f", farther than {settings.exclusion_mm:g} mm from the injections" if settings.exclusion_mm else ""
    paragraphs = [
        f"Brains were compared with bmcr-app {__version__}, following Skibbe et al. (2023). Injections were mirrored "
        "to one hemisphere. Flatmap stacks, where there were any, were averaged over squares of about "
        f"{settings.bin_um:g} µm and compared over the {cortex} "
        f"cortex that both cases examined{outside}. Volumes are integrals of the Jacobian of each warp. The p-values "
        f"of correlations and similarities come from {settings.permutations:,} permutations (seed {seed}); the methods "
        "of any contrast or connectome of areas stand with its results. Tests beyond distance took off a "
        "piecewise linear curve over the distance between injections, fitted it again in each permutation, and were "
        "studentised with a standard error that allows for dependence between neighbours.",
        *(one.text for one in credit),
    ]
    references = {BMCR, *(text for one in credit for text in one.references)}
    if any(one.imported for one in injections):
        paragraphs.append("Imported injections are from the Marmoset Brain Connectivity Atlas (CC BY-SA 4.0).")
        references.add(MAJKA)
    if any(one.origin for one in injections):
        paragraphs.append("Imported maps were segmented and registered elsewhere, and were measured in their template.")
        references |= {text for one in injections for text in one.citations}
    return Part("Methods", paragraphs=[*paragraphs, *sorted(references)])
