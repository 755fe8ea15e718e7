"""Where the shapes of a drawing lie, against positions worked out here."""

import io

import numpy as np
import pytest
import svgelements
from hypothesis import given
from hypothesis import strategies as st

from bmcr_app.core.errors import DataError
from bmcr_app.io.plots.svg_shapes import read_shapes

SVG = '<svg xmlns="http://www.w3.org/2000/svg">{}</svg>'


def lines_of(folder, drawing):
    (folder / "plot.svg").write_text(SVG.format(drawing))
    return [line for shape in read_shapes(folder / "plot.svg") for line in shape.lines]


@given(degrees=st.integers(-180, 180), scale=st.sampled_from([-2, 0.5, 3]), shift=st.integers(-99, 99))
def test_nested_transforms_apply_from_the_inside_out(tmp_path_factory, degrees, scale, shift):
    inner = f'<polygon points="3,4 5,4 5,9" transform="rotate({degrees} 1 2) scale({scale},1)"/>'
    [line] = lines_of(tmp_path_factory.getbasetemp(), f'<g transform="translate({shift} 7)">{inner}</g>')
    corners = np.array([3, 5, 5, 3]) * scale + 1j * np.array([4, 4, 9, 4])
    expected = (corners - (1 + 2j)) * np.exp(1j * np.radians(degrees)) + (1 + 2j) + (shift + 7j)
    assert np.allclose(line @ [1, 1j], expected)


@pytest.mark.parametrize(
    ("drawing", "point"),
    [
        ('<line x1="1in" y1="25.4mm"/>', (96, 96)),
        ('<line x1="1" y1="2" transform="skewX(45)"/>', (3, 2)),
        ('<line x1="1" y1="2" transform="matrix(0 1 -1 0 10 20)"/>', (8, 21)),
        ('<svg x="5" width="40" height="20" viewBox="0 0 10 10"><line x1="1" y1="2"/></svg>', (17, 4)),
        (
            '<svg width="40" height="20" viewBox="0 0 10 10" preserveAspectRatio="xMaxYMin"><line x1="1"/></svg>',
            (22, 0),
        ),
        ('<svg width="40" height="20" viewBox="1 0 10 10" preserveAspectRatio="none"><line x1="2"/></svg>', (4, 0)),
    ],
)
def test_units_and_view_boxes(tmp_path, drawing, point):
    assert lines_of(tmp_path, drawing)[0][0] == pytest.approx(point, abs=1e-3)


def test_curves_are_followed(tmp_path):
    arc, parabola = lines_of(tmp_path, '<path d="M5,0 A5,5 0 0 1 -5,0 M-2,4 Q0,-4 2,4"/>')
    assert len(arc) > 4 and np.allclose(np.hypot(*arc.T), 5) and arc[:, 1].max() == pytest.approx(5)
    assert len(parabola) > 4 and np.allclose(parabola[:, 1], parabola[:, 0] ** 2)


@pytest.mark.parametrize("length", ["left", "5%", "2em"])
def test_a_place_that_is_no_absolute_length_is_refused(tmp_path, length):
    with pytest.raises(DataError, match="not an absolute length"):
        lines_of(tmp_path, f'<circle cx="{length}" r="1"/>')


def test_what_svgelements_own_walk_would_lose(tmp_path):
    """Why the tree is walked by our code. Should this fail, `SVG.parse` can take over."""
    point, loop = '<circle cx="3" cy="4" r="0"/>', '<g id="a"><use href="#a"/></g>'
    assert np.allclose(lines_of(tmp_path, point), (3, 4))
    assert list(svgelements.SVG.parse(io.StringIO(SVG.format(point)))) == []
    with pytest.raises(DataError, match="past the limit"):
        lines_of(tmp_path, loop)
    with pytest.raises(RecursionError):
        svgelements.SVG.parse(io.StringIO(SVG.format(loop)))
