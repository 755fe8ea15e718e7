import nibabel as nib
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bmcr_app.core.errors import DataError
from bmcr_app.core.streamlines import Streamlines
from bmcr_app.io.streamlines import read_streamlines, write_streamlines


@given(st.lists(st.integers(1, 9), max_size=12), st.integers(1, 30))
def test_nibabel_and_we_read_each_others_streamlines(tmp_path_factory, sizes, batch):
    folder, rng = tmp_path_factory.mktemp("tck"), np.random.default_rng(0)
    lines = [rng.normal(0, 9, (size, 3)).astype("f4") for size in sizes]
    assert write_streamlines(folder / "ours.tck", [Streamlines.of(lines[:2]), Streamlines.of(lines[2:])]) == len(lines)
    theirs = nib.streamlines.load(folder / "ours.tck").streamlines
    assert [line.tolist() for line in theirs] == [line.tolist() for line in lines]
    nib.streamlines.save(nib.streamlines.Tractogram(lines, affine_to_rasmm=np.eye(4)), folder / "theirs.tck")
    found = list(read_streamlines(folder / "theirs.tck", points=batch))
    assert [size for one in found for size in one.sizes] == sizes
    assert [point for one in found for point in one.points.tolist()] == [p for line in lines for p in line.tolist()]


def test_lengths_and_ends_do_not_bridge_two_streamlines():
    lines = Streamlines.of([np.array([[0, 0, 0], [3, 4, 0], [3, 4, 1]]), np.array([[9, 9, 9], [9, 7, 9]])])
    assert lines.lengths.tolist() == [6, 2]
    assert lines.ends.tolist() == [[[0, 0, 0], [3, 4, 1]], [[9, 9, 9], [9, 7, 9]]]


@pytest.mark.parametrize(("keep", "words"), [(slice(-20), "cut short"), (slice(30), "header"), (slice(5, None), "not")])
def test_a_damaged_file_is_refused(tmp_path, keep, words):
    path = tmp_path / "lines.tck"
    write_streamlines(path, [Streamlines.of([np.ones((4, 3))])])
    path.write_bytes(path.read_bytes()[keep])
    with pytest.raises(DataError, match=words):
        list(read_streamlines(path))
