"""What nipype's own plugins lack, which is why ours exist. When one of these fails, ours may go."""

import concurrent.futures
import os
import signal

import nipype
import pytest
from nipype.interfaces.base import SimpleInterface, TraitedSpec
from nipype.pipeline import plugins

from bmcr_app.core.errors import BusyError
from bmcr_app.workflows.engine import runners


class Die(SimpleInterface):
    """As when the kernel ends a process for its memory."""

    input_spec = output_spec = TraitedSpec

    def __reduce__(self):
        return signal.raise_signal, (signal.SIGKILL,)


def node_in(folder, interface=None):
    node = nipype.Node(interface or nipype.IdentityInterface(["x"]), "step", base_dir=str(folder), mem_gb=7, n_procs=3)
    node.config = {"execution": {**nipype.config._sections["execution"], "crashdump_dir": str(folder)}}
    return node


def result_of_a_killed_worker(plugin, folder):
    task = plugin._submit_job(node_in(folder, Die()))
    try:
        assert not concurrent.futures.wait([plugin._task_obj[task]], timeout=60).not_done
        return plugin._get_result(task)
    finally:
        plugin.pool.shutdown()


def test_multiproc_waits_for_ever_for_a_killed_worker(tmp_path):
    assert result_of_a_killed_worker(plugins.MultiProcPlugin({"n_procs": 1}), tmp_path) is None  # "still running"
    with pytest.raises(BusyError, match="because memory ran out"):
        result_of_a_killed_worker(runners._Workers({"n_procs": 1}, reuse=False), tmp_path)


def test_the_crash_report_breaks_on_a_node_that_left_no_result(tmp_path):
    as_the_plugin_gives_it = {"result": None, "traceback": "killed"}
    with pytest.raises(TypeError, match="concatenate"):
        plugins.SLURMPlugin()._report_crash(node_in(tmp_path), as_the_plugin_gives_it)


def test_slurm_asks_for_no_resources_and_breaks_on_a_space_in_a_path(tmp_path, monkeypatch):
    (tmp_path / "sbatch").write_text(f'#!/bin/sh\nprintf "%s\\n" "$@" > {tmp_path}/words\necho Submitted batch job 1\n')
    (tmp_path / "sbatch").chmod(0o755)
    monkeypatch.setenv("PATH", os.pathsep.join([str(tmp_path), os.environ["PATH"]]))
    monkeypatch.setenv("LOGNAME", "someone")
    (folder := tmp_path / "my study").mkdir()
    node = node_in(folder)
    node._hierarchy = "steps"
    plugins.SLURMPlugin()._submit_job(node)
    words = (tmp_path / "words").read_text().splitlines()
    assert not [word for word in words if word.startswith(("--mem", "--cpus", "--time"))]
    assert str(tmp_path / "my") in words
