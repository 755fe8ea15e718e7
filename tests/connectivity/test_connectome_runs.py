"""The connectome branch, on a planted tractogram of a brain that lies far from its template."""

import shutil

import numpy as np
import pytest

from bmcr_app.core.streamlines import Streamlines
from bmcr_app.core.volume import Volume
from bmcr_app.io.images import nifti
from bmcr_app.io.streamlines import write_streamlines
from bmcr_app.io.tables.matrices import read_matrix
from bmcr_app.simulate import bold
from bmcr_app.simulate.diffusion import protocol
from bmcr_app.simulate.phantom import make_phantom
from bmcr_app.spaces.itk import write_transform
from bmcr_app.spaces.transforms import Linear, Transform
from bmcr_app.workflows.branches import branch_of
from bmcr_app.workflows.connectome_group import connectome_agreement
from bmcr_app.workflows.steps.own_atlases import write_own_atlases
from support.app import rows_of, stamps_of, voxels
from support.bold import install_phantom
from support.dwi import config, write_scan
from support.steps import AtOnce, plan_jobs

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


def build(top, *settings):
    """Runs only the last job, which is the connectome's, after the diffusion branch's files were planted."""
    job, graph = plan_jobs(top / "bids", top / "out", *settings, templates=top / "tf").jobs[-1], AtOnce(top)
    graph.milestones[job.source.label, "tracked"] = []
    branch_of(job).wire(graph, job)
    return job


@pytest.fixture(scope="module")
def job(tmp_path_factory):
    top, rng, gradients = tmp_path_factory.mktemp("connectome"), np.random.default_rng(0), protocol((2500,), 8, 1)
    install_phantom(top / "tf", PHANTOM)
    mask = Volume(PHANTOM.brain.data[::-1], moved(SHIFT) @ np.diag([-1, 1, 1, 1]) @ PHANTOM.brain.affine)
    series = np.repeat(mask.data[..., None], len(gradients), axis=3)
    write_scan(top / "bids", "sub-01", series, mask.affine, gradients.bvals, gradients.directions)
    dwi = plan_jobs(top / "bids", top / "out", templates=top / "tf").jobs[0]
    for path in (dwi.files.mask, dwi.files.baseline):
        nifti.write_volume(path, mask)
    for spaces, shift in ((("dwi", "P"), SHIFT), (("P", "dwi"), -SHIFT)):
        write_transform(dwi.names.xfm(*spaces), Transform((Linear(moved(shift)),)))
    ends = (np.stack([places_in(node, count, rng) for node in pair], axis=1) for pair, count in BUNDLES.items())
    write_streamlines(dwi.tractogram, map(Streamlines.of, ends))
    return build(top)


def output(job, ending):
    return job.run.output_dir / f"sub-01/dwi/sub-01_space-P_atlas-Areas_{ending}"


def test_planted_bundles_join_their_regions_on_their_sides(job):
    labels, counts = read_matrix(output(job, "stat-count_relmat.tsv"))
    found = {frozenset(labels[n] for n in pair): counts[tuple(pair)] for pair in np.argwhere(counts)}
    assert found == {frozenset(pair): count for pair, count in BUNDLES.items()}
    probabilities = read_matrix(output(job, "stat-probability_relmat.tsv"))[1]
    assert probabilities[labels.index("Motor_L"), labels.index("Auditory_R")] == (0.75 + 1) / 2
    nodes = {row["node"]: row for row in rows_of(output(job, "nodes.tsv"))}
    assert [nodes[name]["degree"] for name in ("Motor_L", "Motor_R", "Auditory_L")] == ["2", "1", "0"]
    (whole,) = rows_of(output(job, "graph.tsv"))
    assert (whole["regions"], whole["streamlines"], whole["joining"]) == ("32", "450", "450")
    write_own_atlases(job.source, "dwi", job.source.files.baseline)
    own = voxels(job.run.output_dir / "sub-01/dwi/sub-01_space-dwi_atlas-Areas_dseg.nii.gz")
    assert (own == PHANTOM.areas.data[::-1]).all()


def test_the_page_and_the_group_level_read_what_was_written(job):
    (part,) = branch_of(job).parts(job)
    assert len(part.pictures) == 2 and [cell.text for cell in part.table[1][1:3]] == ["32", "450"]
    assert "fewer than 100 streamlines" in job.record("P").facts["Warnings"][0]
    (part,) = connectome_agreement(job.run, ["01"], job.record("group"))
    assert [row[0].text for row in part.table[1:]] == ["sub-01", "mean"]


def test_a_rerun_keeps_the_connectome_until_its_settings_change_or_tracking_is_off(job, tmp_path):
    top = shutil.copytree(job.run.output_dir.parent, tmp_path / "copy")
    before = stamps_of(top / "out/sub-01/dwi")
    job = build(top)
    assert stamps_of(top / "out/sub-01/dwi") == before
    build(top, config(top, connectome={"sparsity": 0.002})[1])
    assert sum(int(row["degree"]) for row in rows_of(output(job, "nodes.tsv"))) == 2
    plan_jobs(top / "bids", top / "out", config(top, tractography={"method": "none"})[1], top / "tf")
    assert not list(top.glob("out/sub-01/dwi/*space-P_atlas*"))


def test_a_scan_whose_gradients_look_wrong_stays_out_of_the_group(job, tmp_path):
    top = shutil.copytree(job.run.output_dir.parent, tmp_path / "copy")
    record = build(top).source.record("preprocess")
    record.is_current("a flipped axis")
    record.save(GradientsLookWrong=True)
    job = build(top)
    (part,) = connectome_agreement(job.run, ["01"], job.record("group"))
    assert "its gradient table looks wrong" in part.paragraphs[0] and not part.table
