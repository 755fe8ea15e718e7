import pytest
import torch
from safetensors.torch import save_file

from bmcr_app.core.errors import DataError
from bmcr_app.nets.model import load_model, read_tensors, save_model, shipped_model, write_tensors
from bmcr_app.nets.settings import TASKS


def test_the_shipped_weights_are_small_and_name_only_permitted_data():
    assert sum(shipped_model(task).stat().st_size for task in TASKS) < 5e6
    for task in TASKS:
        model = load_model(shipped_model(task), task)
        assert model.task == task
        assert set(model.provenance["Data"]) <= {"simulation", "trailmap", "cellfinder", "basicpy"}


def test_a_saved_model_is_the_same_model(tracer_model, tmp_path):
    save_model(tmp_path / "m", tracer_model)
    loaded = load_model(tmp_path / "m", "tracer")
    assert (loaded.threshold, loaded.pixel_range_mm) == (tracer_model.threshold, tracer_model.pixel_range_mm)
    torch.testing.assert_close(loaded.network.state_dict(), tracer_model.network.state_dict())


@pytest.mark.parametrize(("stored", "wanted"), [("tracer", "cells"), ("retrograde", "tracer")])
def test_a_model_for_the_other_task_is_refused(stored, wanted):
    with pytest.raises(DataError, match=f"model for '{stored}'"):
        load_model(shipped_model(stored), wanted)


@pytest.mark.parametrize(
    "damage",
    [lambda raw: b"", lambda raw: raw[:-100], lambda raw: raw[:-900] + bytes(900), lambda raw: b"version https://"],
)
def test_a_damaged_file_is_refused(tmp_path, damage):
    (tmp_path / "m").write_bytes(damage(shipped_model("tracer").read_bytes()))
    with pytest.raises(DataError, match="damaged"):
        load_model(tmp_path / "m", "tracer")


def test_files_of_other_programs_are_refused(tracer_model, tmp_path):
    torch.save(tracer_model.network, tmp_path / "m.pt")
    with pytest.raises(DataError, match="can run code"):
        load_model(tmp_path / "m.pt", "tracer")
    save_file({"weight": torch.zeros(3)}, tmp_path / "other")
    with pytest.raises(DataError, match="not a model of bmcr-app"):
        load_model(tmp_path / "other", "tracer")


@pytest.mark.parametrize(("key", "value"), [("Normalisation", "other"), ("Threshold", 7), ("PixelRangeMm", [1, 4])])
def test_a_description_that_cannot_be_followed_is_refused(tmp_path, key, value):
    tensors, description = read_tensors(shipped_model("cells"))
    write_tensors(tmp_path / "m", tensors, description | {key: value})
    with pytest.raises(DataError, match=key):
        load_model(tmp_path / "m", "cells")


def test_a_file_from_a_newer_version_asks_for_an_upgrade(tmp_path):
    save_file({}, tmp_path / "m", {"bmcr-app": '{"FormatVersion": 99}'})
    with pytest.raises(DataError, match="Upgrade"):
        load_model(tmp_path / "m", "cells")
