"""Allen's ids, which float32 cannot tell apart, from a BrainGlobe folder through both levels to the Explorer."""

import json

import numpy as np
import pytest
from numcodecs import Blosc

from bmcr_app.explorer.site import ExplorerSite
from support.app import bmcr, bmcr_app, micr, rows_of, save_nifti
from support.ontology import ACRONYMS, LEAVES, SUMMARY, annotation, brainglobe_folder

DENSITIES = dict(zip(LEAVES, (1, 0.125, 0.25, 0.5, 0), strict=True))
IN_UM = np.diag([500, 400, 300, 1])


@pytest.fixture(scope="module")
def out(tmp_path_factory):
    top, labels = tmp_path_factory.mktemp("allen"), annotation()
    where = ("--templates-dir", top / "spaces")
    bmcr("template", "import", "Toy", "--brainglobe", brainglobe_folder(top), *where)
    site = labels == 320
    site[:, :, 8:] = False
    density = np.select([labels == index for index in DENSITIES], list(DENSITIES.values())).astype("f4")
    files = ("--density", save_nifti(top / "density.nii", density, IN_UM))
    files += (
        "--injection",
        save_nifti(top / "site.nii", np.uint8(site), IN_UM),
        "--orientation",
        "PIL",
        "--units",
        "um",
    )
    for subject, more in (("01", ("--citation", "Roe R (2004). A map.")), ("02", ())):
        bmcr("import", "map", top / "bids", "--subject", subject, "--space", "Toy", *files, *more, *where)
    for level in ("participant", "group"):
        bmcr_app(top / "bids", top / "out", *where, level=level)
    return top / "out"


def test_region_tables_keep_each_id_with_its_acronym(out):
    for atlas, truth in (("Toy", DENSITIES), ("Toysummary", {985: 1, 312782574: 0.1875, 614454277: 0.5})):
        rows = rows_of(micr(out, f"space-Toy_atlas-{atlas}_desc-tracer_connectivity.tsv"))
        assert {int(row["index"]): float(row["density"]) for row in rows} == pytest.approx(truth)
        assert all(row["acronym"] == ACRONYMS[int(row["index"])] for row in rows)


def test_the_groups_matrix_keeps_their_regions_apart(out):
    [row, _] = rows_of(out / "group/space-Toy_atlas-Toy_stat-density_desc-anterograde_matrix.tsv")
    assert {index: float(row[f"ipsi_{ACRONYMS[index]}, in full"]) for index in LEAVES} == pytest.approx(DENSITIES)


def test_the_explorer_keeps_them(out):
    site = ExplorerSite(out)
    [space] = [one for one in site.catalogue["spaces"] if one["id"] == "Toy"]
    for atlas in space["atlases"]:
        truth = SUMMARY if atlas["name"] == "Toysummary" else set(LEAVES)
        names = json.loads(site.made_file(f"data/{atlas['regions']}/names.json"))
        assert {int(index): short for index, (_, short) in names.items()} == {i: ACRONYMS[i] for i in truth}
        count = json.loads(site.made_file(f"data/{atlas['stack']}/about.json"))["shape"][0]
        planes = (Blosc().decode(site.made_file(f"data/{atlas['stack']}/{n}.bin")) for n in range(count))
        assert {index for plane in planes for index in np.frombuffer(plane, np.int32).tolist()} - {0, 1} == truth
    assert len(space["atlases"]) == 2


def test_the_methods_texts_credit_the_atlas_and_what_any_subject_came_from(out):
    for page in ("logs/CITATION.md", "group.html", "sub-01.html"):
        text = (out / page).read_text()
        for words in ("Toy et al 2001", "Claudi F", "Wang Q", "Roe R (2004)"):
            assert words in text, page
    assert "Roe R" not in (out / "sub-02.html").read_text()
