"""The workflow from tiles to the stitched store and the 50 µm channels."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

from bmcr_app.workflows.engine import Archived, Cost, Workflow, call
from bmcr_app.workflows.tracer.acquisition import TwoPhotonSeries
from bmcr_app.workflows.tracer.costs import GB_PER_PIXEL, section_cost, volume_cost
from bmcr_app.workflows.tracer.stitched_sections import AssembleChannels, StitchSections
from bmcr_app.workflows.tracer.tile_placement import AlignTiles, LayCanvas, LayOut, SurveyTiles, TileSample


def init_stitching_wf(series: TwoPhotonSeries) -> Workflow:
    """Survey, align and stitch the tiles of one series, and average its channels at 50 µm.

    The `outputnode` has the sealed `store`, its `canvas` and display `windows`; `channels` by role; `sums` and
    `digests` by section; the table `tiles`, and the same `places` by section. Of tiled sections it also tells the
    `shading`, whether tiles were `refined`, and the stage's `drift_pixels`.
    """
    flow, stack, plan, config = series.flow("stitching"), series.stack, series.stitching, series.run.config
    numbers, slots = list(series.slots), dict(series.slots)
    arrangement, positions, findings = None, None, dict.fromkeys(("shading", "refined", "drift_pixels"))
    if stack.tiled:
        survey = flow.add(
            SurveyTiles,
            "survey",
            Cost(5, 1),
            images=Archived() if plan.archived else TileSample.of(list(plan.raw.values()), config.shading.sample_tiles),
            shading=config.shading,
            stitching=replace(config.stitching, crop_um=0),
        )
        arrangement, findings = survey.arrangement, {name: getattr(survey, name) for name in findings}
        positions = flow.add_batches(
            AlignTiles,
            "align",
            Cost(section_cost(series.nominal, ns_per_pixel=5).seconds, 0.8),
            sections=list(plan.raw),
            images=dict(plan.raw),
            arrangement=survey.arrangement,
            refined=survey.refined,
            max_shift_um=config.stitching.max_shift_um,
        ).positions

    layout = flow.gather("layout", call(LayOut(stack, numbers, plan), arrangement, positions))
    described: dict[str, Any] = {
        "slots": slots,
        "roles": stack.roles,
        "scale": stack.scale,
        "names": series.names,
        "source": series.source,
    }
    canvas = flow.add(
        LayCanvas, "canvas", layout=layout, tile_shape=stack.tile_shape, plan=plan, stack=stack, **described
    )
    places = flow.gather("places", call(getattr, layout, "places"))

    pixels = math.prod(series.nominal.shape[1:]) * len(stack.roles)
    stitched = flow.add_batches(
        StitchSections,
        "stitch",
        replace(section_cost(series.nominal, ns_per_pixel=13 * len(stack.roles)), disk_gb=pixels * GB_PER_PIXEL),
        sections=numbers,
        images=plan.images(),
        places=places,
        slot=slots,
        shape=canvas.canvas.pick("shape")[1:],
        shading=findings["shading"],
        crop_um=config.stitching.crop_um,
        store=canvas.store,
        canvas=canvas.canvas,
    )
    assembled = flow.add(
        AssembleChannels,
        "assemble",
        volume_cost(series.nominal, ns_per_voxel=35 * len(stack.roles), copies=4, written=2 * len(stack.roles)),
        sums=stitched.sums,
        digests=stitched.digests,
        gaps=stitched.gaps,
        canvas=canvas.canvas,
        orientation=stack.orientation,
        settings={"shading": config.shading, "stitching": config.stitching},
        store=canvas.store,
        **described,
    )
    return flow.finish(
        store=assembled.store,
        canvas=canvas.canvas,
        windows=assembled.windows,
        channels=assembled.channels,
        sums=stitched.sums,
        digests=stitched.digests,
        tiles=canvas.tiles,
        places=places,
        **findings,
    )
