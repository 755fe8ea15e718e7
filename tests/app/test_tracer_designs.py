"""Brains unlike BMCR's: several tracers, several sites, no injection channel, no background."""

import json

import nibabel as nib
import numpy as np
import pytest
import tifffile
import zarr

from bmcr_app.core.errors import DataError
from bmcr_app.explorer.outputs import find_brains
from support import brains
from support.app import bmcr, bmcr_app, micr, points_of, rows_of, voxels
from support.label_scenes import TissueBlock, site, terminal_field
from support.steps import plan_of, run_steps

SITES = {"GFP": [(400, 520, 520), (400, 520, 2050)], "tdT": [(400, 1350, 520)]}
FIELDS = {"GFP": (400, 1350, 1300), "tdT": (400, 1350, 2050)}
RADIUS = 320
CLASSICAL = '[tracer]\nmethod = "classical"\n[cells]\nmethod = "classical"\n'


def block(seed=0):
    return TissueBlock((900, 1900, 2600), pixel_um=5, seed=seed)


def config(folder, text=""):
    (path := folder / "config.toml").write_text(CLASSICAL + text)
    return path


@pytest.fixture(scope="module")
def two_tracers(tmp_path_factory):
    """GFP has two sites, one 45% as bright, and bleeds by 20%; tdT bleeds back by 5%. Neither has its own channel."""
    top, brain = tmp_path_factory.mktemp("tracers"), block()
    fields = {name: brain.ball(terminal_field, place, RADIUS, mm_per_mm2=200) for name, place in FIELDS.items()}
    gfp = brain.ball(site, SITES["GFP"][0], RADIUS, gain=2) + brain.ball(site, SITES["GFP"][1], RADIUS, gain=0.9)
    gfp, tdt = gfp + fields["GFP"], brain.ball(site, SITES["tdT"][0], RADIUS) + fields["tdT"]
    channels = [brain.channel(light, ceiling=16383) for light in (0, gfp + 0.05 * tdt, tdt + 0.2 * gfp)]
    tifffile.imwrite(top / "a.tif", np.stack(channels, axis=1), imagej=True, metadata={"axes": "ZCYX"})
    sources = ["--background", f"{top}/a.tif:1", "--tracer", f"GFP={top}/a.tif:2", "--tracer", f"tdT={top}/a.tif:3"]
    geometry = ["--orientation", "RIP", "--pixel-size", 5, 5, "--spacing", 100]
    bmcr("import", "sections", top / "bids", "--subject", "01", *geometry, *sources)
    return brain, top / "out", run_steps(top / "bids", top / "out", config(top), reportlets=True)


def tracer_mm3_near(path, centre):
    image = nib.load(path)
    points = nib.affines.apply_affine(image.affine, np.moveaxis(np.indices(image.shape), 0, -1))
    return image.get_fdata()[np.linalg.norm(points - centre, axis=-1) < 0.38].sum() * np.prod(image.header.get_zooms())


def test_the_bleed_is_measured_and_neither_map_holds_the_other_tracer(two_tracers):
    brain, out, _ = two_tracers
    bleed = {
        (row["source"], row["target"]): float(row["removed"]) for row in rows_of(micr(out, "desc-tracer_bleed.tsv"))
    }
    assert bleed == pytest.approx({("tracer:GFP", "tracer:tdT"): 0.2, ("tracer:tdT", "tracer:GFP"): 0.05}, abs=0.01)
    for own, other in (("GFP", "tdT"), ("tdT", "GFP")):
        for place in (*SITES[own], FIELDS[own]):
            found, leaked = (
                tracer_mm3_near(micr(out, f"stain-{name}_space-2PE_desc-tracer_density.nii.gz"), brain.world(place))
                for name in (own, other)
            )
            assert found > 0.05 and leaked < 0.02 * found


@pytest.mark.parametrize("name", SITES)
def test_each_tracer_has_its_own_sites_and_its_terminal_field_is_none(two_tracers, name):
    brain, out, _ = two_tracers
    table = micr(out, f"stain-{name}_space-2PE_desc-injection_sites.tsv")
    assert points_of(table) == pytest.approx(np.array([brain.world(place) for place in SITES[name]]), abs=0.05)
    assert [row["cells"] for row in rows_of(table)] == ["n/a"] * len(SITES[name])
    volumes = [float(row["volume_mm3"]) for row in rows_of(table)]
    assert volumes == pytest.approx([4 / 3 * np.pi * (RADIUS / 1000) ** 3] * len(volumes), rel=0.3)
    mask = micr(out, f"stain-{name}_space-2PE_desc-injection_mask.nii.gz")
    assert voxels(mask).sum() * np.prod(nib.load(mask).header.get_zooms()) == pytest.approx(sum(volumes), rel=1e-3)


def test_the_tracers_share_one_store_in_which_each_has_a_mask_and_a_colour(two_tracers):
    _, out, done = two_tracers
    (store,) = out.glob("sub-01/micr/*.zarr")
    assert zarr.open_group(store / "labels").attrs["ome"]["labels"] == ["tracer-GFP", "tracer-tdT"]
    shown = zarr.open_group(store).attrs["ome"]["omero"]["channels"]
    assert len({channel["color"] for channel in shown}) == 3
    assert [one.name for one in find_brains(out)] == ["sub-01"]
    assert any(text.startswith("GFP: 2 injection sites") for text in done.warnings)


def test_a_site_whose_bleed_saturates_the_other_channel_is_found_and_is_no_projection_there(tmp_path):
    brain, places = TissueBlock((900, 1050, 1900), pixel_um=5), {"GFP": (400, 520, 520), "tdT": (400, 520, 1380)}
    gfp, tdt = (brain.ball(site, places[name], 300, gain=gain) for name, gain in (("GFP", 12), ("tdT", 1)))
    channels = np.stack([brain.channel(light, ceiling=4095) for light in (0, gfp + 0.05 * tdt, tdt + 0.2 * gfp)])
    keys = {"ChannelRoles": ["background", "tracer:GFP", "tracer:tdT"], **brain.keys}
    run_steps(brains.write_sections(tmp_path / "bids", channels, **keys), out := tmp_path / "out", config(tmp_path))
    for name, place in places.items():
        sites = points_of(micr(out, f"stain-{name}_space-2PE_desc-injection_sites.tsv"))
        assert sites == pytest.approx(brain.world(place)[None], abs=0.05)
    found, leaked = (
        tracer_mm3_near(micr(out, f"stain-{name}_space-2PE_desc-tracer_density.nii.gz"), brain.world(places["GFP"]))
        for name in places
    )
    assert found > 0.1 and leaked < 0.02 * found


def test_a_lone_channel_serves_as_its_own_background(tmp_path):
    brain = block(1)
    light = brain.ball(site, SITES["GFP"][0], RADIUS) + brain.ball(terminal_field, FIELDS["tdT"], RADIUS)
    bids = brains.write_sections(tmp_path / "bids", brain.channel(light)[None], ChannelRoles=["tracer"], **brain.keys)
    done = run_steps(bids, out := tmp_path / "out", config(tmp_path))
    assert "no background channel" in " ".join(done.warnings)
    assert points_of(micr(out, "space-2PE_desc-injection_sites.tsv")) == pytest.approx(
        brain.world(SITES["GFP"][0])[None], abs=0.05
    )
    density = micr(out, "space-2PE_desc-tracer_density.nii.gz")
    assert tracer_mm3_near(density, brain.world(FIELDS["tdT"])) > 0.1
    assert tracer_mm3_near(density, brain.world(SITES["GFP"][1])) < 1e-4
    registered = voxels(done.results("registrable").image)
    assert registered.max() < 2.5 * np.median(registered[registered > 100])


def test_a_dimmer_site_in_the_injection_channel_is_listed_with_its_cells_unless_the_config_says_one(tmp_path):
    first = brains.tiny_brain().astype(float)
    label = np.maximum(first - brains.tiny_brain(tracer=False), 0)
    both = first + 0.45 * label[..., ::-1] * np.array([0, 1, 1])[:, None, None, None]
    bids, out = brains.write_sections(tmp_path / "bids", both.astype("u2")), tmp_path / "out"
    table, mirrored = micr(out, "space-2PE_desc-injection_sites.tsv"), brains.SITE * (1, 1, -1) + (0, 0, 199)
    run_steps(bids, out)
    assert points_of(table) == pytest.approx(brains.world([brains.SITE, mirrored]), abs=0.03)
    cells = [int(row["cells"]) for row in rows_of(table)]
    assert min(cells) >= len(brains.CELLS) and sum(cells) == len(
        rows_of(micr(out, "space-2PE_desc-injection_cells.tsv"))
    )
    centre = json.loads(micr(out, "space-2PE_desc-injection_mask.json").read_text())["Centre"]
    assert centre == pytest.approx(brains.world(brains.SITE), abs=0.03)
    run_steps(bids, out, config(tmp_path, "[injection]\nsites = 1\n"))
    assert points_of(table) == pytest.approx(brains.world([brains.SITE]), abs=0.03)


@pytest.mark.parametrize(
    ("words", "said"),
    [
        ("--tracer GFP_1=a", "'GFP_1' is not a BIDS label"),
        ("--tracer =a", "not a BIDS label"),
        ("--tracer GFP=", "has no source"),
        ("--tracer GFP=a --tracer GFP=b", "given twice"),
        ("--tracer GFP=a --cells gfp=b", "two channels have the name GFP"),
        ("--tracer GFP=a --injection tdT=b", "tdT names no tracer"),
        ("--tracer a --injection tdT=b", "tdT names no tracer"),
        ("--tracer GFP=a --tracer tdT=b --injection c", "names no tracer. Give it the name of its tracer: GFP or tdT"),
    ],
)
def test_wrong_names_are_refused_at_import(tmp_path, words, said):
    command = ["import", "sections", tmp_path / "bids", "--subject", "01", "--orientation", "RIP", *words.split()]
    outcome = bmcr(*command, check=False)
    assert outcome.status and said in outcome.text
    assert not (tmp_path / "bids").exists()


def test_a_tissuecyte_folder_takes_names_and_needs_no_background(tmp_path):
    source = brains.write_tissuecyte(tmp_path / "scan", brains.tiny_brain())
    roles = ["--channel-roles", "other", "Tracer:GFP", "injection"]
    bmcr("import", "tiles", tmp_path / "bids", source, "--subject", "01", "--orientation", "RIP", *roles)
    run_steps(tmp_path / "bids", out := tmp_path / "out")
    (centre,) = points_of(micr(out, "stain-GFP_space-2PE_desc-injection_sites.tsv"))
    assert centre == pytest.approx(brains.world(brains.SITE), abs=0.05)
    assert voxels(micr(out, "stain-GFP_space-2PE_desc-tracer_density.nii.gz"))[20:].sum() == pytest.approx(96, rel=0.1)


def test_a_renamed_tracer_leaves_nothing_under_its_old_name(tmp_path):
    bids = brains.write_sections(
        tmp_path / "bids", brains.tiny_brain()[:2, 4:8], ChannelRoles=["background", "tracer:A"]
    )
    run_steps(bids, out := tmp_path / "out")
    assert list(out.rglob("*stain-A*.nii.gz"))
    (sidecar := micr(bids, "2PE.json")).write_text(sidecar.read_text().replace("tracer:A", "tracer:B"))
    run_steps(bids, out)
    assert not list(out.rglob("*stain-A*")) + list(out.rglob("tracer-A"))
    assert voxels(micr(out, "stain-B_space-2PE_desc-tracer_density.nii.gz")).any()


def test_a_site_that_is_drawn_where_no_channel_shows_it_gets_one_statement(tmp_path):
    bids = brains.write_sections(tmp_path / "bids", brains.tiny_brain()[:1], ChannelRoles=["background"])
    drawn = micr(bids / "derivatives/annotations", "desc-injection_mask.nii.gz")
    drawn.parent.mkdir(parents=True)
    affine = np.diag([0.05, 0.05, 0.05, 1])
    affine[:3, 3] = brains.world(brains.SITE) - 0.1
    nib.save(nib.Nifti1Image(np.ones((5, 5, 5), "u1"), affine), drawn)
    bmcr_app(bids, out := tmp_path / "out")
    page = (out / "sub-01.html").read_text()
    assert "the injection site is the mask that you drew" in page and "mm³, from the drawn mask" in page
    assert "no injection site" not in page.lower() and "on the tracer channel" not in page


def test_a_drawn_site_must_name_its_tracer(tmp_path):
    roles = ["background", "tracer:GFP", "tracer:tdT"]
    bids = brains.write_sections(tmp_path / "bids", brains.tiny_brain()[:, :2], ChannelRoles=roles)
    drawn = micr(bids / "derivatives/annotations", "stain-tdT_desc-injection_mask.nii.gz")
    drawn.parent.mkdir(parents=True)
    nib.save(nib.Nifti1Image(np.ones((4, 4, 4), "u1"), np.eye(4)), drawn)
    plan = plan_of(bids, tmp_path / "out")
    assert [one.annotations.files for one in plan.acquisitions[0].tracers] == [{}, {"injection": drawn}]
    assert not [note for note in plan.all_notes if "NOT used" in note]
    sought, given = (note for note in plan.all_notes if "no injection channel" in note)
    assert "GFP, so the site is sought" in sought and "tdT, so the injection site is the mask that you drew" in given
    drawn.rename(micr(bids / "derivatives/annotations", "desc-injection_mask.nii.gz"))
    with pytest.raises(DataError, match="does not say which injection"):
        plan_of(bids, tmp_path / "out")
