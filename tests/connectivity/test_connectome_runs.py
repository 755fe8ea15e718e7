"""The connectome branch, on a planted tractogram of a brain that lies far from its template."""

import shutil
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

from bmcr_app.core.streamlines import Streamlines
from bmcr_app.core.volume import Volume
from bmcr_app.io.bids.outputs import Output
from bmcr_app.io.bids.reviews import review_path
from bmcr_app.io.images import nifti
from bmcr_app.io.streamlines import write_streamlines
from bmcr_app.io.tables.matrices import read_matrix
from bmcr_app.report.connectome import connectome_part
from bmcr_app.simulate import bold
from bmcr_app.simulate.diffusion import protocol
from bmcr_app.simulate.phantom import make_phantom
from bmcr_app.spaces.itk import write_transform
from bmcr_app.spaces.transforms import Linear, Transform
from bmcr_app.workflows.atlases import add_own_atlases
from bmcr_app.workflows.dwi.workflow import init_connectome_wf
from bmcr_app.workflows.registration import Route
from bmcr_app.workflows.reporting import Reportlet
from support.app import bmcr_app, rows_of, stamps_of, voxels
from support.bold import install_phantom
from support.dwi import config, write_scan
from support.group import connectome_parts
from support.steps import Done, plan_of, run_in_order, run_plan
from support.versions import check_versions

PHANTOM = make_phantom()
IDS = {name: index for index, name in PHANTOM.names.items()}
SHIFT = np.array([20.0, -5, 3])
BUNDLES = {("Motor_L", "Auditory_R"): 300, ("Motor_L", "Thalamus_L"): 100, ("Motor_R", "Thalamus_R"): 50}


def moved(shift):
    matrix = np.eye(4)
    matrix[:3, 3] = shift
    return matrix


def places_in(node, count, rng):
    name, side = node.split("_")
    area = bold.areas_of(PHANTOM, [IDS[name]], side)
    return area.grid.to_world(rng.choice(np.argwhere(area.data), count)) + SHIFT


def planted(dwi):
    """The files that the diffusion MRI's workflow would give."""
    names, (space,) = dwi.names, dwi.spaces
    return SimpleNamespace(
        mask=Output.DWI_MASK.path(names, space="dwi"),
        tractogram=Output.TRACTOGRAM.path(names, space="dwi", desc="probabilistic"),
        routes={"P": Route.to(space, [(names.xfm("dwi", "P"), names.xfm("P", "dwi"))], None)},
    )


def build(top, *settings, gradients_look_wrong=False, reportlets=False):
    """Runs only the connectome's workflow, on the planted files."""
    plan = plan_of(top / "bids", top / "out", *settings, templates=top / "tf")
    dwi, connectomes = plan.acquisitions
    outputs = SimpleNamespace(**vars(planted(dwi)), gradients_look_wrong=gradients_look_wrong)
    return Done(plan, run_in_order(init_connectome_wf(connectomes, outputs), skipped=() if reportlets else Reportlet))


@pytest.fixture(scope="module")
def built(tmp_path_factory):
    top, rng, gradients = tmp_path_factory.mktemp("connectome"), np.random.default_rng(0), protocol((2500,), 8, 1)
    install_phantom(top / "tf", PHANTOM)
    mask = Volume(PHANTOM.brain.data[::-1], moved(SHIFT) @ np.diag([-1, 1, 1, 1]) @ PHANTOM.brain.affine)
    series = np.repeat(mask.data[..., None], len(gradients), axis=3)
    write_scan(top / "bids", "sub-01", series, mask.affine, gradients.bvals, gradients.directions)
    dwi = plan_of(top / "bids", top / "out", templates=top / "tf").acquisitions[0]
    nifti.write_volume(planted(dwi).mask, mask)
    for spaces, shift in ((("dwi", "P"), SHIFT), (("P", "dwi"), -SHIFT)):
        write_transform(dwi.names.xfm(*spaces), Transform((Linear(moved(shift)),)))
    ends = (np.stack([places_in(node, count, rng) for node in pair], axis=1) for pair, count in BUNDLES.items())
    write_streamlines(planted(dwi).tractogram, map(Streamlines.of, ends))
    return build(top, reportlets=True)


def output(built, ending):
    return built.plan.run.output_dir / f"sub-01/dwi/sub-01_space-P_atlas-Areas_{ending}"


def test_planted_bundles_join_their_regions_on_their_sides(built):
    labels, counts = read_matrix(output(built, "stat-count_relmat.tsv"))
    found = {frozenset(labels[n] for n in pair): counts[tuple(pair)] for pair in np.argwhere(counts)}
    assert found == {frozenset(pair): count for pair, count in BUNDLES.items()}
    probabilities = read_matrix(output(built, "stat-probability_relmat.tsv"))[1]
    assert probabilities[labels.index("Motor_L"), labels.index("Auditory_R")] == (0.75 + 1) / 2
    nodes = {row["node"]: row for row in rows_of(output(built, "nodes.tsv"))}
    assert [nodes[name]["degree"] for name in ("Motor_L", "Motor_R", "Auditory_L")] == ["2", "1", "0"]
    (whole,) = rows_of(output(built, "graph.tsv"))
    assert (whole["regions"], whole["streamlines"], whole["joining"]) == ("32", "450", "450")
    dwi = built.acquisitions[0]
    flow = dwi.flow("dwi")
    add_own_atlases(flow, dwi, "dwi", planted(dwi).mask, planted(dwi).routes, "Atlases")
    run_in_order(flow.finish())
    own = voxels(built.plan.run.output_dir / "sub-01/dwi/sub-01_space-dwi_atlas-Areas_dseg.nii.gz")
    assert (own == PHANTOM.areas.data[::-1]).all()


def group_part(built):
    (part,) = connectome_parts(built.plan.run.output_dir, ["01"])
    return part


def test_the_page_and_the_group_level_read_what_was_written(built):
    part = connectome_part("P", built.results("P").connectomes, "Areas")
    assert len(part.pictures) == 2 and [cell.text for cell in part.table[1][1:3]] == ["32", "450"]
    assert "Connectomes in P" in built.results("connectome-report").reportlet.read_text()
    assert "fewer than 100 streamlines" in built.results("P").warnings[0]
    assert [row[0].text for row in group_part(built).table[1:]] == ["sub-01", "mean"]


def test_a_rerun_keeps_the_connectome_until_its_settings_change_or_tracking_is_off(built, tmp_path):
    top = shutil.copytree(built.plan.run.output_dir.parent, tmp_path / "copy")
    before = stamps_of(top / "out/sub-01/dwi")
    built = build(top)
    assert stamps_of(top / "out/sub-01/dwi") == before
    build(top, config(top, connectome={"sparsity": 0.002})[1])
    assert sum(int(row["degree"]) for row in rows_of(output(built, "nodes.tsv"))) == 2
    plan = plan_of(top / "bids", top / "out", config(top, tractography={"method": "none"})[1], top / "tf")
    assert output(built, "nodes.tsv").exists(), "planning only reads"
    run_plan(replace(plan, acquisitions=[]))
    assert not list(top.glob("out/sub-01/dwi/*space-P_atlas*"))


def test_a_scan_whose_gradients_look_wrong_stays_out_of_the_group(built, tmp_path):
    top = shutil.copytree(built.plan.run.output_dir.parent, tmp_path / "copy")
    part = group_part(build(top, gradients_look_wrong=True))
    assert "its gradient table looks wrong" in part.paragraphs[0] and not part.table


@pytest.mark.exhaustive
def test_a_rejected_brain_leaves_the_groups_connectome(built, tmp_path):
    top = shutil.copytree(built.plan.run.output_dir.parent, tmp_path / "copy")
    bids, out = top / "bids", top / "out"
    shutil.rmtree(out / "sub-01/xfm")  # they were planted without sidecars
    for name in ("sub-02", "sub-03"):
        (out / name / "dwi").mkdir(parents=True)
        for path in out.glob("sub-01/dwi/*space-P_atlas*"):
            shutil.copy(path, out / name / "dwi" / path.name.replace("sub-01", name))

    def compared():
        bmcr_app(bids, out, "--templates-dir", top / "tf", "--no-template", level="group")
        return list(read_matrix(out / "group/space-P_atlas-Areas_stat-pearson_desc-subjects_relmat.tsv")[0])

    assert compared() == ["sub-01", "sub-02", "sub-03"]
    (path := review_path(bids, "02")).parent.mkdir(parents=True)
    path.write_text("verdict\nreject\n")
    assert compared() == ["sub-01", "sub-03"]


def test_a_renamed_region_is_renamed_in_the_connectome(built, tmp_path):
    top = shutil.copytree(built.plan.run.output_dir.parent, tmp_path / "copy")
    (table,) = top.glob("tf/tpl-P/*_dseg.tsv")
    table.write_text(table.read_text().replace("Motor", "M1"))
    labels, _ = read_matrix(output(build(top), "stat-count_relmat.tsv"))
    assert "M1_L" in labels and "Motor_L" not in labels


def test_results_change_only_with_a_version(built):
    dwi, connectomes = built.acquisitions
    outputs = SimpleNamespace(**vars(planted(dwi)), gradients_look_wrong=False)
    check_versions("connectome", init_connectome_wf(connectomes, outputs))
