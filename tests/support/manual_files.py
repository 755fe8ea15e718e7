"""Small stand-ins for the files that the manual's commands name. The phantom, twice as large, is called MBMv3."""

import json
import shutil
from functools import cache
from pathlib import Path

import nibabel as nib
import numpy as np
import tifffile
from PIL import Image

from bmcr_app.core.binning import coarsen
from bmcr_app.core.volume import Volume
from bmcr_app.io.images.nifti import write_volume
from bmcr_app.simulate.phantom import make_phantom
from bmcr_app.spaces.install import TemplateContents, install
from bmcr_app.spaces.templates import Atlas
from support import brains, drawn_sections, public_data
from support.app import save_nifti
from support.dwi import stick_signal, unit, write_scan

PLACE = nib.affines.from_matvec(2 * np.eye(3), (0, 8.5, 2))
RENAMED = {2: "A8aD", 3: "A46D", 5: "Ins"}


@cache
def part(name):
    volume = getattr(make_phantom(), name)
    return Volume(volume.data, PLACE @ volume.affine)


def names():
    return make_phantom().names | RENAMED


def install_template(root, name="MBMv3"):
    images = {"2PE": part("autofluorescence"), "T2w": part("mri")}
    masks = {"brain": part("brain"), "cortex": part("cortex"), "WM": part("white")}
    atlases = dict.fromkeys(("Paxinos", "MBMvM", "RikenBMA"), Atlas(part("areas"), names()))
    install(root, name, TemplateContents(images, masks, atlases, {"Midline": 0.0}))


def _write(text, *files):
    for file in map(Path, files):
        file.parent.mkdir(parents=True, exist_ok=True)
        file.write_text(text)


def _volumes():
    mri, areas = part("mri"), part("areas")
    upward = mri.with_data((part("brain").data[..., None] * [0, 0, 1]).astype("f4"))
    outward = unit(mri.grid.points() - mri.grid.centre + 1e-3) * part("brain").data[..., None]
    volumes = {
        "image t2 mtr NISSL in-frame template subject map": mri,
        "fa density": mri.with_data(0.5 * mri.data),
        "md": mri.with_data(6e-4 * mri.data),
        "brain": part("brain"),
        "tissue": mri.with_data((part("cortex").data + 3 * part("white").data).astype("u1")),
        "labels LABELS drawn": areas,
        "v1": upward,
        "peaks": mri.with_data(outward),
    }
    for stems, volume in volumes.items():
        for stem in stems.split():
            write_volume(Path(f"{stem}.nii.gz"), volume)
    _write("".join(f"{index}\t{name}\n" for index, name in names().items()), "names.txt", "LABELS.txt")
    _write("x\ty\tz\n-4\t9\t4\n", "cells.tsv")
    _write("x\ty\tz\tml\tap\tdv\n0\t0\t0\t0\t1\t2\n5\t0\t0\t5\t1\t2\n0\t9\t3\t0\t10\t5\n", "marks.tsv")
    np.savetxt("to-frame.txt", np.eye(4))


def _scans():
    small, rng = coarsen(part("mri"), 0.8), np.random.default_rng(0)
    bvals, directions = np.r_[0, np.full(30, 2000)], np.vstack([np.zeros(3), unit(rng.normal(size=(30, 3)))])
    signal = 1000 * small.data[..., None] * stick_signal(np.array([0, 1.0, 0]), bvals, directions)
    stem = write_scan(Path("scanner"), "sub-x", signal, small.affine, bvals, directions)
    for extension in (".nii.gz", ".bval", ".bvec"):
        stem.with_suffix(extension).rename(f"scan{extension}")
    for name in ("rest", "touch"):
        save_nifti(f"{name}.nii.gz", rng.poisson(1000 * small.data[..., None] * np.ones(60)).astype("i2"), small.affine)
    _write("onset,duration,trial_type\n20,20,touch\n70,20,touch\n", "blocks.csv")
    inside = part("white").grid.to_world(np.argwhere(part("white").data))
    ends = part("cortex").grid.to_world(np.argwhere(part("cortex").data))
    lines = [np.linspace(inside[rng.integers(len(inside))], end, 20) for end in ends[::4]]
    tractogram = nib.streamlines.Tractogram(lines, affine_to_rasmm=np.eye(4))
    for name in ("bundle", "sub-01_space-dwi_desc-probabilistic_tractogram"):
        nib.streamlines.save(tractogram, f"{name}.tck")


def _pictures():
    brains.write_tissuecyte(Path("scans/animal7"), brains.tiny_brain())
    for folder in ("red", "green", "blue", "new", "images", "DIR"):
        Path(folder).mkdir()
    for number in range(1, 4):
        tracer, background, _ = drawn_sections.axons(seed=number)
        for folder in ("red", "green", "blue", "new", "images"):
            tifffile.imwrite(f"{folder}/{number}.tif", background if folder == "red" else tracer)
    shutil.copytree("red", "scans/ch1")
    shutil.copytree("green", "scans/ch0")
    sizes = {"PhysicalSizeX": 1.4, "PhysicalSizeY": 1.4, "PhysicalSizeZ": 50}
    stack = np.array([[background, tracer, tracer[::-1]]] * 2)
    tifffile.imwrite("brain.tif", stack, ome=True, photometric="minisblack", metadata={"axes": "ZCYX", **sizes})
    tifffile.imwrite("section.tif", drawn_sections.cells()[0])
    light = part("autofluorescence").data
    planes = np.kron((240 - 150 * light.transpose(1, 2, 0)[:, ::-1]).astype("u1"), np.ones((1, 4, 4), "u1"))
    Image.fromarray(planes[48]).save("nissl.png")
    tifffile.imwrite("backlit.tif", np.roll(planes[48], 5, axis=1))
    for number in range(98, 113):
        Image.fromarray(planes[number - 60]).save(f"DIR/slide_{number}.png")
    _write("section,tracer,column,row\n112,DY,100,90\n", "cells.csv")
    _write("tracer,hemisphere,section,column,row\nDY,L,98,100,90\n", "injections.csv")
    _write(
        '<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 304 240"><image width="304" height="240"/>'
        '<g id="DY"><circle cx="100" cy="90" r="2"/></g></svg>',
        "plots/112.svg",
    )


def _replies():
    x, y, z = part("cortex").grid.to_world(np.argwhere(part("cortex").data)[5000]).round(2).tolist()
    site = {"id": "CJ70X-DY", "display_name": "CJ70-DY", "area": "A10", "M-L": f"{-x}", "A-P": f"{y}", "D-V": f"{z}"}
    _write(json.dumps({"injections": [site]}), "saved-replies/injections.json")
    headers = ["case_id", "tracer_id", "target", "source", "M-L", "A-P", "D-V", "laminar position"]
    cells = [["CJ70X", "DY", "A10", "A9", f"{-x}", f"{-y}", f"{z}", 1]]
    _write(json.dumps({"headers": headers, "cells": cells}), "saved-replies/cells/CJ70X-DY.json")


def _atlas_tables():
    for path in public_data("marmoset-nih-v1").iterdir():
        shutil.copy(path, ".")
    _write("index,animal,spines,thickness\n1,a,5,1.5\n2,a,7,1.25\n", "spines.csv")
    table = "sub-01_sample-brain_space-NIH_atlas-vH_desc-tracer_connectivity.tsv"
    _write("index\tname\themisphere\tdensity\tvolume_mm3\ttracer_volume_mm3\n1\tArea 10\tL\t0.5\t2\t1\n", table)


def write_files():
    """Into the current folder."""
    for write in (_volumes, _scans, _pictures, _replies, _atlas_tables):
        write()
