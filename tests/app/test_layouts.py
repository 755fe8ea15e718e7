"""Every way of storing one brain gives that brain."""

import itertools
import json

import nibabel as nib
import numpy as np
import pytest
import tensorstore
from scipy import ndimage

from bmcr_app.io.bids.dataset import index_subject
from support import brains
from support.app import centre_of, micr, points_of, rows_of, voxels
from support.steps import run_steps

BRAIN = brains.tiny_brain()
LAYOUTS = {
    "sections": brains.write_sections,
    "tiles": brains.write_tiles,
    "zarr 0.4": lambda root, brain: brains.write_zarr(root, brain, "0.4"),
    "zarr 0.5": lambda root, brain: brains.write_zarr(root, brain, "0.5"),
    "tissuecyte": brains.write_in_place,
    "tissuecyte with a turned stage": lambda root, brain: brains.write_in_place(root, brain, stage=lambda r, c: (c, r)),
    "tissuecyte without positions": lambda root, brain: brains.write_in_place(root, brain, positions=False),
}
STORE = "space-2PE_desc-stitched_2PE.ome.zarr"


def outside_reader(path):
    return (
        tensorstore.open({"driver": "zarr3", "kvstore": {"driver": "file", "path": str(path)}}).result().read().result()
    )


@pytest.fixture
def unshaded(tmp_path):
    (tmp_path / "config.toml").write_text("[shading]\nchannels = []\n")
    return tmp_path / "config.toml"


@pytest.mark.parametrize("layout", LAYOUTS)
def test_each_layout_gives_the_same_pixels_maps_and_cells(tmp_path, unshaded, layout):
    run_steps(LAYOUTS[layout](tmp_path / "bids", BRAIN), out := tmp_path / "out", unshaded)
    assert np.array_equal(outside_reader(micr(out, STORE) / "0"), BRAIN)

    blocks = BRAIN[0].reshape(12, 30, 5, 40, 5).mean(axis=(2, 4))
    background = nib.load(micr(out, "space-2PE_desc-background_2PE.nii.gz"))
    assert np.allclose(background.get_fdata(), blocks.transpose(2, 0, 1)[:, ::-1, ::-1], rtol=1e-4)
    assert np.allclose(background.header.get_zooms(), 0.05)
    assert np.allclose(
        centre_of(micr(out, "space-2PE_desc-injection_mask.nii.gz")), brains.world(brains.SITE), atol=0.03
    )
    cells = points_of(micr(out, "space-2PE_desc-injection_cells.tsv"))
    assert np.linalg.norm(cells[:, None] - brains.world(brains.CELLS), axis=2).min(axis=0).max() < 0.001

    density, intensity = (voxels(micr(out, f"space-2PE_desc-tracer_{n}.nii.gz")) for n in ("density", "intensity"))
    assert density[20:].sum() == pytest.approx(6 * 10 * 40 / 25)
    assert density.max() == intensity.max() == 1


def test_stated_stage_axes_are_used_without_asking_the_overlaps(tmp_path):
    bids = brains.write_in_place(tmp_path, BRAIN, stage=lambda row, column: (column, -row))
    brains.write_json(bids / "sourcedata/sub-01/tissuecyte.json", {"StageAxes": ["+X", "-Y"]})
    series = index_subject(bids, "01").series[0]
    assert series.acquisition.stage_known
    assert np.allclose(series.sections[0].positions_mm[:3], [[0, 0], [0.6, 0], [0.6, 0.55]])
    assert "RIP is assumed" in series.notes[0]


def test_the_store_is_valid_ome_zarr_whose_levels_and_affine_agree(tmp_path):
    large = np.kron(BRAIN[:, 5:7], np.ones((1, 1, 4, 22), np.uint16))[..., :4333]
    keys = {"PixelSize": [0.5, 2.5, 50]}
    (config := tmp_path / "config.toml").write_text("[tracer]\nmethod = 'classical'\n[cells]\nmethod = 'classical'")
    run_steps(brains.write_sections(tmp_path / "bids", large, **keys), out := tmp_path / "out", config)
    store = micr(out, STORE)
    ome = json.loads((store / "zarr.json").read_text())["attributes"]["ome"]
    levels = ome["multiscales"][0]["datasets"]
    assert ome["version"] == "0.5"
    assert [step[step["type"]] for step in levels[2]["coordinateTransformations"]] == [
        [1, 50, 10, 2],
        [0, 0, 3.75, 0.75],
    ]
    array = json.loads((store / "0" / "zarr.json").read_text())
    assert array["chunk_grid"]["configuration"]["chunk_shape"] == [1, 1, 4096, 4096]
    assert array["codecs"][0]["configuration"]["chunk_shape"] == [1, 1, 512, 512]
    assert np.array_equal(outside_reader(store / "0"), large)
    quarter = large[..., :4332].reshape(3, 2, 150, 4, -1, 4).mean(axis=(3, 5))
    assert np.abs(outside_reader(store / "2")[..., :-1] - quarter).max() <= 1
    labels = json.loads((store / "labels/tracer/zarr.json").read_text())["attributes"]["ome"]
    assert len(labels["multiscales"][0]["datasets"]) == len(levels) == 5
    assert outside_reader(store / "labels/tracer/0")[0, 0, 380, 2800] == 1
    affine = json.loads(store.with_name(store.name.replace("ome.zarr", "json")).read_text())["Affine"]
    assert np.allclose(nib.affines.apply_affine(affine, [1, 100, 1000]), [0.5, -0.1, -0.25])


ORIENTATIONS = [
    "".join(code) for axes in itertools.permutations(("RL", "AP", "SI")) for code in itertools.product(*axes)
]


@pytest.mark.parametrize(
    "codes", [ORIENTATIONS[::7], pytest.param(ORIENTATIONS, marks=pytest.mark.exhaustive)], ids=len
)
def test_every_orientation_gives_the_same_brain(tmp_path, codes):
    """The brain is laid out by nibabel, at a voxel size that does not divide 50 µm.

    Every seventh of the 48 has each order of the axes, and turns each axis both ways.
    """
    ras = np.random.default_rng(0).poisson(100, (3, 9, 11, 13)).astype(np.uint16)
    ras[1:, 1:6, 5:10, 2:7] += 3000
    results = []
    for code in codes:
        turn = nib.orientations.ornt_transform(
            nib.orientations.axcodes2ornt("RAS"), nib.orientations.axcodes2ornt(code)
        )
        stack = np.stack([nib.apply_orientation(channel, turn).T for channel in ras])
        keys = {
            "PixelSize": [40, 40, 40],
            "AnatomicalOrientation": code,
            "ChannelRoles": ["background", "other", "injection"],
        }
        run_steps(brains.write_sections(tmp_path / code, stack, **keys), out := tmp_path / f"{code}-out")
        names = ("desc-background_2PE", "desc-injection_2PE", "desc-injection_mask")
        results.append([voxels(micr(out, f"space-2PE_{name}.nii.gz")) for name in names])
        assert nib.aff2axcodes(nib.load(micr(out, "space-2PE_desc-injection_mask.nii.gz")).affine) == tuple("RAS")
    assert all(np.allclose(result, results[0], rtol=1e-4) for result in results)
    assert tuple(np.sign(ndimage.center_of_mass(results[0][1]) - (np.array(results[0][1].shape) - 1) / 2)) == (
        -1,
        1,
        -1,
    )


def test_a_missing_or_truncated_section_leaves_a_named_gap_and_shifts_nothing(tmp_path):
    bids, out = brains.write_sections(tmp_path / "bids", BRAIN), tmp_path / "out"
    micr(bids, "chunk-2_2PE.ome.tif").unlink()
    cut = micr(bids, "chunk-5_2PE.ome.tif")
    cut.write_bytes(cut.read_bytes()[:100_000])
    for litter in ("Thumbs.db", f"._{cut.name}"):
        (cut.parent / litter).write_text("litter")
    warnings = " ".join(run_steps(bids, out).warnings)
    assert "Section 2 is missing" in warnings
    assert f"Section 5 has a gap, left out of densities: sub-01/micr/{cut.name} is damaged" in warnings
    kept = np.isin(np.arange(12), (1, 4), invert=True)
    assert np.array_equal(outside_reader(micr(out, STORE) / "0"), BRAIN * kept[:, None, None])
    assert np.allclose(voxels(micr(out, "space-2PE_desc-coverage_probseg.nii.gz")).mean(axis=(0, 2))[::-1], kept)


@pytest.mark.parametrize("layout", ["tiles", "tissuecyte"])
def test_a_missing_first_tile_leaves_a_named_gap_and_shifts_nothing(tmp_path, unshaded, layout):
    bids, out = LAYOUTS[layout](tmp_path / "bids", BRAIN), tmp_path / "out"
    for path in bids.rglob("*chunk-19_2PE.ome.tif" if layout == "tiles" else "*-18_0?.tif"):
        path.unlink()
    assert "Section 4 has a gap" in " ".join(run_steps(bids, out, unshaded).warnings)
    expected = BRAIN.copy()
    expected[:, 3, :60, :55] = 0
    assert np.array_equal(outside_reader(micr(out, STORE) / "0"), expected)
    assert (1 - voxels(micr(out, "space-2PE_desc-coverage_probseg.nii.gz"))).sum() == pytest.approx(12 * 11, abs=0.01)


@pytest.mark.parametrize("layout", ["tiles", "tissuecyte"])
def test_indexing_opens_no_tile(tmp_path, monkeypatch, layout):
    bids = LAYOUTS[layout](tmp_path / "bids", BRAIN)
    monkeypatch.setattr("tifffile.TiffFile", lambda path: pytest.fail(f"{path} was opened"))
    assert [len(section.names) for section in index_subject(bids, "01").series[0].sections] == [6] * 12


def test_a_brain_without_tracer_gives_zeros_and_no_injection(tmp_path):
    plan = run_steps(brains.write_tiles(tmp_path / "bids", brains.tiny_brain(tracer=False)), out := tmp_path / "out")
    for name in ("tracer_density", "tracer_intensity", "injection_mask"):
        assert not voxels(micr(out, f"space-2PE_desc-{name}.nii.gz")).any()
    assert not len(points_of(micr(out, "space-2PE_desc-injection_cells.tsv")))
    assert "No injection site stands out" in " ".join(plan.warnings)


def test_channels_follow_their_roles_and_a_missing_one_drops_its_outputs(tmp_path):
    bids = brains.write_sections(tmp_path / "bids", BRAIN[[1, 0]], ChannelRoles=["tracer", "background"])
    plan = run_steps(bids, out := tmp_path / "out")
    assert voxels(micr(out, "space-2PE_desc-tracer_density.nii.gz"))[20:].sum() == pytest.approx(96)
    assert not list(out.rglob("*injection_2PE*")) + list(out.rglob("*injection_cells*"))
    assert not rows_of(micr(out, "space-2PE_desc-injection_sites.tsv"))
    assert "No injection site was found" in " ".join(plan.warnings)
    assert "no injection channel" in " ".join(plan.warnings)
