"""Correct a brain in Chromium with the mouse and the keys, at places that are worked out without the page."""

import json
import shlex
import threading
from contextlib import closing, contextmanager

import numpy as np

from bmcr_app.explorer.editing.editor import Editor
from bmcr_app.explorer.server import Server
from bmcr_app.explorer.site import ExplorerSite
from support.app import bmcr_app, micr
from support.browser import Tab


@contextmanager
def editing(out, bids, port=0):
    with closing(ExplorerSite(out)) as site, Server(site, "127.0.0.1", port, editor=Editor(site, bids)) as server:
        (thread := threading.Thread(target=server.serve_forever, daemon=True)).start()
        try:
            yield server
        finally:
            server.shutdown()
            thread.join()


def annotation(bids, ending, subject="01"):
    return micr(bids / "derivatives" / "annotations", ending, subject)


def strokes_of(bids, desc="tracer", subject="01"):
    path = annotation(bids, f"desc-{desc}_edits.geojson", subject)
    return json.loads(path.read_text())["features"] if path.exists() else []


class Desk(Tab):
    """A tab that was opened by the printed link, with the panel of corrections on show."""

    def __init__(self, browser, server, space="sub-01/2PE", **options):
        super().__init__(browser, server.url, **options)
        self.space, self.field, self.token = space, None, server.token
        self.page.goto(f"{server.link}&space={space}")
        self.idle().click("#correct")

    def start_over(self):
        """Put the tools down, and read the annotation files again."""
        self.page.evaluate("document.activeElement.blur()")
        self.open(f"space={self.space}").press("Escape", "Escape")
        for pressed in self.page.locator(":is(#outline, #hide-edits)[aria-pressed=true]").all():
            self.press("l" if pressed.get_attribute("id") == "outline" else "h")
        return self.come_back()

    def come_back(self):
        """As from another window."""
        self.page.evaluate("dispatchEvent(new Event('focus'))")
        return self.idle()

    def look(self, point, width_mm, more=""):
        """Centre a coronal section on a point."""
        self.field = np.array([point[0], -point[2], width_mm])
        at, field = (",".join(map(str, numbers)) for numbers in (point, self.field))
        return self.open(f"space={self.space}&at={at}&field={field}&outlines=0&{more}")

    def go_to_section(self, number):
        self.page.fill("#section-number", str(number))
        self.press("Enter")
        return self

    def screen(self, point):
        """Where `look` has put a point, on the page."""
        box, (u, v, width) = self.box("sections"), self.field
        middle = np.array([box["x"] + box["width"] / 2, box["y"] + box["height"] / 2])
        return middle + (np.array([point[0], -point[2]]) - [u, v]) * box["width"] / width

    def drag(self, *places, button="left"):
        self.page.mouse.move(*places[0])
        self.page.mouse.down(button=button)
        for place in places[1:]:
            self.page.mouse.move(*place)
        self.page.mouse.up(button=button)
        return self.idle()

    def draw(self, *points):
        return self.drag(*map(self.screen, points))

    def wait_for(self, selector, words):
        self.page.locator(selector, has_text=words).wait_for()
        return self.idle()

    @property
    def edits(self):
        """Each listed edit's words and stage, the earliest first."""
        rows = self.page.locator("#edits li").all()
        return [(row.locator(".name").inner_text(), row.locator("small").inner_text()) for row in reversed(rows)]

    def run_the_command(self):
        """Run what the page prints, and come back to the tab."""
        program, bids, out, level, *options = shlex.split(self.text("#command"))
        assert program == "bmcr-app"
        outcome = bmcr_app(bids, out, *options, level=level)
        self.come_back()
        return outcome
