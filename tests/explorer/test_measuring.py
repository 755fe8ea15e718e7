"""The ruler and the readout, which need no `--edit`."""

import numpy as np
import pytest

from support.study import CELLS

VIEW = "at=4,-0.9,2&field=0,0,8&outlines=0"


def screen(tab, x, z):
    box = tab.box("sections")
    return np.array([box["x"] + box["width"] / 2, box["y"] + box["height"] / 2]) + np.array([x, -z]) * box["width"] / 8


def readout(tab, x, z):
    tab.page.mouse.move(*screen(tab, x, z))
    names, values = (tab.idle().page.locator(f"#readout {tag}").all_inner_texts() for tag in ("dt", "dd"))
    return dict(zip(names, values, strict=True))


def test_the_ruler_measures_by_dragging_or_clicking_and_leaves_the_view_alone(tab):
    def length():
        texts = tab.idle().page.evaluate("document.querySelector('#glass').texts")
        return [float(text.split()[0]) / (1000 if "µm" in text else 1) for text, *_ in texts]

    tab.open(f"{VIEW}&layer=sub-01/background").press("m")
    tab.page.mouse.move(*screen(tab, -1.5, 2))
    tab.page.mouse.down()
    tab.page.mouse.move(*screen(tab, 1.5, -2))
    tab.page.mouse.up()
    assert length() == pytest.approx([5], abs=0.005)
    tab.page.mouse.click(*screen(tab, 0, 0))
    tab.page.mouse.click(*screen(tab, 0.24, 0.32))
    assert length() == pytest.approx([0.4], abs=0.002)
    assert tab.cursor == pytest.approx([4, -0.9, 2]) and "field=0,0,8" in tab.page.url
    tab.press("Escape", "Escape")
    tab.click_at(*screen(tab, 1, 1))
    assert not length() and tab.cursor == pytest.approx([1, -0.9, 1], abs=0.02)
    assert not tab.page.locator("#correct").count()


def test_the_readout_gives_the_finest_pixel_from_afar_and_the_cell_under_the_pointer(tab):
    tab.open(
        f"{VIEW}&" + "&".join(f"layer=sub-01/{kind}" for kind in ("background", "tracer", "mask", "retrograde-DY"))
    )
    assert list(readout(tab, -1.6, 1.4).values()) == ["300", "500", "yes"]
    assert [readout(tab, x, -0.2)["Tracer mask"] for x in (1.995, 2.005, 2.015)] == ["no", "yes", "no"]
    assert readout(tab, -3.5, 0)["Tracer channel"] == "outside"
    x, _, z, *_ = CELLS[1]
    assert readout(tab, x + 0.03, z)["Retrograde cells, DY, infragranular"] == "x 3.500 y −0.900 z 0.500"
