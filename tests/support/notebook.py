"""Run the tutorial's notebook and the guide's examples as plain Python, in the folder that holds `demo`."""

import json

import matplotlib.pyplot as plt

from support import ROOT

NOTEBOOK = ROOT / "docs/tutorials/notebook.ipynb"


def run_notebook(pictures):
    """Saves each figure in the folder `pictures`, under the name that the manual shows. Returns the variables."""
    names = {}
    for cell in json.loads(NOTEBOOK.read_text(encoding="utf-8"))["cells"]:
        if cell["cell_type"] == "code":
            exec("".join(cell["source"]).replace("plt.show()", ""), names)
        if picture := cell["metadata"].get("picture"):
            names["figure"].savefig(pictures / picture["file"], dpi=100, bbox_inches="tight")
            names[picture["file"]] = names["axes"]
            plt.close(names["figure"])
    return names
