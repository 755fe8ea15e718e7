"""What is past a stated limit is refused from its size or header, without being read."""

import struct
import zlib

import nibabel as nib
import numpy as np
import pytest

from bmcr_app.core.errors import DataError
from bmcr_app.io.files import read_json
from bmcr_app.io.images import nifti, raster
from bmcr_app.io.tables.tabular import read_table
from bmcr_app.io.tiles.tile_table import read_tile_table
from bmcr_app.workflows.config import load_config


@pytest.mark.parametrize(
    ("read", "megabytes"),
    [
        (read_json, 16),
        (load_config, 1),
        (lambda path: read_table(path, "xyz"), 512),
        (lambda path: read_tile_table(path, 0.05), 512),
    ],
)
def test_a_text_file_past_its_limit(tmp_path, read, megabytes):
    with (path := tmp_path / "large.txt").open("wb") as stream:
        stream.truncate(megabytes * 2**20 + 1)
    with pytest.raises(DataError, match=f"large.txt is larger than {megabytes} MB"):
        read(path)


def test_a_picture_whose_header_is_past_the_limit(tmp_path):
    def part(kind, content):
        return struct.pack(">I", len(content)) + kind + content + struct.pack(">I", zlib.crc32(kind + content))

    header = part(b"IHDR", struct.pack(">IIBBBBB", 70_000, 70_000, 8, 0, 0, 0, 0))
    (path := tmp_path / "large.png").write_bytes(b"\x89PNG\r\n\x1a\n" + header + part(b"IDAT", b""))
    with pytest.raises(DataError, match="70000 × 70000 pixels, past the limit"):
        raster.read_image(path)


def test_a_volume_whose_header_is_past_the_limit(tmp_path):
    header = nib.Nifti1Header()
    header.set_data_shape((2000, 2000, 2000))
    header.set_sform(np.eye(4), code=1)
    header.set_data_offset(352)
    (path := tmp_path / "large.nii").write_bytes(header.binaryblock + bytes(4))
    with pytest.raises(DataError, match="past the limit of 2,147,483,648 voxels"):
        nifti.read_volume(path)


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ('{"AnatomicalOrientation": "RIP", "AnatomicalOrientation": "LIP"}', "given as 'RIP' and as 'LIP'"),
        ('{"a": ' + "[" * 100_000, "recursion"),
        ('{"a": ' + "1" * 5000 + "}", "digits"),
    ],
    ids=["a key twice", "nested", "long number"],
)
def test_a_sidecar_that_has_no_one_meaning(tmp_path, text, said):
    (path := tmp_path / "sidecar.json").write_text(text)
    with pytest.raises(DataError, match=said):
        read_json(path)
