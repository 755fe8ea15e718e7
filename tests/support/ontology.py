"""A few of Allen's structures in the forms that their ontology comes in, and a small atlas of them."""

import json

import numpy as np
import tifffile

SUMMARY_SET = 167587189
LINEAGES = {
    997: (997,),
    315: (997, 315),
    985: (997, 315, 985),
    320: (997, 315, 985, 320),
    312782574: (997, 315, 312782574),
    312782586: (997, 315, 312782574, 312782586),
    312782587: (997, 315, 312782574, 312782587),
    614454277: (997, 614454277),
    81: (997, 81),
}
ACRONYMS = dict(
    zip(LINEAGES, ["root", "Isocortex", "MOp", "MOp1", "VISli", "VISli4", "VISli5", "Su3", "VL"], strict=True)
)
SUMMARY = {985, 312782574, 614454277}
"""Su3 is none of Allen's own, but has their largest id."""
LEAVES = (320, 312782586, 312782587, 614454277, 81)
"""Three of them are no float32 numbers, and two of those round to the same one."""


def _structure(index):
    return {"id": index, "acronym": ACRONYMS[index], "name": f"{ACRONYMS[index]}, in full"}


def flat():
    """As AllenSDK keeps it."""
    return [
        _structure(index)
        | {"rgb_triplet": [1, 157, index % 256], "structure_id_path": line}
        | {"structure_set_ids": [2, SUMMARY_SET] if index in SUMMARY else [2]}
        for index, line in LINEAGES.items()
    ]


def nested(index=997):
    children = [nested(child) for child, line in LINEAGES.items() if line[-2:-1] == (index,)]
    return _structure(index) | {"color_hex_triplet": f"019D{index % 256:02X}", "children": children}


def saved(path, content):
    path.write_text(json.dumps(content))
    return path


def annotation():
    """Along BrainGlobe's axes, `asr`: a slab of each leaf from front to back, and the last on the right side only."""
    labels = np.zeros((24, 10, 16), np.uint32)
    labels[2:22, 1:7, 2:14] = np.repeat(LEAVES, 4)[:, None, None]
    labels[18:22, :, 8:] = 0
    return labels


def brainglobe_folder(root, **changes):
    folder = root / "toy_mouse_500um_v1.2"
    folder.mkdir(parents=True)
    labels = annotation()
    metadata = {"name": "toy_mouse", "citation": "Toy et al 2001", "species": "Mus musculus", "symmetric": True}
    metadata |= {"resolution": [500, 400, 300], "orientation": "asr", "shape": labels.shape, "version": "1.2"}
    saved(folder / "metadata.json", metadata | {"additional_references": []} | changes)
    saved(folder / "structures.json", flat())
    tifffile.imwrite(folder / "annotation.tiff", labels)
    tifffile.imwrite(folder / "reference.tiff", (labels % 251).astype(np.uint16))
    return folder
