"""What the released code made of mounted sections is kept, also where their images have been archived since."""

import shutil

import pytest

from bmcr_app.simulate.histology import Cutting, Microtome
from support import mounted
from support.app import micr, stamps_of
from support.released import run_released

CUTTING = Cutting(0.04, 1.0)
CONFIG = "[histology]\npixels_across = 48\nsmoothing_rounds = 1\n[full_resolution]\npixel_um = 200\nspacing_um = 2000\n"


@pytest.fixture(scope="module")
def drawer(tmp_path_factory, released_tree):
    """Nissl sections of a hemisphere, of which one is lost and has a substitute, reconstructed and registered."""
    root, microtome = tmp_path_factory.mktemp("drawer"), Microtome(mounted.left_of(mounted.phantom().brain), CUTTING)
    microtome.write(root / "slides", [number for number in microtome.numbers if number != 4], mounted.nissl_affinity())
    mounted.import_folder(root / "bids", root / "slides", CUTTING, "--hemisphere", "L")
    mounted.install_phantom(root / "bids/derivatives/templateflow")
    mounted.annotate(root / "bids", "BFsections.tsv", "section\tsubstitute\n4\t5\n")
    (root / "config.toml").write_text(CONFIG)
    options = ("--config", root / "config.toml", "--nprocs", 1, "--device", "cpu")
    run_released(released_tree, ("bmcr-app", root / "bids", root / "out", "participant", *options))
    return root


def costly_results(out):
    """All but the volumes in the template, which take a moment, and the stores' metadata."""
    found = stamps_of(out / "sub-01/micr") | stamps_of(out / "sub-01/xfm")
    cheap = ("space-Brain_desc-nissl_", "space-Brain_desc-coverage_", "Sections_BF.json", "zarr.json")
    return {path: time for path, time in found.items() if not any(part in path.name for part in cheap)}


@pytest.mark.parametrize("archived", [(), (1, 2, 6)])
def test_released_sections_are_not_aligned_registered_or_written_again(drawer, tmp_path, archived):
    root = shutil.copytree(drawer, tmp_path / "study")
    for number in archived:
        micr(root / "bids", f"stain-nissl_chunk-{number:04}_BF.ome.tif").unlink()
    before = costly_results(root / "out")
    assert any(path.suffix == ".h5" for path in before)
    for _ in range(2):
        warnings = mounted.run_histology(root / "bids", root / "out", config=CONFIG).warnings
        assert costly_results(root / "out") == before
        assert ("taken as archived" in warnings) == bool(archived) and "outdated" not in warnings


def test_released_sections_are_aligned_again_after_a_correction(drawer, tmp_path):
    root = shutil.copytree(drawer, tmp_path / "study")
    mounted.annotate(root / "bids", "BFsections.tsv", "section\tsubstitute\texclude\n4\t5\n2\t\tyes\n")
    assert 2 not in mounted.run_histology(root / "bids", root / "out", config=CONFIG).placement("nissl").maps
