"""Every analysis in turn, and then the group's page."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

from bmcr_app.cortex.files.store import stored_flatmaps
from bmcr_app.io.files import write_text
from bmcr_app.report.page import Part, render_page
from bmcr_app.spaces.templates import main_atlas
from bmcr_app.workflows.comparison import pools
from bmcr_app.workflows.comparison.covariates import correlate
from bmcr_app.workflows.comparison.inventory import files_of
from bmcr_app.workflows.comparison.likeness import analyse
from bmcr_app.workflows.comparison.measures import measure_brains
from bmcr_app.workflows.comparison.outputs import Outputs
from bmcr_app.workflows.comparison.patterns import MirroredCortex
from bmcr_app.workflows.comparison.plan import ComparisonPlan, Scene
from bmcr_app.workflows.comparison.regional import gather_regions, write_matrix
from bmcr_app.workflows.comparison.sites import write_sites
from bmcr_app.workflows.connectome_group import connectome_agreement
from bmcr_app.workflows.group import GroupPlan
from bmcr_app.workflows.records import Record, stamps
from bmcr_app.workflows.reports import comparison as pages
from bmcr_app.workflows.reports.group import template_parts


def _scene_parts(outputs: Outputs, scene: Scene) -> Iterator[Part]:
    template, atlas = scene.template, main_atlas(scene.template)
    everything = list(gather_regions(scene, outputs.plan.settings.least_coverage, outputs.notes))
    main = [regional for regional in everything if regional.atlas == atlas]
    cortex = MirroredCortex(template) if not scene.tables_only and stored_flatmaps(template) else None
    if not scene.tables_only and (sites := write_sites(outputs, scene, main, cortex.flatmap if cortex else None)):
        yield pages.sites_part(outputs, template, sites, cortex)
    chosen = pools.find_pools(outputs, scene, main)
    files = [
        write_matrix(outputs, regional, measure, matrix, "matrix.tsv")
        for regional in everything
        for measure, matrix in regional.matrices.items()
    ]
    pooled = [link for regional in everything for link in pools.pool_matrices(outputs, regional, chosen)]
    if everything:
        inherited = any(atlas in other.template.atlases for other in outputs.plan.scenes if not other.tables_only)
        yield pages.matrices_part(outputs, everything, None if scene.tables_only and inherited else atlas, files)
    else:
        outputs.needs.append(f"Matrices and reciprocity need an atlas in {template.name}.")
    for one in () if scene.tables_only else chosen:
        pooled += pools.pool_images(outputs, template, cortex, one)
    if chosen:
        yield pages.pools_part(template, chosen, cortex, pooled)
    if not scene.tables_only:
        yield from pages.likeness_parts(outputs, template, main, analyse(outputs, scene, main, cortex))


def _parts(outputs: Outputs, say: Callable[[str], None]) -> Iterator[Part]:
    plan = outputs.plan
    if not plan.brains:
        return
    say(f"Measuring the brains of {len(plan.subjects)} subject(s)")
    measures = measure_brains(outputs)
    yield pages.quality_part(outputs, measures)
    for scene in (scene for scene in plan.scenes if scene.injections):
        say(f"Comparing {len({one.id for one in scene.injections})} injection(s) in {scene.template.name}")
        yield from _scene_parts(outputs, scene)
    if not any(scene.injections for scene in plan.scenes):
        outputs.needs.append("Matrices, similarity and reciprocity need injections that are registered to a template.")
    yield from pages.covariate_parts(correlate(outputs, measures), plan.settings.permutations)


def _inputs(plan: ComparisonPlan) -> Iterator[Path]:
    """Sizes and times stand for all that is read."""
    for subject in plan.subjects:
        yield from filter(Path.is_file, files_of(plan.run.output_dir, subject, "[!.]*/*"))
    for scene in plan.scenes:
        yield from sorted(scene.template.folder.iterdir())
        for one in (one for one in scene.injections if one.imported):
            yield from (one.table(scene.template.name, ""), one.stack(scene.template.name, "L"))


def compare(
    plan: ComparisonPlan, built: GroupPlan | None, notes: Sequence[str], say: Callable[[str], None]
) -> tuple[Path, list[str], list[str]]:
    """Write what is not current. Returns the page, its warnings, and what needs more data."""
    run, page = plan.run, plan.run.output_dir / "group.html"
    record, notes = Record(plan.folder / ".records" / "comparison.json", run.code), [*notes, *plan.notes]
    members = [(s.template.name, [(i.id, i.centres, i.stated_area) for i in s.injections]) for s in plan.scenes]
    settings = {**vars(plan.settings), "mbca": None}, run.config.connectome, run.seed
    template = built and (built.record.digest, stamps(sorted(built.template.folder.iterdir())))
    if not record.is_current(stamps(_inputs(plan)), members, plan.warnings, plan.covariates, settings, template, notes):
        outputs = Outputs(plan, record, notes)
        parts = [*_parts(outputs, say), *connectome_agreement(run, plan.subjects, record)]
        parts += template_parts(built) if built else ()
        parts = [pages.summary_part(outputs), *parts, pages.methods_part(plan)]
        warnings = list(dict.fromkeys(outputs.notes))
        write_text(page, render_page("Group", parts, warnings=warnings))
        record.keep(page)
        record.save(Warnings=warnings, Needs=outputs.needs)
    return page, record.facts["Warnings"], record.facts["Needs"]
