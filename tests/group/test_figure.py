from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest

from bmcr_app.core.geometry import Grid
from bmcr_app.io.files import write_sidecar
from bmcr_app.io.images.store import Pyramid, SectionWriter
from bmcr_app.report.figures.drawing import coverage_of
from bmcr_app.report.flatmaps import INKS
from support import slab_study as slab
from support.app import bmcr, micr

MATRIX = "space-Slab_atlas-Areas_stat-density_desc-anterograde_matrix.tsv"


def figure(tmp_path, kind, *words):
    """The picture's texts, and its numbers."""
    inputs = [word for word in words[:2] if not isinstance(word, str)]
    bmcr("figure", kind, *inputs, tmp_path / "f.svg", *words[len(inputs) :])
    texts = ["".join(text.itertext()).strip() for text in ElementTree.parse(tmp_path / "f.svg").findall(".//{*}text")]
    return texts, pd.read_csv(tmp_path / "f.tsv", sep="\t")


def test_a_matrix_keeps_names_as_editable_text_and_is_as_wide_as_asked(study, tmp_path):
    words = ("--row", "sub-03", "sub-02", "--column", "$x_$", "A9", "--side", "contra", "--width", 127, "--log")
    texts, numbers = figure(tmp_path, "matrix", study.group / MATRIX, *map(str, words))
    assert {"$x_$", "sub-03 · A3", "Contralateral"} <= set(texts)
    whole = pd.read_csv(study.group / MATRIX, sep="\t", index_col=0)
    assert numbers.set_index("injection").equals(whole.loc[["sub-03", "sub-02"], ["contra_$x_$", "contra_A9"]])
    assert 'width="360pt"' in (tmp_path / "f.svg").read_text()
    for name in ("one.pdf", "two.pdf"):
        bmcr("figure", "matrix", study.group / MATRIX, tmp_path / name, "--row", "sub-01", "--column", "A1")
    assert (tmp_path / "one.pdf").read_bytes() == (tmp_path / "two.pdf").read_bytes()
    assert b"/Type3" not in (tmp_path / "one.pdf").read_bytes()


def test_a_flat_map_shows_the_depths_asked_for_and_not_what_was_not_imaged(study, tmp_path):
    stacks = [micr(study.out, f"hemi-{hemi}_space-Slab_desc-tracerDensity_flatmap.nii.gz", "03") for hemi in "LR"]
    texts, numbers = figure(tmp_path, "flatmap", *stacks, "--depth", "0", "0.4")
    assert {"Left", "Right", "1 mm"} <= set(texts)
    upper = np.where(study.cases[2].coverage, study.cases[2].density(), np.nan)[*slab.VOXELS["R"], slab.CORTEX.stop - 1]
    assert np.allclose(numbers.query("panel == 'Right'").value, upper.ravel(), equal_nan=True)
    assert set(numbers[numbers.value.isna()].area) == {"A9"}


def test_axon_length_is_unknown_where_its_own_tracer_was_not_imaged(tmp_path):
    stack, seen = (tmp_path / f"sub-03_stain-A_desc-{desc}_flatmap.nii.gz" for desc in ("axonLength", "coverage"))
    seen.touch()
    assert coverage_of(stack) == seen


def test_a_pools_map_is_named_by_its_side_and_unlike_stacks_keep_their_own_scales(study, tmp_path):
    pooled = study.group / "hemi-L_space-Slab_desc-firstAnterogradeMeanContra_flatmap.nii.gz"
    cells = micr(study.out, "hemi-L_space-Slab_desc-retrogradeDensity_flatmap.nii.gz")
    texts, numbers = figure(tmp_path, "flatmap", pooled, cells)
    assert [title.split()[-1] for title in numbers.panel.unique()] == ["(contralateral)", "(left)"]
    assert sum(text.endswith("depth") for text in texts) == 2
    assert "cannot share an axis" in bmcr("figure", "profile", pooled, cells, tmp_path / "p.svg", check=False).text


def test_injections_are_merged_in_colours_with_their_sites_and_the_names_asked_for(study, tmp_path):
    ending = "space-Slab_desc-tracerDensity_flatmap.nii.gz"
    stacks = [micr(study.out, f"hemi-{hemi}_{ending}", subject) for subject in ("01", "02", "03") for hemi in "LR"]
    bmcr("figure", "flatmap", *stacks, tmp_path / "f.svg", "--merge", "--region", "a7", "$x_$")
    texts = [text.text for text in ElementTree.parse(tmp_path / "f.svg").findall(".//{*}text")]
    assert [texts.count(text) for text in ("Left", "Right", "A7", "$x_$", "A1")] == [1, 1, 2, 2, 0]
    assert pd.read_csv(tmp_path / "f.tsv", sep="\t").panel.nunique() == 6
    assert [(tmp_path / "f.svg").read_text().count(f"fill: {ink}; stroke: #000000") for ink in INKS[:4]] == [1, 1, 1, 0]
    assert "A7" not in figure(tmp_path, "flatmap", stacks[0], "--names", "none")[0]


def test_profiles_run_from_the_pia(study, tmp_path):
    stack = micr(study.out, "hemi-L_space-Slab_desc-tracerDensity_flatmap.nii.gz")
    numbers = figure(tmp_path, "profile", stack, "--region", "a3")[1]
    layers = study.cases[0].density()[slab.region(3, "L")].reshape(-1, slab.LAYERS).mean(axis=0)
    assert np.allclose(numbers[["depth_from_pia_normalised", "value"]], np.c_[[0.25, 0.75], layers[::-1]])
    rows = ["name,hemisphere,depth_from_pia_normalised,density", "V1,L,0.25,2", "V1,L,0.75,n/a", "V2,L,0.25,3"]
    (table := tmp_path / "profiles.csv").write_text("\n".join(rows))
    assert figure(tmp_path, "profile", table)[1].region.tolist() == ["V2", "V1", "V1"]


def test_sites_are_drawn_from_the_groups_table(study, tmp_path):
    texts, numbers = figure(tmp_path, "sites", study.group / "space-Slab_injections.tsv")
    assert ("mbca-CJ70-FB" in texts, len(numbers)) == (True, 22)


def test_a_section_has_left_on_the_left_and_its_overlays_numbers(study, tmp_path):
    image, overlay = (
        micr(study.out, f"space-Slab_desc-{d}.nii.gz", "02") for d in ("background_2PE", "tracer_density")
    )
    texts, numbers = figure(tmp_path, "section", image, "--z", "1.6", "--overlay", str(overlay))
    assert texts.index("L") < texts.index("R")
    assert np.allclose(numbers.columns[2:].astype(float), slab.POINTS[:, 0, 0, 0])
    layers = {name: rows.iloc[::-1, 2:].to_numpy().T for name, rows in numbers.groupby("layer")}
    assert np.allclose(layers["tracer density"], study.cases[1].density()[:, :, 3])
    assert np.array_equal(layers["Areas index"], slab.AREAS[:, :, 3])


def test_a_store_is_shown_at_full_resolution_close_up_and_coarser_from_afar(tmp_path):
    grid = Grid.of_sections((2, 60, 1600), (0.05, 0.002, 0.002), (0, 0, 0), "LIP")
    store, pixels = Pyramid(tmp_path / "a_2PE.ome.zarr", grid, ["background"]), np.zeros((1, 60, 1600), np.uint16)
    pixels[0, 20, 1000] = 400
    store.prepare()
    SectionWriter(store, 1).push(pixels)
    write_sidecar(store.path, {"Affine": grid.affine, "ChannelRoles": ["background"]})
    for box, brightness in ((("--box", "-2.02", "-1.9", "-0.06", "0"), 400), ((), 100)):
        numbers = figure(tmp_path, "section", store.path, "--y", "-0.05", *box)[1].set_index("z").iloc[:, 1:].stack()
        assert numbers.max() == brightness
        assert np.array(numbers.idxmax(), float) == pytest.approx((-0.04, -2.0), abs=0.0011)


def test_a_stained_section_keeps_its_colours(tmp_path):
    grid = Grid.of_sections((1, 8, 8), (0.05, 0.01, 0.01), (0, 0, 0), "RIP")
    store = Pyramid(tmp_path / "a_BF.ome.zarr", grid, ["red", "green", "blue"])
    store.prepare()
    SectionWriter(store, 0).push(np.tile(np.array([150, 90, 200], np.uint16)[:, None, None], (8, 8)))
    write_sidecar(store.path, {"Affine": grid.affine, "ChannelRoles": store.channels})
    numbers = figure(tmp_path, "section", store.path)[1].groupby("layer").max().iloc[:, -1]
    assert numbers.to_dict() == {"stain R": 150, "stain G": 90, "stain B": 200}


@pytest.mark.parametrize(
    ("kind", "name", "words", "said"),
    [
        ("matrix", MATRIX, ("--row", "sub-1"), "The nearest are: sub-10"),
        ("matrix", MATRIX, ("--log", "--range", 0, 1), "from above 0"),
        ("matrix", "quality.tsv", (), "participant_id is 'sub-01'"),
        ("flatmap", "space-Slab_desc-firstAnterogradeMax_intensity.nii.gz", ("--hemi", "L"), "lies on no flat map"),
        ("section", "hemi-L_space-Slab_desc-firstAnterogradeMaxIpsi_flatmap.nii.gz", (), "figure flatmap"),
        ("section", "space-Slab_desc-firstAnterogradeMax_intensity.nii.gz", ("--y", 1200), "runs from -3.50 to 3.50"),
        ("section", "space-Slab_desc-firstAnterogradeMax_intensity.nii.gz", ("--atlas", "B"), "It has: Areas"),
    ],
)
def test_mistakes_are_named_and_nothing_is_written(study, tmp_path, kind, name, words, said):
    outcome = bmcr("figure", kind, study.group / name, tmp_path / "f.svg", *words, check=False)
    assert (outcome.status > 0, said in outcome.text, list(tmp_path.iterdir())) == (True, True, []), outcome.text


def test_the_numbers_never_replace_another_table(study):
    path = study.group / MATRIX
    before = path.read_bytes()
    assert "would replace" in bmcr("figure", "matrix", path, path.with_suffix(".pdf"), check=False).text
    assert path.read_bytes() == before
