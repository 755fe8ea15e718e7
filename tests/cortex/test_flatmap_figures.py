import io

import numpy as np
import pytest

from bmcr_app.core.volume import Volume
from bmcr_app.cortex.files import store
from bmcr_app.cortex.profiles import depth_profiles
from bmcr_app.io.tables.tabular import write_table
from bmcr_app.report.flatmaps import depth_figure, flatmap_figure
from bmcr_app.report.paper import Style
from bmcr_app.report.profiles import profile_panels, read_profiles

NAMES = {1: "front", 2: r"$\bad{$", 70000: "top"}


@pytest.fixture(scope="module")
def drawn(ball, ball_flatmaps):
    """Superficial signal in the left hemisphere only; the right is half imaged."""
    masks = {hemi: ball_flatmaps[hemi].mask for hemi in "RL"}
    stacks = {
        hemi: Volume(mask.data * (np.arange(20) > 15) * float(hemi == "L"), mask.affine) for hemi, mask in masks.items()
    }
    coverage = {"L": masks["L"], "R": masks["R"].with_data(masks["R"].data & (np.arange(140) < 70)[:, None, None])}
    atlases = {hemi: store.load_atlas_stack(ball, "Cones", hemi) for hemi in masks}
    return stacks, masks, {"atlas_stacks": atlases, "names": NAMES, "coverage": coverage, "label": NAMES[2]}


@pytest.mark.parametrize("draw", [flatmap_figure, depth_figure])
def test_maps_mark_their_side_name_their_areas_and_grey_what_was_not_imaged(drawn, draw):
    stacks, masks, options = drawn
    figure = draw(stacks, masks, **options)
    figure.savefig(io.BytesIO(), format="png", dpi=30)
    left, right = figure.axes[:2]
    assert (left.get_title(), right.get_title()) == ("Left (L)", "Right (R)")
    assert set(NAMES.values()) <= {text.get_text() for text in left.texts}
    assert left.images[0].get_array()[60, 60, :3].max() > 0.9
    assert right.images[0].get_array()[60, 60, :3].max() < 0.05
    assert np.allclose(right.images[0].get_array()[60, 80, :3], 0.45)


def test_profiles_are_drawn_from_their_table_with_the_pia_on_top(drawn, ball_flatmaps, tmp_path):
    stacks, _, options = drawn
    left, right = (depth_profiles({"s": stacks[h]}, options["atlas_stacks"][h], ball_flatmaps[h]) for h in "LR")
    write_table(tmp_path / "profiles.tsv", left.header, left.rows(NAMES) + right.rows(NAMES))
    figure = profile_panels(list(read_profiles(tmp_path / "profiles.tsv", "s")), Style("density"))
    figure.savefig(io.BytesIO(), format="png", dpi=30)
    assert {axes.get_title() for axes in figure.axes} == set(NAMES.values())
    (values, depths), (nothing, _) = (line.get_data() for line in figure.axes[0].lines)
    assert figure.axes[0].get_ylim() == (1, 0) and depths[values > 0].max() < 0.2 and not nothing.any()
