"""Two-photon images in a BIDS dataset are read as their headers and sidecars say, or refused."""

import numpy as np
import pytest
import tifffile
from PIL import Image

from bmcr_app.core.errors import DataError
from bmcr_app.io.bids.dataset import index_subject
from bmcr_app.io.tiles.pixels import read_bands, read_tile
from bmcr_app.io.tiles.stack import inspect_series
from support import image_files as files
from support.brains import write_json

PIXELS = np.random.default_rng(0).integers(0, 4000, (4, 2, 20, 30), np.uint16)
KEYS = {"PixelSize": [2, 2, 50], "PixelSizeUnits": "um", "AnatomicalOrientation": "RIP"}


@pytest.fixture
def named(tmp_path):
    (tmp_path / "sub-01/micr").mkdir(parents=True)
    write_json(tmp_path / "sub-01/micr/sub-01_sample-brain_2PE.json", KEYS)
    return lambda ending: tmp_path / f"sub-01/micr/sub-01_sample-brain_{ending}"


def read(root):
    """The pixels as (section, role, row, column), the roles and the warnings."""
    (series,) = index_subject(root, "01").series
    stack, sections, notes = inspect_series(series)
    pixels = np.array([read_tile(stack, section, 0) for section in sections])
    assert np.array_equal([np.concatenate(list(read_bands(stack, one, 8)), axis=1) for one in sections], pixels)
    return pixels, stack.roles, " ".join(notes)


def test_what_bioformats2raw_writes_is_read(tmp_path, named):
    files.write_ome_zarr(named("2PE.ome.zarr"), [PIXELS[None]], "tzcyx")
    assert np.array_equal(read(tmp_path)[0], PIXELS)


def test_chunks_of_one_ome_dataset_are_read_once_each(tmp_path, named):
    folder = named("2PE.json").parent
    files.write_ome_dataset(folder, PIXELS[:, :1], lambda z, _: named(f"chunk-{z + 1}_2PE.ome.tif").name)
    assert np.array_equal(read(tmp_path)[0], PIXELS[:, :1])


@pytest.mark.parametrize("layout", ["stack", "zarr", "chunks"])
def test_a_file_a_stain_is_one_sample_whose_roles_are_asked_for(tmp_path, named, layout):
    for channel, stain in enumerate(("GFP", "auto")):
        own = PIXELS[:, [channel]]
        if layout == "stack":
            files.write_ome(named(f"stain-{stain}_2PE.ome.tif"), own)
        elif layout == "zarr":
            files.write_ome_zarr(named(f"stain-{stain}_2PE.ome.zarr"), own)
        for number in range(4) if layout == "chunks" else ():
            files.write_ome(named(f"stain-{stain}_chunk-{number}_2PE.ome.tif"), own[[number]])
    with pytest.raises(DataError, match=r"ChannelRoles.*stain-auto_2PE\.json"):
        read(tmp_path)
    named("2PE.json").unlink()
    for stain, role in (("GFP", "tracer"), ("auto", "background")):
        write_json(named(f"stain-{stain}_2PE.json"), {**KEYS, "ChannelRoles": [role]})
    pixels, roles, _ = read(tmp_path)
    assert roles == ("background", "tracer") and np.array_equal(pixels, PIXELS[:, ::-1])


def test_stains_with_channels_of_their_own_stay_apart(tmp_path, named):
    for stain in ("a", "b"):
        files.write_ome(named(f"stain-{stain}_2PE.ome.tif"), PIXELS)
    assert [series.entities["stain"] for series in index_subject(tmp_path, "01").series] == ["a", "b"]


@pytest.mark.parametrize("ending", ["chunk-1_2PE", "2PE"])
def test_a_matrix_that_flips_z_is_refused_unless_the_chunk_is_one_plane(tmp_path, named, ending):
    matrix = {
        "ChunkTransformationMatrix": np.diag([-1, 1, 1, 1]).tolist(),
        "ChunkTransformationMatrixAxis": list("ZYX"),
    }
    write_json(named(f"{ending}.json"), KEYS | matrix)
    files.write_ome(named(f"{ending}.ome.tif"), PIXELS)
    with pytest.raises(DataError, match=r"ChunkTransformationMatrix flips.*'RIP'"):
        read(tmp_path)
    files.write_ome(named(f"{ending}.ome.tif"), PIXELS[:1])
    assert np.array_equal(read(tmp_path)[0], PIXELS[:1])


@pytest.mark.parametrize(("sizes", "said"), [((2, 2, 25), "50 µm apart.*25 µm"), ((4, 2, 50), "2 × 2 µm.*4 × 2 µm")])
@pytest.mark.parametrize("kind", ["ome.tif", "ome.zarr", "tif"])
def test_header_and_sidecar_must_agree_unless_overruled(tmp_path, named, kind, sizes, said):
    if kind == "tif":
        keys = {"axes": "ZCYX", "unit": "micron", "spacing": sizes[2]}
        tifffile.imwrite(named("2PE.tif"), PIXELS, imagej=True, resolution=np.divide(1, sizes[:2]), metadata=keys)
    else:
        (files.write_ome if kind == "ome.tif" else files.write_ome_zarr)(named(f"2PE.{kind}"), PIXELS, sizes_um=sizes)
    with pytest.raises(DataError, match=f"{said}.*OverruleHeaders"):
        read(tmp_path)
    write_json(named("2PE.json"), {**KEYS, "OverruleHeaders": True})
    assert "overruled" in read(tmp_path)[2]


@pytest.mark.parametrize("colour", [(1, 1, 1), (0, 1, 0)])
def test_rgb_that_shows_one_channel_is_one_channel(tmp_path, named, colour):
    grey = (PIXELS[:, 0] // 16).astype("u1")
    for number, pixels in enumerate(grey):
        Image.fromarray((pixels[..., None] * colour).astype("u1")).save(named(f"chunk-{number}_2PE.png"))
    pixels, roles, notes = read(tmp_path)
    assert roles == ("background",) and "single channel" in notes and np.array_equal(pixels[:, 0], grey)


def test_rgb_whose_channels_merely_look_alike_keeps_them(tmp_path, named):
    tifffile.imwrite(named("chunk-1_2PE.tif"), (PIXELS[0, 0, :, :, None] * (1, 0.8, 0.2)).astype("u2"))
    assert read(tmp_path)[1] == ("background", "tracer", "injection")
