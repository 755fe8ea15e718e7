"""A tiny processed brain to correct, the files that a user would write by hand, and a client of the editing routes."""

import json
import shutil
import threading
import uuid
from contextlib import closing, contextmanager
from dataclasses import dataclass
from http.client import HTTPConnection
from pathlib import Path

import numpy as np
import zarr

from bmcr_app.explorer.editing.editor import Editor
from bmcr_app.explorer.server import Server
from bmcr_app.explorer.site import ExplorerSite
from bmcr_app.workflows.derivatives import describe_run
from support import brains
from support.app import bmcr, bmcr_app, micr, save_nifti
from support.steps import plan_of, run_plan

CONFIG = """
[tracer]
method = "classical"
[cells]
method = "classical"
[registration]
transform = "rigid"
search_poses = false
[full_resolution]
pixel_um = 20
"""
SPACE = "sub-01/2PE"
TO_TEMPLATE = np.array([0.18, 0.8, 1.67])
"""From the brain's RAS millimetres to the template's."""


@dataclass
class Study:
    root: Path

    def __post_init__(self):
        self.bids, self.out, self.config = (self.root / name for name in ("bids", "out", "config.toml"))
        self.annotations = self.bids / "derivatives/annotations"

    def copy(self, root):
        return Study(shutil.copytree(self.root, root, dirs_exist_ok=True))

    def annotation(self, ending):
        (path := micr(self.annotations, ending)).parent.mkdir(parents=True, exist_ok=True)
        return path

    def run(self, **options):
        """Every step but the report."""
        plan = plan_of(self.bids, self.out, self.config, self.bids / "derivatives/templateflow")
        describe_run(plan.run, {plan.subject: plan.templates})
        return run_plan(plan, **options)

    def mask(self, space="2PE"):
        return zarr.open_array(micr(self.out, f"space-{space}_desc-stitched_2PE.ome.zarr/labels/tracer/0"))[0]


def processed_study(root):
    """`brains.tiny_brain`, in a template of its own image whose regions are the Top and the Bottom of the sections."""
    study, brain = Study(root), brains.tiny_brain()
    brains.write_sections(study.bids, brain)
    image = np.pad(brain[0].reshape(12, 30, 5, 40, 5).mean((2, 4)).transpose(2, 0, 1)[:, ::-1, ::-1], 4)
    regions = np.broadcast_to(np.where(np.arange(image.shape[2]) < 19, 2, 1), image.shape)
    for name, data in (("image", image.astype("f4")), ("regions", regions.astype("u1"))):
        save_nifti(root / f"{name}.nii", data, np.diag([0.05, 0.05, 0.05, 1]))
    (root / "regions.tsv").write_text("index\tname\n1\tTop\n2\tBottom\n")
    sources = ["--image", f"2PE={root}/image.nii", "--atlas", f"Halves={root}/regions.nii,{root}/regions.tsv"]
    bmcr("template", "import", "Tiny", *sources, "--templates-dir", study.bids / "derivatives/templateflow")
    study.config.write_text(CONFIG)
    bmcr_app(study.bids, study.out, "--config", study.config)
    return study


def ring(left, top, right, bottom):
    return [[left, top], [right, top], [right, bottom], [left, bottom], [left, top]]


def rectangle(*sides):
    return {"type": "Polygon", "coordinates": [ring(*sides)]}


def feature(section, action, geometry, **more):
    return {"type": "Feature", "properties": {"section": section, "action": action, **more}, "geometry": geometry}


def write_features(path, *features):
    path.write_text(json.dumps({"type": "FeatureCollection", "features": features}))
    return path


class Client:
    """Asks as the page does. `change` and `undo` return the answer, with its `status`."""

    def __init__(self, server, space=SPACE):
        self.server, self.space = server, space
        self.revision = self.state().get("revision")

    def ask(self, address, content=None, **headers):
        body = content if content is None or isinstance(content, bytes) else json.dumps(content)
        headers = {"Authorization": f"Bearer {self.server.token}", **headers} if body else headers
        with closing(HTTPConnection("127.0.0.1", self.server.port)) as connection:
            connection.request("POST" if body else "GET", address, body, headers)
            response = connection.getresponse()
            is_json = response.headers["Content-Type"] == "application/json"
            return {**(json.loads(response.read()) if is_json else {}), "status": response.status}

    def state(self):
        found = self.ask(f"/edit/state?space={self.space}")
        self.revision = found.get("revision")
        return found

    def request(self, **content):
        return {"space": self.space, "revision": self.revision, "key": uuid.uuid4().hex, **content}

    def _post(self, address, **content):
        answer = self.ask(address, self.request(**content))
        self.revision = answer.get("revision", self.revision)
        return answer

    def change(self, *add, remove=()):
        return self._post("/edit/change", add=add, remove=remove)

    def undo(self, answer):
        return self._post("/edit/undo", undo=answer["undo"])


@contextmanager
def editing(bids, out, space=SPACE, **options):
    with (
        closing(ExplorerSite(out)) as site,
        Server(site, "127.0.0.1", 0, editor=Editor(site, bids), **options) as server,
    ):
        (thread := threading.Thread(target=server.serve_forever, daemon=True)).start()
        try:
            yield Client(server, space)
        finally:
            server.shutdown()
            thread.join()
