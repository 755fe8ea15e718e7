"""The planes and volumes that the page is given, against the files that they were made from."""

import json
from contextlib import closing

import nibabel as nib
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numcodecs import Blosc
from scipy.spatial.transform import Rotation

from bmcr_app.core.geometry import ORIENTATIONS, Grid
from bmcr_app.explorer import atlases, stacks
from bmcr_app.explorer.overview import Overview, overview_grid
from bmcr_app.explorer.site import ExplorerSite
from support import brains, study
from support.app import bmcr_app, micr, save_nifti, voxels

EXTENT = np.array([[-1.0, 2.0, -3.0], [0.2, 3.6, -1.0]])


def unpack(data, dtype):
    return np.frombuffer(Blosc().decode(data), dtype)


def volume_of(resource):
    about = json.loads(resource.read("about.json"))
    planes = [unpack(resource.read(f"{n}.bin"), about["type"]) for n in range(about["shape"][0])]
    return np.reshape(planes, (len(planes), -1, *about["shape"][1:])).swapaxes(0, 1), np.array(about["affine"])


@pytest.fixture(scope="module")
def cut(tmp_path_factory):
    """Saves an image and opens it, in slabs so thin that it has many."""
    path = tmp_path_factory.mktemp("stacks") / "image.nii.gz"
    with pytest.MonkeyPatch.context() as patch, closing(stacks.Scratch()) as scratch:
        patch.setattr(stacks, "_SLAB_VOXELS", 300)
        yield lambda data, affine, axis, **options: stacks.NiftiStack(
            save_nifti(path, data, affine), axis, scratch, **options
        )


@settings(max_examples=18)
@given(st.sampled_from(ORIENTATIONS), st.integers(0, 2))
def test_every_voxel_keeps_its_place_in_any_orientation(cut, orientation, axis):
    shape, affine = study.lattice(orientation, (0.1, 0.2, 0.4), EXTENT)
    own_places = np.stack(np.broadcast_arrays(*study.positions(shape, affine)), axis=-1).astype(np.float32)
    channels, shown = volume_of(cut(own_places, affine, axis))
    assert shown[axis, 0] != 0
    for values, place in zip(channels, study.positions(channels.shape[1:], shown), strict=True):
        assert values == pytest.approx(np.broadcast_to(place, values.shape), rel=5e-4, abs=1e-6)


@settings(max_examples=18)
@given(st.sampled_from(ORIENTATIONS), st.integers(0, 2))
def test_the_3d_volume_keeps_the_place_and_amount_of_a_signal(cut, orientation, axis):
    shape, affine = study.lattice(orientation, (0.05, 0.04, 0.2), EXTENT)
    box = np.array([[-0.8, 2.2, -2.0], [-0.4, 2.8, -1.2]])
    grid = overview_grid(Grid(shape, affine))
    overview = Overview(cut(3 * study.inside(box, shape, affine).astype(np.uint8), affine, axis), grid)
    roots = unpack(overview.read("volume.bin"), np.uint16).reshape(grid.shape[::-1]).T
    values = roots.astype(float) ** 2 * json.loads(overview.read("about.json"))["scale"]
    assert values == pytest.approx(3.0 * study.inside(box, grid.shape, grid.affine), abs=0.01)


def test_a_tilted_atlas_is_set_upright_with_its_ids(cut):
    affine = np.diag([0.1, 0.1, 0.1, 1])
    affine[:3, :3] = Rotation.from_euler("xz", [20, 35], degrees=True).as_matrix() @ affine[:3, :3]
    labels = np.zeros((20, 24, 16), np.int32)
    labels[2:8, 14:20, 9:15] = 2**24 + 1
    (ids,), shown = volume_of(cut(labels, affine, 1, labels=True))
    assert set(np.unique(ids)) == {0, 2**24 + 1} and np.count_nonzero(shown[:3, :3]) == 3
    centres = [nib.affines.apply_affine(a, np.argwhere(v).mean(axis=0)) for v, a in ((ids, shown), (labels, affine))]
    assert centres[0] == pytest.approx(centres[1], abs=0.02)


def test_a_large_atlas_is_thinned_in_place(cut, monkeypatch):
    monkeypatch.setattr(atlases, "MAX_HELD_VOXELS", 200)
    labels = np.random.default_rng(0).integers(0, 50, (12, 11, 20)).astype(np.int32) * 1000
    ranks, ids = atlases._held_labels.__wrapped__(cut(labels, np.eye(4), 1).path)
    assert np.array_equal(ids[ranks.data], labels[::3, ::3, ::3]) and np.allclose(ranks.grid.spacing, 3)


def test_the_outputs_of_a_real_run_are_found(tmp_path):
    brains.write_sections(tmp_path / "bids", brains.tiny_brain()[:, 4:8], PixelSize=[5, 5, 50])
    (tmp_path / "config.toml").write_text("[tracer]\nmethod = 'classical'\n[cells]\nmethod = 'classical'")
    bmcr_app(tmp_path / "bids", tmp_path / "out", "--config", tmp_path / "config.toml")
    with closing(ExplorerSite(tmp_path / "out")) as site:
        layers = {layer["kind"]: layer for layer in site.catalogue["spaces"][0]["brains"][0]["layers"]}
        density = volume_of(site.shelf.resources[layers["density"]["stack"]])[0]
    assert {"background", "tracer", "mask", "density"} <= {kind for kind, one in layers.items() if "missing" not in one}
    written = voxels(micr(tmp_path / "out", "space-2PE_desc-tracer_density.nii.gz"))
    assert density.sum() == pytest.approx(written.sum(), rel=1e-3) and written.any()


def test_a_stain_in_a_name_is_a_retrograde_tracer_only_on_its_cells(own_out):
    for path in list((own_out / "sub-02/micr").iterdir()):
        path.rename(path.with_name(path.name.replace("sample-brain", "sample-brain_stain-GFP")))
    save_nifti(micr(own_out, "stain-nissl_space-Box_sectors.nii.gz"), np.ones((2, 2, 2), np.uint8), np.eye(4))
    with closing(ExplorerSite(own_out)) as site:
        found = {one["name"]: bool(one["signal"]) for one in site.catalogue["spaces"][0]["injections"]}
    assert found == dict.fromkeys(["sub-01", "sub-01 DY", "sub-01 FB", "sub-02_stain-GFP"], True)
