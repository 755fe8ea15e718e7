"""The published NIH atlas and Marmoset Brain Mapping v3: levels, look-ups, and a link between the two."""

import json
import resource
import subprocess
import sys

import nibabel as nib
import nrrd
import numpy as np
import pytest
import tifffile

from bmcr_app.spaces.resample import resample_labels
from bmcr_app.spaces.routes import route
from bmcr_app.spaces.templates import TemplateLibrary
from support import public_data
from support.app import BIN, bmcr, voxels

FILES = {level: f"NIH_cortex_{level}_150um.nii.gz" for level in ("vL", "vM", "vH")}
FILES |= {"Paxinos": "NIH_cortex_vPaxinos_150um.nii.gz", "subcortical": "NIH_subcortical_beta_150um.nii.gz"}


@pytest.fixture(scope="module")
def root(tmp_path_factory):
    root, folder = tmp_path_factory.mktemp("tf"), public_data("marmoset-nih-v1")
    atlases = [f"{name}={folder / file},{next(folder.glob('*.xlsx'))}" for name, file in FILES.items()]
    masks = ("--mask", folder / "NIH_mask_150um.nii.gz", "--cortex", folder / FILES["vL"])
    bmcr("template", "import", "NIH", "--atlas", *atlases, *masks, "--templates-dir", root)
    bmcr("template", "fetch", "MBMv3", "--source", public_data("marmoset-mbm3"), "--templates-dir", root)
    return root


def cpu_seconds(*command):
    """The median of five runs of a whole process."""
    times = []
    for _ in range(5):
        before = resource.getrusage(resource.RUSAGE_CHILDREN)
        subprocess.run(list(map(str, command)), check=True, capture_output=True)
        times.append(sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - sum(before[:2]))
    return float(np.median(times))


def whereami_seconds(root, space, point):
    return cpu_seconds(BIN / "bmcr", "whereami", *point, "--space", space, "--templates-dir", root)


def test_whereami_agrees_with_the_published_images(root, tmp_path, record):
    folder, rng = public_data("marmoset-nih-v1"), np.random.default_rng(0)
    mask = nib.load(folder / "NIH_mask_150um.nii.gz")
    indices = rng.permutation(np.argwhere(np.asarray(mask.dataobj)))[:5000]
    points = nib.affines.apply_affine(mask.affine, indices + rng.uniform(-0.49, 0.49, indices.shape))
    np.savetxt(tmp_path / "p.csv", points, delimiter=",", header="x,y,z", comments="")
    words = ("--points", tmp_path / "p.csv", "--radius", 0, "--space", "NIH", "--json", "--templates-dir", root)
    rows = [row for row in json.loads(bmcr("whereami", *words).text) if row["space"] == "NIH"]
    figures = {}
    for name, file in FILES.items():
        found = {row["point"] - 1: row["index"] for row in rows if row["atlas"] == name}
        truth = voxels(folder / file)[tuple(indices.T)]
        figures[name] = np.mean([found.get(number, 0) == index for number, index in enumerate(truth)])
    counts = [
        len(np.unique(TemplateLibrary.of(root).get("NIH").atlas(name).labels.data)) - 1 for name in ("vL", "vM", "vH")
    ]
    record(regions=counts, agreement=figures)
    assert counts == [13, 54, 106] and set(figures.values()) == {1}


def test_whereami_answers_within_a_second_also_across_a_link(root, record):
    script = "import nibabel, sys; [nibabel.load(path).dataobj[130, 190, 140] for path in sys.argv[1:]]"
    figures = {
        "nibabel_NIH_s": cpu_seconds(sys.executable, "-c", script, *root.glob("tpl-NIH/*dseg.nii.gz")),
        "NIH_s": whereami_seconds(root, "NIH", (-6, 3, 6)),
        "MBMv3_s": whereami_seconds(root, "MBMv3", (-6, 3, 6)),
    }
    bmcr("template", "link", "NIH", "MBMv3", "--device", "cpu", "--templates-dir", root)
    figures["linked_s"] = whereami_seconds(root, "NIH", (-6, 3, 6))
    library = TemplateLibrary.of(root)
    ours, theirs = library.get("NIH").atlas("vM").labels, library.get("MBMv3").atlas("MBMvM").labels
    carried = resample_labels(ours, theirs.grid, route(library, "NIH", "MBMv3").moving_to_fixed).data
    record(**figures, same_of_54_areas=np.mean((carried == theirs.data)[(carried > 0) & (theirs.data > 0)]))
    assert max(figures["NIH_s"], figures["MBMv3_s"], figures["linked_s"]) < 1


def peak_gb(script, *words):
    """Of a new process, by the kernel's VmHWM: `ru_maxrss` would start from this one's peak."""
    peak = "; print(open('/proc/self/status').read().split('VmHWM:')[1].split()[0])"
    done = subprocess.run([sys.executable, "-c", script + peak, *map(str, words)], check=True, capture_output=True)
    return int(done.stdout.split()[-1]) * 1024 / 1e9


@pytest.mark.parametrize("form", ["labels", "allen", "brainglobe"])
def test_the_ccf_at_25_um_imports_in_2_gb_with_exact_ids(tmp_path, record, form):
    """No image at 25 µm is among the public data, so the labels' outline stands in for it."""
    folder = public_data("allen-ccf")
    file, packaged = folder / "annotation_25.nrrd", public_data("lab-formats") / "brainglobe/structures.json"
    labels, header = nrrd.read(str(file))
    image = (labels > 0).astype(np.uint16)
    words = ["--atlas", f"CCF={file},{folder}/structure_graph_1.json", "--orientation", "PIR", "--units", "um"]
    if form == "allen":
        nrrd.write(str(tmp_path / "image.nrrd"), image, header, compression_level=1)
        words += ["--image", f"2PE={tmp_path}/image.nrrd", "--mask", file]
    elif form == "brainglobe":
        for name, values in (("annotation", labels), ("reference", image)):
            tifffile.imwrite(tmp_path / f"{name}.tiff", values)
        (tmp_path / "structures.json").write_bytes(packaged.read_bytes())
        metadata = {"orientation": "asr", "resolution": [25] * 3, "symmetric": True}
        (tmp_path / "metadata.json").write_text(json.dumps(metadata))
        words = ["--brainglobe", tmp_path]
    script = "import sys; from bmcr_app.cli.tools import main; assert main(sys.argv[1:]) == 0"
    ours = peak_gb(script, "template", "import", "CCF", *words, "--templates-dir", tmp_path)
    record(peak_gb=ours, over_the_labels_own_size=ours * 1e9 / labels.nbytes)
    assert ours < 2
    template = TemplateLibrary.of(tmp_path).get("CCF")
    assert np.array_equal(voxels(template.atlases["CCF"][0]), labels)
    summary = voxels(template.atlases["CCFsummary"][0])
    assert np.array_equal(summary == 607344830, labels == 607344830)  # PN, the largest id among them
    assert set(summary[labels == 614454277]) == {795}  # Su3 is a part of PAG
    assert abs(template.midline) == pytest.approx(5.7)
