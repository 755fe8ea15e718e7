"""Brains whose intensity was normalised differently, or whose axons were found less well."""

import json

import numpy as np
import pandas as pd
import pytest

from bmcr_app.io.files import sidecar_of
from bmcr_app.statistics.quality import less_sensitive
from bmcr_app.statistics.tracer_totals import commonest_normalisation
from support import slab_study as slab
from support.app import bmcr_app, micr, voxels
from support.group import write_recovery

CASES = [slab.Case(f"0{n}", n, "L") for n in (1, 2, 3)]


@pytest.fixture(scope="module")
def mixed(tmp_path_factory):
    """sub-01 is as bmcr-app 0.1.0 left it: divided by its maximum without a word, and with no recovery test."""
    root = tmp_path_factory.mktemp("mixed")
    bids, out = slab.make_study(root, CASES, flat=False)
    for label, faintest in (("02", 0.5), ("03", 4)):
        write_recovery(out, label, faintest)
        for pattern in ("*_intensity.nii.gz", "*_connectivity.tsv"):
            for sidecar in map(sidecar_of, (out / f"sub-{label}" / "micr").glob(pattern)):
                keys = json.loads(sidecar.read_text()) if sidecar.exists() else {}
                sidecar.write_text(json.dumps(keys | {"Normalisation": "percentile99"}))
    for label, model in (("01", {}), ("02", {"Model": None}), ("03", {"Model": "lab.safetensors"})):
        keys = {"Calibration": {"Method": "unet"}, **model}
        micr(out, "space-2PE_desc-tracer_density.json", label).write_text(json.dumps(keys))
    config = slab.write_config(root, **{"pools.p": ["sub-01", "sub-02"]})
    return out / "group", bmcr_app(bids, out, "--config", config, level="group").text


def table(path):
    return pd.read_csv(path, sep="\t", index_col=0)


def test_intensities_that_were_normalised_differently_are_never_mixed(mixed):
    folder, text = mixed
    assert text.count("The intensities of sub-01 are left out") == 1
    name = "space-Slab_atlas-Areas_stat-{}_desc-anterograde_{}"
    intensity, density = (table(folder / name.format(measure, "matrix.tsv")) for measure in ("intensity", "density"))
    assert intensity.loc["sub-01"].isna().all() and density.notna().all(axis=None)
    assert np.allclose(intensity.drop("sub-01"), density.drop("sub-01") / 2)
    assert json.loads((folder / name.format("intensity", "matrix.json")).read_text())["Normalisation"] == "percentile99"
    assert np.allclose(table(folder / name.format("intensity", "pools.tsv")).loc["p_max"], intensity.loc["sub-02"])
    assert np.allclose(voxels(folder / "space-Slab_desc-pAnterogradeMax_intensity.nii.gz"), CASES[1].density() / 2)
    assert voxels(folder / "space-Slab_desc-pAnterogradeCount_intensity.nii.gz").max() == 1
    quality = table(folder / "quality.tsv")
    assert quality.intensity_normalisation.tolist() == ["maximum", "percentile99", "percentile99"]
    assert quality.intensity_sum.isna().tolist() == quality.intensity_median.isna().tolist() == [True, False, False]


def test_tracer_volumes_of_different_networks_are_not_mixed_silently(mixed):
    assert "(that of bmcr-app 0.1.0: sub-01; the shipped one: sub-02; lab.safetensors: sub-03)" in mixed[1]


def test_the_recovery_tests_are_compared_between_brains(mixed):
    folder, text = mixed
    found = table(folder / "quality.tsv")[["axons_found", "faintest_axon", "false_area"]]
    np.testing.assert_array_equal(found, [[np.nan] * 3, [1, 0.5, 0.0001], [0, 4, 0.0001]])
    assert "over twice as bright to be found in sub-03 as" in text
    page = (folder.parent / "group.html").read_text()
    assert "Recovery of synthetic axons" in page and "There is no recovery test for sub-01." in page


def test_the_commonest_normalisation_is_compared_and_a_tie_goes_to_the_percentile():
    assert commonest_normalisation(["percentile99", "maximum", "maximum"]) == "maximum"
    assert commonest_normalisation(["maximum", "percentile99"]) == "percentile99"


def test_a_brain_in_which_no_planted_axon_is_found_is_less_sensitive():
    assert less_sensitive({"a": 0.5, "b": 1.0, "c": 0.4, "d": np.inf}) == ["d"]
