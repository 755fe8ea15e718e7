"""The parts of the group's page that show its template."""

from __future__ import annotations

from collections.abc import Iterator

from bmcr_app.io.images import nifti
from bmcr_app.report import charts, volumes
from bmcr_app.report.page import Part, Picture
from bmcr_app.report.registration import outlines_of, quality_facts
from bmcr_app.spaces.resample import resample
from bmcr_app.spaces.routes import follow, route_files
from bmcr_app.workflows.group import GroupPlan
from bmcr_app.workflows.reports.diffusion import hardi_parts


def template_parts(plan: GroupPlan) -> Iterator[Part]:
    template, facts = plan.template, plan.record.facts
    for contrast, rounds in facts["Rounds"].items():
        image = nifti.read_volume(template.images[contrast])
        changes = {
            "Change of shape (µm)": [1000 * one["ShapeChangeMm"] for one in rounds],
            "Change of brightness (%)": [100 * one["IntensityChange"] for one in rounds],
        }
        pictures = [
            Picture.of(
                volumes.overview_figure(image), "The average. It should be as sharp as one brain, and smoother."
            ),
            Picture.of(charts.convergence_figure(changes), "Both should fall towards 0.", photo=False),
        ]
        members = template.description["BuiltFrom"][contrast]
        about = {
            "Brains, each with its mirror image": str(len(members)),
            "Voxels": f"{image.grid.spacing[0] * 1000:g} µm",
        }
        yield Part(f"{template.name}: {contrast}", about, pictures, paragraphs=[", ".join(members)])
    for space in plan.spaces:
        contrast = next(iter(template.images))
        fixed, pair = nifti.read_volume(space.closest_image(contrast)), follow(route_files([template, space]))
        moved = resample(nifti.read_volume(template.reference), fixed.grid, pair.moving_to_fixed)
        figure = volumes.registration_figure(moved, fixed, outlines_of(space, fixed), (template.name, space.name))
        picture = Picture.of(
            figure, f"{template.name} inherits the masks and atlases of {space.name} through this link."
        )
        yield Part(
            f"Link to {space.name}", quality_facts(facts["Quality"][f"{template.name} to {space.name}"]), [picture]
        )
    yield from hardi_parts(plan.hardi)


def group_warnings(plan: GroupPlan) -> list[str]:
    return [*plan.notes, *plan.record.facts["Warnings"], *(plan.hardi.warnings if plan.hardi else ())]
