"""The install script, with stand-ins for Python and pip that install nothing and reach no network."""

import os
import subprocess
import tomllib

import pytest
import yaml
from packaging.specifiers import SpecifierSet
from packaging.version import Version

from bmcr_app import __version__
from support import ROOT

MAKERS = "--index-url https://download.pytorch.org/whl/cpu"
LINUX = "Linux x86_64 with Python 3.11.7"
RELEASED_VERSION = "0.1.0"


def install(folder, platform=LINUX, finds_cpu_build="*", **environment):
    """What the script said, and its calls of pip. Pip finds the CPU build in calls that match `finds_cpu_build`."""
    pip = f'echo "$*" >>"{folder}/calls"\ncase "$*" in {finds_cpu_build}) ;; *+cpu) exit 1 ;; esac'
    programs = {"python": f"echo {platform}", "pip": pip, "uname": "echo Linux", "nvidia-smi": "exit 9"}
    (folder / "bin").mkdir()
    (folder / "calls").touch()
    for name, text in programs.items():
        (folder / "bin" / name).write_text(f"#!/bin/sh\n{text}\n")
        (folder / "bin" / name).chmod(0o755)
    environment |= {"PATH": f"{folder}/bin:{os.defpath}", "PYTHON": "python", "VENV": str(folder)}
    command = ["sh", "resources/install.sh", "libraries"]
    finished = subprocess.run(command, cwd=ROOT, env=environment, capture_output=True, text=True, check=False)
    return finished, (folder / "calls").read_text().splitlines()


def test_without_a_gpu_the_cpu_build_comes_from_pips_own_sources_if_they_have_it(tmp_path):
    finished, (torch, _) = install(tmp_path)
    assert finished.returncode == 0 and torch.endswith("+cpu") and "--index-url" not in torch


def test_otherwise_it_comes_from_its_makers(tmp_path):
    finished, (_, torch, _) = install(tmp_path, finds_cpu_build="*pytorch.org*")
    assert (finished.returncode, finished.stderr) == (0, "") and MAKERS in torch and torch.endswith("+cpu")


def test_an_index_that_the_user_names_is_the_only_one_asked(tmp_path):
    finished, (torch, rest) = install(tmp_path, finds_cpu_build="never", TORCH_INDEX="file:///wheels")
    assert "--index-url file:///wheels" in torch and "--requirement" in rest
    assert finished.returncode == 0 and "file:///wheels did not give PyTorch's CPU build" in finished.stderr


@pytest.mark.parametrize("machine", ["Linux aarch64", "Darwin x86_64", "Windows AMD64"])
def test_a_processor_without_wheels_is_refused_before_pip_starts(tmp_path, machine):
    finished, calls = install(tmp_path, f"{machine} with Python 3.12.1")
    assert (finished.returncode, calls) == (1, []) and machine in finished.stderr and "linux/amd64" in finished.stderr


@pytest.mark.parametrize("version", ["3.9.2", "3.10.12", "3.11.0", "3.12.3", "3.13.1", "3.14.0", "3.110.0"])
def test_the_script_and_pip_take_the_same_versions_of_python(tmp_path, version):
    wanted = SpecifierSet(tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["requires-python"])
    finished, _ = install(tmp_path, f"Darwin arm64 with Python {version}")
    assert (finished.returncode == 0) == (version in wanted)


def test_the_citation_names_this_version_which_is_beyond_the_released_one():
    assert yaml.safe_load((ROOT / "CITATION.cff").read_text())["version"] == __version__
    assert Version(__version__) > Version(RELEASED_VERSION)
