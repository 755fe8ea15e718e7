"""A small light-sheet stack with known cells, from BIDS to the tables, in several layouts."""

import json
import shutil
from urllib.request import urlopen
from xml.etree import ElementTree

import nibabel as nib
import numpy as np
import pytest
import tifffile
import zarr

from bmcr_app.core.errors import DataError
from bmcr_app.io.bids.dataset import index_subject
from bmcr_app.io.files import write_json
from bmcr_app.io.plots.plotted import PlotDefaults
from bmcr_app.io.plots.xml_exports import read_xml_plot
from bmcr_app.io.tables.tabular import write_table
from bmcr_app.workflows.engine import fingerprints
from support import planted_cells as planted
from support.app import bmcr_app, micr, points_of, rows_of, save_nifti, voxels
from support.browser import serving
from support.steps import outdated_records, plan_of, run_steps

SHAPE, STEP_MM = (14, 110, 130), 0.005
CELLS = "stain-Fos_space-2PE_desc-labelled_cells.tsv"
ROLES = ["background", "cells:Fos"]


@pytest.fixture(scope="module")
def scene():
    """The cells, and the stack as (plane, channel, row, column)."""
    rng = np.random.default_rng(3)
    somata = planted.scattered(rng, SHAPE, STEP_MM, 14_000, light=1200)
    tissue = planted.simulated_tissue(rng, SHAPE)
    light = np.stack([tissue, tissue + planted.light_of(somata, SHAPE, STEP_MM)], axis=1)
    return somata, rng.poisson(light).astype(np.uint16)


def raw(bids, ending):
    path = micr(bids, ending)
    path.parent.mkdir(parents=True, exist_ok=True)
    write_json(bids / "dataset_description.json", {"Name": "Cleared", "BIDSVersion": "1.10.0"})
    return path


def describe(path, roles=ROLES, orientation="RIP", sizes=(2, 2, 5)):
    keys = {"PixelSize": list(sizes), "PixelSizeUnits": "um", "AnatomicalOrientation": orientation}
    write_json(path, {**keys, "ChannelRoles": roles})


def as_tiff(bids, stack, suffix="SPIM", **keys):
    tifffile.imwrite(raw(bids, f"{suffix}.ome.tif"), stack, photometric="minisblack", metadata={"axes": "ZCYX"})
    describe(raw(bids, f"{suffix}.json"), **keys)
    return bids


def as_zarr(bids, stack):
    """Columns first and planes last, in cubes."""
    group = zarr.create_group(raw(bids, "SPIM.ome.zarr"))
    group.create_array("0", data=stack.transpose(1, 3, 2, 0), chunks=(1, 64, 64, 8))
    axes = [{"name": "c", "type": "channel"}, *({"name": name, "type": "space"} for name in "xyz")]
    group.attrs["ome"] = {"version": "0.5", "multiscales": [{"axes": axes, "datasets": [{"path": "0"}]}]}
    describe(raw(bids, "SPIM.json"))


def as_blocks_by_stain(bids, stack):
    """As the standard's own example has it: a file for each stain and chunk."""
    for channel, (stain, role) in enumerate(zip(("auto", "Fos"), ROLES, strict=True)):
        for chunk, first in enumerate((0, 7), 1):
            name, matrix = f"stain-{stain}_chunk-{chunk}_SPIM", np.eye(4)
            tifffile.imwrite(raw(bids, f"{name}.ome.tif"), stack[first : first + 7, channel], metadata={"axes": "ZYX"})
            describe(path := raw(bids, f"{name}.json"), [role])
            matrix[2, 3] = 5 * (first + 1)
            placement = {"ChunkTransformationMatrix": matrix, "ChunkTransformationMatrixAxis": ["X", "Y", "Z"]}
            write_json(path, json.loads(path.read_text()) | placement)


@pytest.fixture(scope="module")
def study(scene, tmp_path_factory):
    top = tmp_path_factory.mktemp("cleared")
    bmcr_app(as_tiff(top / "bids", scene[1]), top / "out")
    return top / "bids", top / "out"


def test_each_cell_is_listed_once_where_it_lies(scene, study):
    found, depth, row, column = points_of(micr(study[1], CELLS)), *scene[0].centres.T
    assert len(found) == pytest.approx(len(depth), rel=0.1)
    assert planted.matched(found, np.column_stack([column, -depth - STEP_MM, -row]), 0.005) > 0.85 * len(depth)
    density = nib.load(micr(study[1], "stain-Fos_space-2PE_desc-labelled_density.nii.gz"))
    assert density.get_fdata().sum() * np.prod(density.header.get_zooms()) == pytest.approx(len(found))
    page = (study[1] / "sub-01.html").read_text()
    assert "Labelled cells (Fos)" in page and "three planes" in page and "are a sample" not in page


@pytest.mark.parametrize(("desc", "first_plane"), [("labelled", 0), ("labelledFiji", 1)])
def test_the_markers_lie_on_the_cells(scene, study, desc, first_plane):
    path = micr(study[1], f"stain-Fos_space-2PE_desc-{desc}_cells.xml")
    markers = ElementTree.parse(path).findall("Marker_Data/Marker_Type/Marker")
    pixels = np.array([[int(one.findtext(f"Marker{axis}")) for axis in "ZYX"] for one in markers]) - (first_plane, 0, 0)
    rows, truth = rows_of(micr(study[1], CELLS)), scene[0].centres
    assert planted.matched(pixels * (STEP_MM, 0.002, 0.002), truth, 0.004) > 0.8 * len(truth)
    assert read_xml_plot(path, PlotDefaults()).marks.section.tolist() == [int(row["section"]) for row in rows]


def test_the_explorer_shows_the_channel_and_its_cells(study):
    with serving(study[1]) as url, urlopen(f"{url}data/catalogue.json") as response:
        (space,) = json.load(response)["spaces"]
    (brain,) = space["brains"]
    layers = {layer["id"]: layer for layer in brain["layers"] if "missing" not in layer}
    assert list(layers) == ["sub-01/background", "sub-01/cells-Fos", "sub-01/labelled-Fos"]
    assert layers["sub-01/cells-Fos"]["channels"] == [1] and layers["sub-01/labelled-Fos"]["cells"]
    assert [one["layer"] for one in space["injections"]] == ["sub-01/labelled-Fos"]


def test_infected_cells_are_merged_too_and_get_their_density(scene, study, tmp_path):
    bids = as_tiff(tmp_path / "bids", scene[1], roles=["background", "injection"])
    grid = nib.load(micr(study[1], "space-2PE_desc-background_2PE.nii.gz"))
    drawn = micr(bids / "derivatives/annotations", "desc-injection_mask.nii.gz")
    save_nifti(drawn, np.ones(grid.shape, np.uint8), grid.affine)
    run_steps(bids, tmp_path / "out")
    cells = rows_of(micr(tmp_path / "out", "space-2PE_desc-injection_cells.tsv"))
    assert len(cells) == pytest.approx(len(scene[0].centres), rel=0.1)
    density = voxels(micr(tmp_path / "out", "space-2PE_desc-injectionCells_density.nii.gz"))
    assert density.sum() * 0.05**3 == pytest.approx(len(cells), rel=1e-4)


@pytest.mark.parametrize("write", [as_zarr, as_blocks_by_stain])
def test_the_layout_changes_nothing(scene, study, tmp_path, write):
    write(tmp_path / "bids", scene[1])
    run_steps(tmp_path / "bids", tmp_path / "out")
    assert np.allclose(points_of(micr(tmp_path / "out", CELLS)), points_of(micr(study[1], CELLS)), atol=1e-5)


def test_planes_far_apart_are_a_sample_in_any_orientation(scene, tmp_path):
    keys = {"roles": ["background", "cells"], "orientation": "PLS", "sizes": (2, 2, 30)}
    done = run_steps(as_tiff(tmp_path / "bids", scene[1][::6], **keys), tmp_path / "out")
    table = micr(tmp_path / "out", "space-2PE_desc-labelled_cells.tsv")
    assert any("are a sample" in text and "50%" in text for text in done.warnings)
    assert json.loads(table.with_suffix(".json").read_text())["SampledShare"] == 0.5
    found, (depth, row, column) = points_of(table), scene[0].centres.T
    assert len(found) > 0.25 * len(depth)
    assert planted.matched(found, np.column_stack([-row, -column, depth + 0.03]), 0.013) >= len(found) - 1


def test_excluded_planes_add_no_cell(study, tmp_path):
    bids, out = (shutil.copytree(folder, tmp_path / folder.name) for folder in study)
    assert outdated_records(plan_of(bids, out), "*cells/*") == set()
    write_table(micr(bids / "derivatives/annotations", "sections.tsv"), ["section"], [[n] for n in range(7, 15)])
    run_steps(bids, out)
    before, after = ([int(row["section"]) for row in rows_of(micr(top, CELLS))] for top in (study[1], out))
    assert max(before) > 6 >= max(after)
    assert voxels(micr(out, "stain-Fos_space-2PE_desc-labelledCoverage_probseg.nii.gz")).max() < 0.9


def test_a_drawn_site_marks_its_cells_until_it_is_removed(study, tmp_path):
    bids, out = (shutil.copytree(folder, tmp_path / folder.name) for folder in study)
    grid = nib.load(micr(out, "space-2PE_desc-background_2PE.nii.gz"))
    left = np.zeros(grid.shape, np.uint8)
    left[:3] = 1
    drawn = save_nifti(
        micr(bids / "derivatives/annotations", "stain-Fos_desc-injection_mask.nii.gz"), left, grid.affine
    )
    run_steps(bids, out)
    inside, edge = [row["in_site"] == "yes" for row in rows_of(micr(out, CELLS))], grid.affine[0, 3] + 2.5 * 0.05
    assert inside == (points_of(micr(out, CELLS))[:, 0] < edge).tolist() and any(inside)
    drawn.unlink()
    run_steps(bids, out)
    assert "in_site" not in rows_of(micr(out, CELLS))[0] and not list(out.glob("sub-01/micr/*injection*"))


def test_pixels_too_coarse_for_cells_are_refused_at_once(scene, tmp_path):
    with pytest.raises(DataError, match="too coarse to show single cells"):
        plan_of(as_tiff(tmp_path / "bids", scene[1], sizes=(40, 40, 40)), tmp_path / "out")


def test_light_sheet_images_beside_two_photon_ones_are_named_and_left(scene, tmp_path):
    subject = index_subject(as_tiff(as_tiff(tmp_path, scene[1]), scene[1], "2PE"), "01")
    assert [one.source.name for one in subject.series] == ["sub-01_sample-brain_2PE.ome.tif"]
    assert "_SPIM" in subject.notes[0] and "NOT used" in subject.notes[0]


def test_a_stack_is_read_once_for_the_fingerprints_of_all_its_planes(tmp_path, monkeypatch):
    path, reads, checksum = tmp_path / "stack.tif", [], fingerprints.checksum
    monkeypatch.setattr(fingerprints, "checksum", lambda file: reads.append(file) or checksum(file))
    contents = set()
    for size in (2**21, 2**21 + 1):
        path.write_bytes(bytes(size))
        contents |= {fingerprints.Fingerprint((fingerprints.ManyFiles([path]), plane)).content for plane in range(5)}
    assert (len(contents), len(reads)) == (10, 2)
