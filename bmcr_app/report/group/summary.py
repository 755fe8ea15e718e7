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
    facts["Templates"] = ", ".join(spaces) or "none"
    if needs:
        facts["Analyses that need more data"] = f"{len(needs)}, listed at the end of this page"
    return Part("Summary", facts)


def needs_parts(needs: Sequence[str]) -> list[Part]:
    return [Part("Analyses that need more data", paragraphs=needs)] if needs else []


def methods_part(settings: GroupSettings, seed: int, injections: Sequence[Injection], credit: Sequence[Credit]) -> Part:
    cortex = "ipsilateral" if settings.hemispheres == "ipsi" else "whole"
    outside = f", farther than {settings.exclusion_mm:g} mm from the injections" if settings.exclusion_mm else ""
    paragraphs = [
        f"Brains were compared with bmcr-app {__version__}, following Skibbe et al. (2023). Injections were mirrored "
        "into one hemisphere. Flatmap stacks, where available, were averaged over squares of about "
        f"{settings.bin_um:g} µm and compared over the {cortex} "
        f"cortex that was examined in both cases{outside}. Volumes were computed by integrating the Jacobian "
        "determinant of each warp. The p-values of correlations and similarities were obtained from "
        f"{settings.permutations:,} permutations (random seed {seed}). To allow for spatial autocorrelation, tests "
        "beyond distance regressed out a piecewise linear function of the distance between injections, refitted it in "
        "each permutation, and studentised the statistic with a standard error that allows for dependence between "
        "neighbours. The methods of any group comparison or tracer connectome are given with its results.",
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
