"""Our shards against Zarr's own writer and reader."""

import numpy as np
import pytest
import zarr

from bmcr_app.core.errors import UnreadableError
from bmcr_app.core.geometry import Grid
from bmcr_app.io.images.shards import CHUNK, SHARD, ChunkCache
from bmcr_app.io.images.store import Pyramid, SectionWriter


def pyramid_of(path, shape, *, labels=False):
    pyramid = Pyramid(path, Grid((2, *shape), np.eye(4)), ("one", "two"), labels=labels)
    pyramid.prepare()
    return pyramid


def section(shape, dtype):
    """With an empty chunk, one whose first row is empty, and a channel whose first shard is."""
    pixels = np.random.default_rng(0).integers(0, 3, (2, *shape), dtype)
    pixels[0, :CHUNK, :CHUNK] = pixels[0, CHUNK] = pixels[1, :SHARD, :SHARD] = 0
    return pixels


def write(pyramid, pixels, rows=CHUNK):
    writer = SectionWriter(pyramid, 1)
    for top in range(0, pixels.shape[1], rows):
        writer.push(pixels[:, top : top + rows])


@pytest.mark.parametrize(
    ("shape", "labels", "rows"), [((SHARD + 77, 530), False, CHUNK), ((1100, SHARD + 3), True, 2 * CHUNK)]
)
def test_shards_have_the_bytes_that_zarr_writes_and_any_box_reads_as_in_zarr(tmp_path, shape, labels, rows):
    ours, theirs = (pyramid_of(tmp_path / name, shape, labels=labels) for name in ("ours", "theirs"))
    write(ours, pixels := section(shape, "u1" if labels else "u2"), rows)
    theirs.level(0, "r+")[:, 1] = pixels
    theirs.level(1, "r+")[:, 1] = ours.level(1)[:, 1]
    expected = {path.relative_to(theirs.path): path.read_bytes() for path in theirs.shards(1)}
    found = {path.relative_to(ours.path): path.read_bytes() for path in ours.shards(1)}
    assert {name: content for name, content in found.items() if name.parts[0] in "01"} == expected
    rng = np.random.default_rng(1)
    for _ in range(20):
        channel, box = rng.integers(2), tuple(slice(*sorted(rng.integers(0, size + 50, 2))) for size in shape)
        np.testing.assert_array_equal(theirs.array().read(channel, 1, *box), pixels[channel, *box])
    assert not ours.array().read(0, 0, slice(None), slice(None)).any()


def test_a_store_keeps_the_compression_that_it_was_made_with(tmp_path):
    pyramid, pixels = pyramid_of(tmp_path / "ours", (600, 600)), section((600, 600), "u2")
    codec = zarr.codecs.BloscCodec(cname="zstd", clevel=1, shuffle="bitshuffle")
    layout = {"chunks": (1, 1, CHUNK, CHUNK), "shards": (1, 1, SHARD, SHARD), "compressors": codec, "overwrite": True}
    zarr.create_array(pyramid.path / "0", shape=(2, 2, 600, 600), dtype="u2", **layout)[:, 1] = pixels
    before = pyramid.shards(1)[0].read_bytes()
    pyramid.prepare()
    write(pyramid, pixels)
    assert pyramid.shards(1)[0].read_bytes() == before


@pytest.mark.parametrize("kept", [slice(0), slice(-1), slice(100, None)])
def test_a_damaged_shard_is_named(tmp_path, kept):
    write(pyramid := pyramid_of(tmp_path, (600, 600)), section((600, 600), "u2"))
    shard = pyramid.shards(1)[0]
    shard.write_bytes(shard.read_bytes()[kept])
    with pytest.raises(UnreadableError, match="0/c/0/1/0/0 is damaged"):
        pyramid.array().read(0, 1, slice(None), slice(None))


def test_a_cache_too_small_for_a_box_still_reads_it_right(tmp_path):
    write(pyramid := pyramid_of(tmp_path, (1100, 1100)), pixels := section((1100, 1100), "u2"))
    cache = ChunkCache(array := pyramid.array(), 3)
    for box in (np.s_[:, :], np.s_[600:, 1000:], np.s_[1030:, :], np.s_[:, :]):
        np.testing.assert_array_equal(array.read(0, 1, *box, cache), pixels[0, *box])


@pytest.mark.parametrize("labels", [False, True])
@pytest.mark.parametrize("shape", [(6, 1), (5, 7), (1, 8)])
def test_an_odd_last_row_or_column_counts_twice_in_the_next_level(tmp_path, shape, labels):
    pixels = 4 * np.random.default_rng(0).integers(0, 60, (2, *shape), "u1" if labels else "u2")
    write(pyramid := pyramid_of(tmp_path, shape, labels=labels), pixels)
    even = np.pad(pixels, [(0, size % 2) for size in pixels.shape], mode="edge")
    squares = even.reshape(2, -1, 2, even.shape[2] // 2, 2)
    np.testing.assert_array_equal(pyramid.level(1)[:, 1], (np.max if labels else np.mean)(squares, axis=(2, 4)))
