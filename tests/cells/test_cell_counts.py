"""Cells of a known number in each area of a slab, counted in its template."""

import json

import numpy as np
import pytest

from bmcr_app.core.volume import Volume
from bmcr_app.cortex.cell_depths import cell_depth_profiles
from bmcr_app.cortex.cells import CorticalPlaces
from bmcr_app.cortex.files import store
from bmcr_app.spaces.templates import Template
from support import slab_study as slab
from support.app import bmcr_app, micr, points_of, rows_of
from support.slab_cells import map_slab_cells

COUNTS = "stain-Fos_space-Slab_atlas-Areas_desc-labelled_counts.tsv"
NUMBERS = {(1, "L"): 50, (2, "L"): 30, (3, "L"): 10, (1, "R"): 20}


@pytest.fixture(scope="module")
def template(tmp_path_factory):
    return slab.make_template(tmp_path_factory.mktemp("templates"), flat=False)


def column(out, name):
    rows = rows_of(micr(out, COUNTS))
    return {(int(row["index"]), row["hemisphere"]): float(row[name].replace("n/a", "nan")) for row in rows}


def test_without_a_site_cells_have_counts_and_densities_but_no_flne(template, tmp_path):
    """The brain is larger than the template, area 9 was not imaged, and five cells lie just beneath the cortex."""
    case = slab.Case("01", 0, "", scale=1.25, lost=9)
    points = map_slab_cells(tmp_path, template, case, NUMBERS | {(0, "L"): 5})
    assert np.allclose(points_of(micr(tmp_path, "stain-Fos_space-Slab_desc-labelled_cells.tsv")), points)
    cells, volume_mm3 = column(tmp_path, "cells"), slab.region(2, "L").sum() * (slab.STEP * 1.25) ** 3
    assert {region: count for region, count in cells.items() if count > 0} == NUMBERS
    assert cells[4, "R"] == 0 and np.isnan(cells[9, "L"])
    assert column(tmp_path, "density")[2, "L"] == pytest.approx(30 / volume_mm3)
    assert column(tmp_path, "corrected_density")[2, "L"] == pytest.approx(30 / volume_mm3 / 0.3)
    assert column(tmp_path, "share")[1, "R"] == pytest.approx(20 / 110)
    assert np.isnan(list(column(tmp_path, "flne").values())).all()


def test_flne_leaves_out_the_injected_area_and_what_the_site_spills(template, tmp_path):
    map_slab_cells(tmp_path, template, slab.Case("01", 1, "L"), NUMBERS, in_site={(1, "L"): 40, (2, "L"): 20})
    flne = column(tmp_path, "flne")
    assert flne[2, "L"] == flne[3, "L"] == 0.5 and np.isnan([flne[1, "L"], flne[1, "R"]]).all()
    assert column(tmp_path, "share")[1, "R"] == 0.5
    assert (column(tmp_path, "cells")[2, "L"], column(tmp_path, "cells_in_site")[2, "L"]) == (30, 20)
    assert json.loads(micr(tmp_path, COUNTS).with_suffix(".json").read_text())["Hemisphere"] == "L"


def test_depth_profiles_begin_at_the_pia(tmp_path):
    flatmap = store.find_flatmap(slab.make_template(tmp_path), "L").load()
    areas, imaged = (
        Volume(one[*slab.VOXELS["L"], slab.CORTEX], slab.FLAT) for one in (slab.AREAS, 0.5 * (slab.AREAS < 9))
    )
    flat = flatmap.grid.to_world([(1, 5, 1)] * 3 + [(1, 5, 0)] * 2)  # in area 2
    places = CorticalPlaces(np.array([*"LLLLR"]), flat, flat[:, 2], flat[:, 2])
    profiles = cell_depth_profiles(places, areas, flatmap, imaged)
    assert profiles.depth_from_pia.tolist() == [0.25, 0.75]
    assert profiles.means["cells"][:3].tolist() == [[0, 0], [3, 1], [0, 0]]
    assert profiles.means["density"][1] == pytest.approx(np.array([3, 1]) / (0.5 * 16 * slab.STEP**3))
    assert np.isnan(profiles.means["cells"][8]).all()


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    """Two brains with only a channel of cells. The first has a site, and the second was imaged more densely."""
    top, cases = tmp_path_factory.mktemp("study"), [slab.Case("01", 1, "R"), slab.Case("02", 1, "R")]
    bids, out = slab.make_study(top, cases, flat=False)
    for path in out.glob("sub-*/micr/*"):
        if not any(desc in path.name for desc in ("background", "coverage")):
            path.unlink()
    template, numbers = Template("Slab", bids / "derivatives/templateflow/tpl-Slab"), NUMBERS | {(2, "R"): 7}
    map_slab_cells(out, template, cases[0], numbers)
    map_slab_cells(out, template, slab.Case("02", 0, ""), numbers, sampled=1)
    return bids, out


def test_the_group_compares_cells_with_and_without_a_site(study):
    bids, out = study
    said = bmcr_app(bids, out, "--config", slab.write_config(bids.parent), level="group").text
    assert "injected side is unknown" not in said and "sub-01_stain-Fos (30%), sub-02_stain-Fos (100%)" in said

    def matrix(stat, desc):
        rows = rows_of(out / f"group/space-Slab_atlas-Areas_stat-{stat}_desc-{desc}_matrix.tsv")
        return {row["injection"]: row for row in rows}

    assert [(row["L_A2"], row["R_A2"]) for row in matrix("cells", "labelled").values()] == [("30", "7")] * 2
    first, second = (float(row["L_A2"]) for row in matrix("correctedDensity", "labelled").values())
    assert first == pytest.approx(second / 0.3)
    ((name, row),) = matrix("cells", "retrograde").items()
    assert (name, row["ipsi_A2"], row["contra_A2"]) == ("sub-01_stain-Fos", "7", "30")
