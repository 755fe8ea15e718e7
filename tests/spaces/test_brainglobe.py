import json
import sys
from types import SimpleNamespace

import numpy as np
import pytest
import tifffile

from bmcr_app.io.tables.tabular import write_table
from bmcr_app.spaces.credit import atlas_citations, template_citations
from bmcr_app.spaces.templates import TemplateLibrary, main_atlas
from support.app import bmcr, rows_of
from support.ontology import ACRONYMS, LEAVES, SUMMARY, annotation, brainglobe_folder, flat

FETCH = ("template", "fetch", "brainglobe:toy_mouse_500um")


def places(root, *point):
    rows = json.loads(bmcr("whereami", *point, "--radius", 0, "--json", "--templates-dir", root).text)
    return {row["atlas"]: (row["index"], row["acronym"], row["hemisphere"]) for row in rows}


def test_a_folder_gives_an_image_a_mask_and_two_atlases_on_the_right_sides(tmp_path):
    bmcr("template", "import", "Toy", "--brainglobe", brainglobe_folder(tmp_path), "--templates-dir", tmp_path)
    template = TemplateLibrary.of(tmp_path).get("Toy")
    assert np.array_equal(template.atlas("Toy").labels.data, annotation())
    assert np.array_equal(template.mask().data, annotation() > 0)
    assert (list(template.images), template.midline, main_atlas(template)) == (["2PE"], -2.4, "Toysummary")
    assert template.label_table("Toy").names.keys() == set(LEAVES)
    summary = rows_of(template.atlases["Toysummary"][1])
    assert {int(row["index"]): row["abbreviation"] for row in summary} == {index: ACRONYMS[index] for index in SUMMARY}
    assert summary[-1]["color"] == "#019d05"

    assert places(tmp_path, -1, -10.2, -1) == {"Toy": (81, "VL", "R")}
    assert places(tmp_path, -3, -6.2, -1) == {
        "Toy": (312782587, "VISli5", "L"),
        "Toysummary": (312782574, "VISli", "L"),
    }
    assert template_citations(template)[0] == "Toy et al 2001"
    assert "Wang Q" in atlas_citations(template, ["Toysummary"])[0]


def test_a_table_rolls_up_to_summary_structures_or_any_others_with_exact_ids(tmp_path):
    bmcr("template", "import", "Toy", "--brainglobe", brainglobe_folder(tmp_path), "--templates-dir", tmp_path)
    source, output = tmp_path / "space-Toy_atlas-Toy_counts.tsv", tmp_path / "out.tsv"
    write_table(source, ("index", "acronym", "cells"), [(i, ACRONYMS[i], 2**n) for n, i in enumerate(LEAVES)])

    def rolled(*words):
        outcome = bmcr("atlas", "rollup", source, output, "--templates-dir", tmp_path, *words, check=False)
        return outcome.text if outcome.status else [(r["index"], r["acronym"], r["cells"]) for r in rows_of(output)]

    assert rolled() == [("985", "MOp", "1"), ("312782574", "VISli", "6"), ("614454277", "Su3", "8")]
    assert rolled("--structures", "isocortex", 614454277) == [("315", "Isocortex", "7"), ("614454277", "Su3", "8")]
    said = bmcr("atlas", "rollup", source, output, "--templates-dir", tmp_path, "--structures", "Isocortex").text
    assert "lies in none of the larger structures: 2 regions, such as" in said
    assert "MOp is a part of Isocortex" in rolled("--structures", "Isocortex", "MOp")
    assert "Did you mean Isocortex" in rolled("--structures", "Isokortex")
    assert "table of Toy instead" in rolled("--structures", "Isocortex", "--atlas", "Toysummary")


@pytest.mark.parametrize("source", ["", "toy_mouse_500um_v1.2"])
def test_a_copy_on_disk_needs_no_further_package(tmp_path, monkeypatch, source):
    monkeypatch.setitem(sys.modules, "brainglobe_atlasapi", None)
    brainglobe_folder(tmp_path)
    assert "bmcr-app[brainglobe]" in bmcr(*FETCH, "--templates-dir", tmp_path, check=False).text
    there = ("--source", tmp_path / source, "--templates-dir", tmp_path)
    assert bmcr("template", "fetch", "brainglobe:toy_mouse_25um", *there, check=False).status in (64, 66)
    bmcr(*FETCH, *there, "--contrast", "SPIM")
    [template] = TemplateLibrary((tmp_path,)).templates().values()
    assert (template.name, list(template.images)) == ("ToyMouse500um", ["SPIM"])


def test_a_download_is_installed_whole_or_not_at_all(tmp_path, monkeypatch):
    """A stand-in takes the place of brainglobe-atlasapi, which would go to the network."""
    metadata = json.loads((brainglobe_folder(tmp_path) / "metadata.json").read_text())
    arrays = {"reference": annotation() % 251, "annotation": annotation()}
    replies = [SimpleNamespace(metadata=metadata, orientation="asr", structures_list=flat(), **arrays)]

    def download(name, **_):
        if not replies:
            raise ConnectionError("no route")
        return replies.pop()

    monkeypatch.setitem(sys.modules, "brainglobe_atlasapi", SimpleNamespace(BrainGlobeAtlas=download))
    bmcr(*FETCH, "--templates-dir", tmp_path / "first")
    assert places(tmp_path / "first", -1, -10.2, -1) == {"ToyMouse500um": (81, "VL", "R")}
    assert bmcr(*FETCH, "--templates-dir", tmp_path / "second", check=False).status == 75
    assert not (tmp_path / "second").exists()


@pytest.mark.exhaustive
def test_brainglobe_itself_finds_the_same_regions_and_sides(tmp_path, monkeypatch):
    monkeypatch.setenv("BRAINGLOBE_CONFIG_DIR", str(tmp_path))
    peer = pytest.importorskip("brainglobe_atlasapi", reason="the extra `brainglobe` is not installed")
    if not peer.__version__.startswith("2."):
        pytest.skip("later versions keep atlases in another form, and would download this one")
    (tmp_path / "bg_config.conf").write_text(
        f"[default_dirs]\nbrainglobe_dir = {tmp_path}\ninterm_download_dir = {tmp_path}\n"
    )
    theirs = peer.core.Atlas(brainglobe_folder(tmp_path))
    bmcr(*FETCH, "--templates-dir", tmp_path)
    grid = TemplateLibrary.of(tmp_path).get("ToyMouse500um").grid
    for voxel in np.random.default_rng(0).permutation(np.argwhere(annotation()))[:20]:
        index, _, side = places(tmp_path, *grid.to_world(voxel))["ToyMouse500um"]
        assert index == theirs.structure_from_coords(voxel)
        assert side == theirs.hemisphere_from_coords(voxel, as_string=True)[0].upper()


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"orientation": "aar"}, "orientation is 'aar'"),
        ({"resolution": 25}, "resolution is 25"),
        ({"resolution": [0.5, 0.4, 0.3]}, "not the size of a brain"),
        ({"shape": [48, 20, 32]}, "Download the atlas again"),
        ("cut short", "annotation.tiff"),
        ("lacking", "it lacks annotation.tiff"),
    ],
)
def test_a_broken_folder_is_refused_with_the_cause(tmp_path, changes, cause):
    folder = brainglobe_folder(tmp_path, **changes if isinstance(changes, dict) else {})
    labels = folder / "annotation.tiff"
    if changes == "cut short":
        tifffile.imwrite(labels, annotation(), compression="zlib")
        labels.write_bytes(labels.read_bytes()[:-10])
    elif changes == "lacking":
        labels.unlink()
    outcome = bmcr("template", "import", "Toy", "--brainglobe", folder, "--templates-dir", tmp_path, check=False)
    assert outcome.status in (65, 66)
    assert cause in outcome.text
    assert not (tmp_path / "tpl-Toy").exists()
