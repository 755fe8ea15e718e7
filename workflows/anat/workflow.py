"""The structural MRI branch: its checks and its workflow."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace

from bmcr_app.io.bids.annotations import find_annotations
from bmcr_app.io.bids.names import Names
from bmcr_app.io.bids.scans import MRI_CONTRASTS, Scan
from bmcr_app.io.images import nifti
from bmcr_app.spaces.install import check_brain_size
from bmcr_app.workflows.anat.acquisition import StructuralMri
from bmcr_app.workflows.anat.interfaces import CorrectScans, MaskBrain, ResampleScans, read_mean
from bmcr_app.workflows.anat.reportlet import ReportAnatomy
from bmcr_app.workflows.atlases import add_own_atlases
from bmcr_app.workflows.branch import Branch, Planning, unused_annotations
from bmcr_app.workflows.engine import Cost, Workflow
from bmcr_app.workflows.registration import add_registrations, registration_cost, registration_sentence
from bmcr_app.workflows.reporting import RegisteredImage

_USUAL_VOXELS = 4_000_000


def _check_scan(scan: Scan) -> None:
    for path in scan.sources:
        check_brain_size(nifti.read_grid(path), path)
    if scan.saturated:
        from bmcr_app.anatomy.mtr import check_pair

        check_pair(read_mean(scan.path), read_mean(scan.saturated), *scan.sources)


def plan_anat(planning: Planning) -> Iterator[StructuralMri]:
    """The structural scans of each session."""
    run, sessions = planning.run, defaultdict(list)
    for scan in sorted(planning.subject.scans, key=lambda scan: MRI_CONTRASTS.index(scan.contrast)):
        _check_scan(scan)
        sessions[scan.entities.get("ses")].append(scan)
    for scans in sessions.values():
        first = scans[0]
        entities = {key: value for key, value in first.entities.items() if key in ("sub", "ses")}
        spaces = planning.spaces_for(first.contrast, nifti.read_grid(first.path), first.path)
        annotations = find_annotations(run.bids_dir, entities, "anat", StructuralMri.own)
        annotations.check(set())
        notes = unused_annotations(annotations, spaces)
        yield StructuralMri(run, Names(run.output_dir, entities), annotations, spaces, notes, scans)


def init_anat_wf(mri: StructuralMri) -> Workflow:
    """Correct one session's structural scans, mask the brain, and resample them into each output space.

    The `outputnode` has `image` (the first scan), `images`, `mask`, `atlases` by name, `routes` and `resampled`
    (the first scan) by space, `reportlet` and `warnings`.
    """
    flow, names, scans, contrast = mri.flow("anat"), mri.names, list(mri.scans), mri.scans[0].contrast
    rigid = replace(mri.run.config.registration, transform="rigid")
    cost = registration_cost(mri, _USUAL_VOXELS, rigid)
    corrected = flow.add(CorrectScans, "preprocess", cost, scans=scans, settings=rigid, seed=mri.run.seed, names=names)
    routes = add_registrations(flow, mri, corrected.image, contrast, title="Registering the MRI")

    resampled = {}
    for space in mri.output_spaces:
        resampled[space.name] = flow.add(
            ResampleScans,
            f"carry-{space.name}",
            Cost(3, 1),
            title=f"Warping the MRI to {space.name}",
            scans=scans,
            images=corrected.images,
            route=routes[space.name],
            names=names,
        ).image

    with_mask = next((space for space in mri.spaces if space.template.mask_path()), None)
    masked = flow.add(
        MaskBrain,
        "mask",
        Cost(2, 1),
        image=corrected.image,
        template_mask=with_mask and with_mask.template.mask_path(),
        route=with_mask and routes[with_mask.name],
        names=names,
    )
    atlases = add_own_atlases(flow, mri, "anat", corrected.image, routes, "Warping the atlases to the MRI")

    report = flow.add(
        ReportAnatomy,
        "report",
        Cost(5, 1),
        scans=scans,
        images=corrected.images,
        mask=masked.mask,
        volume_mm3=masked.volume_mm3,
        annotations=list(mri.annotations.files.values()),
        registered=[RegisteredImage.of(s, resampled[s.name], contrast, routes[s.name]) for s in mri.output_spaces],
        registration_text=registration_sentence(mri, f"The {contrast} image") if mri.spaces else None,
    )
    return flow.finish(
        image=corrected.image,
        images=corrected.images,
        mask=masked.mask,
        atlases=atlases,
        routes=routes,
        resampled=resampled,
        reportlet=report.reportlet,
    )


BRANCH = Branch(
    prominence=50,
    kind=StructuralMri,
    plan=plan_anat,
    wire=lambda mri, earlier: init_anat_wf(mri),
    describe=lambda mri: f"MRI: {', '.join(path.name for scan in mri.scans for path in scan.sources)}",
)
