"""The Brain/MINDS Marmoset Connectivity Resource: its template, linked to MBMv3, and its injections."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

from bmcr_app.core.errors import UsageError
from bmcr_app.core.feedback import QUIET, Feedback
from bmcr_app.core.wording import listed
from bmcr_app.importers.brainminds.injections import Case, CaseFiles, choose_cases, read_case
from bmcr_app.importers.brainminds.release import SPACE, Release
from bmcr_app.importers.brainminds.template import WARPS, AverageFiles, install_template, published_links
from bmcr_app.importers.maps import check_room, write_map
from bmcr_app.importers.options import ImportTarget
from bmcr_app.io.bids import imported_maps
from bmcr_app.io.bids.names import Names
from bmcr_app.io.bids.raw import check_target
from bmcr_app.io.files import read_json, write_text
from bmcr_app.spaces.fetch import MBM
from bmcr_app.spaces.link_fit import LinkJudge
from bmcr_app.spaces.placement import BrainOfTemplate
from bmcr_app.spaces.routes import are_linked, write_link
from bmcr_app.spaces.templates import Template, TemplateLibrary

_DOWNLOADS = f".download-{SPACE}"


def _register(bmcr: Template, mbm: Template, because: str, feedback: Feedback) -> None:
    from bmcr_app.registration.settings import RegistrationSettings
    from bmcr_app.workflows.template.linking import link_templates  # loads PyTorch

    feedback.warn(f"{because} {SPACE} is registered to {MBM} anew, so its link is not the published one.")
    quality = link_templates(bmcr, mbm, RegistrationSettings(), only=bmcr)
    feedback.warn_all(quality["Warnings"])
    overlap = (
        f" The cortex masks overlap with a Dice of {quality['CortexDice']:.2f}." if "CortexDice" in quality else ""
    )
    feedback.say(f"Linked {SPACE} and {MBM}.{overlap}")


def _link(bmcr: Template, mbm: Template, release: Release, feedback: Feedback) -> None:
    """Both warps are kept in BMCR's folder, so MBMv3's may be read-only."""
    if not all(map(release.has, WARPS)):
        _register(bmcr, mbm, f"{release.source} lacks the published warps.", feedback)
        return
    judge = LinkJudge(bmcr, mbm)
    tried = [(judge(pair), pair, shift) for pair, shift in published_links(release)]
    fit, pair, shift = max(tried, key=lambda one: one[0].dice)
    if not fit.fits:
        _register(bmcr, mbm, f"The published warps do not fit this copy of {MBM}: {fit.misfit}.", feedback)
        return
    about = {"Sources": list(WARPS), "Adopted": True, "OriginShift": shift, "Quality": fit.to_json()}
    write_link(bmcr, mbm, pair, about, only=bmcr)
    feedback.warn_all(fit.doubts)
    feedback.say(
        f"Linked to {MBM} by the published warps. The {fit.masks} masks overlap with a Dice of {fit.dice:.2f}."
    )


def fetch_bmcr(
    root: Path,
    source: str | None = None,
    *,
    resolution_um: int = 100,
    diffusion: bool = False,
    feedback: Feedback = QUIET,
) -> Template:
    """Install the release's template in a TemplateFlow folder, and link it to MBMv3 if that is installed.

    Parameters
    ----------
    root
        The folder that holds the `tpl-NAME` folders.
    source
        A copy of the release on disk, or a mirror's address. By default, the published address.
    resolution_um
        100 or 50.
    diffusion
        Also the tensor maps, and the tractogram of 14 GB.
    feedback
        Receives progress and warnings.
    """
    release = Release(source, root / _DOWNLOADS, feedback)
    mbm = TemplateLibrary.of(root if root.is_dir() else None).templates().get(MBM)
    files = AverageFiles.of(release, resolution_um, diffusion=diffusion)
    to_link = mbm and not are_linked(Template(SPACE, root / f"tpl-{SPACE}"), mbm)
    release.announce(f"the template {SPACE}", [*files.names, *(filter(release.has, WARPS) if to_link else ())])
    template, notes = install_template(root, release, files, resolution_um, release.show_licence())
    feedback.warn_all(notes)
    if mbm is None:
        feedback.warn(f"{MBM} is not installed, so {SPACE} is not linked to it. Fetch {MBM}, and then {SPACE} again.")
    elif not are_linked(template, mbm):
        _link(template, mbm, release, feedback)
    release.discard()
    return template


def _is_imported(names: Names, files: CaseFiles) -> bool:
    """Whether an earlier call has brought these very files."""
    description = check_room(names, overwrite=True) / imported_maps.DESCRIPTION
    sources = read_json(description).get("Sources", ()) if description.is_file() else ()
    return [name.partition("/")[2] for name in sources] == files.names


def _offered(release: Release, cases: list[Case], resolution_um: int, feedback: Feedback) -> list[Case]:
    """A mirror may hold only some. If it has none of these, the first missing file is named later."""
    present = [case for case in cases if release.has(case.stack("tracer_positive_voxels", resolution_um))]
    if present and (absent := [case.name for case in cases if case not in present]):
        feedback.warn(f"NOT imported, because {release.source} lacks them at {resolution_um} µm: {listed(absent)}.")
    return present or cases


def import_brainminds(
    bids: Path,
    injections: Sequence[str] = (),
    *,
    source: str | None = None,
    resolution_um: int = 100,
    streamlines: bool = True,
    overwrite: bool = False,
    dry_run: bool = False,
    templates_dir: Path | None = None,
    feedback: Feedback = QUIET,
) -> None:
    """Add the release's anterograde injections to a raw dataset, each as a subject with an imported map.

    Parameters
    ----------
    bids
        Your own study, or a folder that becomes a dataset.
    injections
        Ids, such as `R01_0029`, or injected areas, such as `A8aV`. By default, all.
    source, resolution_um
        As for `fetch_bmcr`.
    streamlines
        Also import the streamlines that touch each site.
    overwrite
        Replace earlier imports of the same injections.
    dry_run
        Only list the injections and state their size.
    templates_dir
        A folder of templates, used before `$TEMPLATEFLOW_HOME`.
    feedback
        Receives progress and warnings.
    """
    release = Release(source, bids / _DOWNLOADS, feedback)
    check_target(bids, [] if release.is_remote else [Path(release.source)])
    template = TemplateLibrary.of(templates_dir, bids).templates().get(SPACE)
    if template is None and not dry_run:
        raise UsageError(f"The injections lie in the template {SPACE}. Run `bmcr template fetch {SPACE}` first.")
    pending = []
    for case in _offered(release, choose_cases(release, injections), resolution_um, feedback):
        names = ImportTarget(bids, case.subject, sample="brain").names()
        files = CaseFiles.of(release, case, resolution_um, streamlines=streamlines)
        if not overwrite and _is_imported(names, files):
            feedback.say(f"{case.name} is already imported, as {names.subject}.")
            continue
        check_room(names, overwrite=overwrite)
        pending.append((case, names, files))
    if not pending:
        return
    wanted = [name for *_, files in pending for name in files.names]
    release.announce(f"{len(pending)} injection(s) at {resolution_um} µm", wanted)
    if template is None or dry_run:
        feedback.say("\n".join(f"  {case.name}  as {names.subject}" for case, names, _ in pending))
        return
    if licence := release.show_licence():
        write_text(bids / "sourcedata" / f"LICENSE-{SPACE}.txt", licence)
    brain = BrainOfTemplate(template)
    for case, names, files in pending:
        contents = read_case(release, case, files, template, brain)
        write_map(names, contents)
        release.discard(files.names)
        feedback.warn_all(f"{case.name}: {text}" for text in contents.description["Warnings"])
        scale = contents.description["Scale"]
        divided = f" Its tracer was divided by {scale:.4g}, the value in its site." if scale != 1 else ""
        feedback.say(f"Imported {case.name} as {names.subject}.{divided}")
    release.discard()
