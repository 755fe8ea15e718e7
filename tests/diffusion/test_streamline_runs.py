"""An injection's streamlines, from a planted tractogram of a template and planted tracer, through their workflow."""

import shutil
from types import SimpleNamespace

import numpy as np
import pytest

from bmcr_app.core.geometry import Grid
from bmcr_app.core.streamlines import Streamlines
from bmcr_app.core.volume import Volume
from bmcr_app.io.bids.annotations import Annotations
from bmcr_app.io.bids.names import Names
from bmcr_app.io.images import nifti
from bmcr_app.io.streamlines import write_streamlines
from bmcr_app.spaces.install import TemplateContents, install
from bmcr_app.spaces.itk import write_transform
from bmcr_app.spaces.templates import Atlas, Template
from bmcr_app.spaces.transforms import Linear, Transform
from bmcr_app.workflows.acquisition import Space
from bmcr_app.workflows.config import load_config
from bmcr_app.workflows.dwi.planning import InjectionStreamlines, TemplateTractogram
from bmcr_app.workflows.dwi.streamlines_workflow import init_streamlines_wf
from bmcr_app.workflows.registration import Route
from bmcr_app.workflows.reporting import Reportlet
from bmcr_app.workflows.run import Run
from support.app import rows_of, stamps_of
from support.dwi import config
from support.steps import run_in_order
from support.versions import check_versions

SHIFT = np.array([10.0, 0, 0])
"""From the template to the subject."""
GRID = Grid((24, 24, 8), np.array([[0.25, 0, 0, -2.875], [0, 0.25, 0, -2.875], [0, 0, 0.25, -0.875], [0, 0, 0, 1]]))
X, Y, Z = np.moveaxis(GRID.points(), -1, 0)
CENTRE = np.array([-2.0, -2, 0])


def shifted(shift):
    matrix = np.eye(4)
    matrix[:3, 3] = shift
    return matrix


def write_site(top, centre):
    site = np.linalg.norm(GRID.points() - centre, axis=-1) < 0.5
    nifti.write_volume(top / "space-2PE_mask.nii.gz", Volume(site, shifted(SHIFT) @ GRID.affine))
    nifti.write_volume(top / "site_in_T.nii.gz", Volume(site, GRID.affine))


def write_bundles(top, forward):
    """`forward` streamlines run from the site to the front, on the left. Five on the right never touch it."""
    left, right = (np.linspace([x, -2.1, 0.1], [x, 2.4, 0.1], 46) for x in (-2.1, 2.1))
    write_streamlines(top / "all.tck", [Streamlines.of([left] * forward + [right] * 5)])


def write_tracer_shares(top, front_left):
    rows = [(1, "L", 1 - front_left), (2, "L", front_left), (1, "R", 0), (2, "R", 0)]
    (top / "tracer.tsv").write_text("index\themisphere\tshare\n" + "".join("{}\t{}\t{}\n".format(*row) for row in rows))


def workflow(top, **tractography):
    template, names = Template("T", top / "tpl-T"), Names(top / "out", {"sub": "01", "sample": "brain"})
    space = Space(template, template)
    options = Run(top / "bids", top / "out", top / "work", load_config(config(top, tractography=tractography)[1]))
    series = SimpleNamespace(names=names, label="tracer", has_tracer=True, outputs_in=lambda outputs: outputs)
    source = TemplateTractogram("T", top / "all.tck", top / "tracked.nii.gz")
    traced = SimpleNamespace(
        site=top / "space-2PE_mask.nii.gz",
        background=top / "space-2PE_mask.nii.gz",
        routes={"T": Route.to(space, [(top / "there.h5", top / "back.h5")], None)},
        space_maps={"T": {name: top / f"{name}.nii.gz" for name in ("background", "density", "coverage")}},
        space_sites={"T": top / "site_in_T.nii.gz"},
        space_centres={"T": CENTRE},
        region_tables={"T": {"A": top / "tracer.tsv"}},
    )
    injection = InjectionStreamlines(options, names, Annotations(), [space], [], series, series, source)
    return init_streamlines_wf(injection, {"tracer": traced})


def run(top, **tractography):
    results = run_in_order(workflow(top, **tractography), skipped=Reportlet)
    return [text for found in results.values() for text in found.get("warnings", ())]


def regions(top):
    rows = rows_of(top / "out/sub-01/micr/sub-01_sample-brain_space-T_atlas-A_desc-streamline_connectivity.tsv")
    return {f"{row['name']}_{row['hemisphere']}": row["streamlines"] for row in rows}


def scores(top, level):
    rows = rows_of(top / "out/sub-01/dwi/sub-01_space-T_desc-tracer_scores.tsv")
    return next(row for row in rows if (row["level"], row["distance"]) == (level, "all"))


@pytest.fixture(scope="module")
def done(tmp_path_factory):
    top, everywhere = tmp_path_factory.mktemp("streamlines"), Volume(np.ones(GRID.shape, "f4"), GRID.affine)
    atlas = Atlas(Volume(1 + (Y > 0).astype("u1"), GRID.affine), {1: "back", 2: "front"})
    image = everywhere.with_data((4 + Y).astype("f4"))
    install(top, "T", TemplateContents({"T2w": image}, atlases={"A": atlas}, description={"Midline": 0.0}))
    write_transform(top / "there.h5", Transform((Linear(shifted(SHIFT)),)))
    write_transform(top / "back.h5", Transform((Linear(shifted(-SHIFT)),)))
    for name in ("tracked", "coverage", "background"):
        nifti.write_volume(top / f"{name}.nii.gz", everywhere)
    along_the_bundle = (np.hypot(X + 2.125, Z - 0.125) < 0.1) & (np.abs(Y) < 2.3)
    nifti.write_volume(top / "density.nii.gz", everywhere.with_data(0.1 * along_the_bundle.astype("f4")))
    write_site(top, CENTRE)
    write_bundles(top, forward=10)
    write_tracer_shares(top, front_left=0.6)
    run(top)
    return top


@pytest.fixture
def top(done, tmp_path):
    return shutil.copytree(done, tmp_path / "copy")


def test_the_bundle_that_touches_the_site_is_counted_on_its_side_and_agrees_with_its_tracer(done):
    assert regions(done) == {"back_L": "10", "front_L": "10", "back_R": "0", "front_R": "0"}
    assert float(scores(done, "voxel")["roc_auc"]) > 0.99 and scores(done, "voxel")["false_negatives"] == "0"
    assert (scores(done, "A")["with_tracer"], scores(done, "A")["false_positives"]) == ("2", "0")


def test_a_threshold_of_the_comparison_redoes_the_comparison_alone(top):
    before = stamps_of(top / "out/sub-01/dwi")
    run(top, tracer_threshold=0.5)
    assert scores(top, "voxel")["with_tracer"] == "0"
    after = stamps_of(top / "out/sub-01/dwi")
    assert all(("desc-tracer" in path.name) == (stamp != before[path]) for path, stamp in after.items())


def test_another_tractogram_is_selected_from(top):
    write_bundles(top, forward=7)
    run(top)
    assert regions(top)["front_L"] == "7"


def test_a_smaller_tracked_mask_leaves_its_outside_unknown(top):
    compared = int(scores(top, "voxel")["count"])
    nifti.write_volume(top / "tracked.nii.gz", Volume(X < 0, GRID.affine))
    run(top)
    assert regions(top) == {"back_L": "10", "front_L": "10", "back_R": "n/a", "front_R": "n/a"}
    assert int(scores(top, "voxel")["count"]) == compared - (X > 0).sum()


def test_the_comparison_follows_the_tracer(top):
    write_tracer_shares(top, front_left=0)
    run(top)
    assert (scores(top, "A")["with_tracer"], scores(top, "A")["false_positives"]) == ("1", "1")


def test_a_site_that_no_streamline_touches_any_more_keeps_no_map_or_score(top):
    write_site(top, (0, 0, 0))
    assert "There are no streamline maps: none touches the site." in run(top)
    left = {path.name for path in top.glob("out/sub-01/[dm]*/*") if path.suffix != ".json"}
    assert left == {"sub-01_space-2PE_desc-injection_tractogram.tck"}


def test_results_change_only_with_a_version(done):
    check_versions("streamlines", workflow(done))
