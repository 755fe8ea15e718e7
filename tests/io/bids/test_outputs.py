"""The table of output names, held against pybids and against the patterns of `.bidsignore`."""

import json
from pathlib import Path

import pytest
from bids import BIDSLayout
from pathspec import GitIgnoreSpec

from bmcr_app.io.bids.for_tools import bidsignore, pybids_config
from bmcr_app.io.bids.names import Names
from bmcr_app.io.bids.outputs import Output
from support import ROOT

ENTITIES = {"sub": "01", "ses": "a", "sample": "brain", "stain": "FB"}
VARYING = {"hemi": "L", "space": "T", "atlas": "A", "model": "tensor", "param": "fa", "seed": "V1", "stat": "z"}


def example(output, root):
    return output.path(Names(root, ENTITIES), **VARYING, **({} if output.desc else {"desc": "any"}))


def test_a_name_is_spelt_as_the_manual_gives_it():
    names = Names(Path("out"), {"sub": "01", "sample": "brain"})
    assert Output.TRACER_REGIONS.path(names, atlas="Paxinos", space="MBMv3") == Path(
        "out/sub-01/micr/sub-01_sample-brain_space-MBMv3_atlas-Paxinos_desc-tracer_connectivity.tsv"
    )


def test_a_file_tells_its_kind():
    assert [Output.of(example(output, Path("out"))) for output in Output] == list(Output)
    assert Output.of(Path("out/sub-01/micr/sub-01_notes.tsv")) is None


def test_a_fixed_description_cannot_be_overruled():
    with pytest.raises(TypeError):
        Output.TRACER_DENSITY.path(Names(Path("out"), ENTITIES), desc="other")


def test_pybids_finds_every_kind_by_our_entities_and_builds_its_name_again(tmp_path):
    # pybids passes over the stores, which are folders.
    files = sorted(example(output, tmp_path) for output in Output if not output.ending.endswith(".zarr"))
    for path in files:
        path.parent.mkdir(parents=True, exist_ok=True)
        path.touch()
    config = tmp_path / "pybids.json"
    config.write_text(json.dumps(pybids_config()))
    layout = BIDSLayout(tmp_path, validate=False, config=["bids", "derivatives", str(config)])
    found = layout.get(param="fa", seed="V1", stat="z")
    assert sorted(Path(file.path) for file in found) == files
    assert not layout.get(param="md")
    for file in found:
        assert layout.build_path(file.get_entities(), strict=True, validate=False) == file.path


def test_the_validator_is_kept_from_our_own_suffixes_but_not_from_those_of_bids():
    ignored = GitIgnoreSpec.from_lines(bidsignore().splitlines())
    names = Names(Path(), {"sub": "01"})
    for output in (Output.TRACER_QUALITY, Output.AXON_ORIENTATION, Output.DWI_MOTION, Output.CONFOUNDS):
        assert ignored.match_file(output.path(names))
    for output in (Output.STITCHED_SECTIONS, Output.T2W, Output.ANAT_MASK, Output.DWI, Output.BOLD):
        assert not ignored.match_file(output.path(names, space="T"))


def test_a_pattern_finds_one_kind_in_one_space(tmp_path):
    names = Names(tmp_path, {"sub": "01", "sample": "brain"})
    names.folder("micr").mkdir(parents=True)
    for output in (Output.TRACER_REGIONS, Output.RETROGRADE_REGIONS):
        for space in ("T", "Tacpc"):
            output.path(names, space=space, atlas="A").touch()
    found = (tmp_path / "sub-01").glob(Output.TRACER_REGIONS.pattern(space="T", atlas="*"))
    assert list(found) == [Output.TRACER_REGIONS.path(names, space="T", atlas="A")]


def test_every_released_output_of_a_subject_has_a_row():
    lines = (ROOT / "tests/released/participant_outputs.txt").read_text(encoding="utf-8").splitlines()
    paths = [Path(line.partition("\t")[0]) for line in lines]
    results = [p for p in paths if p.parent.name in ("micr", "anat", "dwi", "func") and p.suffix != ".json"]
    assert len(results) > 100
    assert [path.name for path in results if Output.of(path) is None] == []
