"""Drive the Explorer in Chromium, and read off the screen what a user would see."""

import io
import os
import re
import shutil
import threading
from contextlib import closing, contextmanager

import numpy as np
from PIL import Image
from playwright.sync_api import BrowserContext, sync_playwright

from bmcr_app.explorer.server import Server
from bmcr_app.explorer.site import ExplorerSite

LAPTOP = {"width": 1366, "height": 768}
_WATCH_TEXT = """
window.written = [];
const fillText = CanvasRenderingContext2D.prototype.fillText;
CanvasRenderingContext2D.prototype.fillText = function (text, x, y) {
  (this.canvas.texts ??= []).push([text, x, y]);
  if (!this.canvas.isConnected) written.push(text);
  fillText.call(this, text, x, y);
};
const width = Object.getOwnPropertyDescriptor(HTMLCanvasElement.prototype, "width");
Object.defineProperty(HTMLCanvasElement.prototype, "width", {
  ...width, set(value) { this.texts = []; width.set.call(this, value); },
});
"""
_IDLE = """async () => {
  for (let calm = 0, start = Date.now(); calm < 4; calm = document.body.ariaBusy === "false" ? calm + 1 : 0) {
    if (Date.now() - start > 60000) throw new Error("the page stays busy");
    await new Promise(requestAnimationFrame);
  }
}"""


@contextmanager
def chromium():
    program = os.environ.get("BMCR_CHROMIUM") or shutil.which("chromium") or shutil.which("chromium-browser")
    assert program, "These tests need Chromium: install it, or name it in BMCR_CHROMIUM."
    with sync_playwright() as playwright:
        flags = ["--enable-unsafe-swiftshader", "--disable-quic", "--force-color-profile=srgb"]
        with closing(playwright.chromium.launch(executable_path=program, args=flags)) as browser:
            yield browser


@contextmanager
def running(server):
    with server:
        threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        try:
            yield f"http://127.0.0.1:{server.server_address[1]}/"
        finally:
            server.shutdown()


@contextmanager
def serving(out, **options):
    with closing(ExplorerSite(out)) as site, Server(site, "127.0.0.1", 0, **options) as server:
        (thread := threading.Thread(target=server.serve_forever, daemon=True)).start()
        try:
            yield server.url
        finally:
            server.shutdown()
            thread.join()


def pixels_of(png):
    return np.asarray(Image.open(png if not isinstance(png, bytes) else io.BytesIO(png)).convert("RGB")).astype(int)


def is_coloured(pixels, colour, least=110):
    """Where a picture has the hue of `#rrggbb`, whose parts are each 00 or ff, at a fair brightness."""
    lit = np.array([colour[i : i + 2] == "ff" for i in (1, 3, 5)])
    return (pixels[..., lit].min(axis=-1) > least) & (pixels[..., ~lit].max(axis=-1, initial=0) < 25)


class Tab:
    """`errors` gathers the console's errors and warnings, and any request that leaves the site.

    Given a browser, it opens a window of its own, which takes a second. It may be given an open window instead.
    """

    def __init__(self, browser, url, **options):
        self.url, self.errors = url, []
        self._shares_window = isinstance(browser, BrowserContext)
        self.context = browser if self._shares_window else browser.new_context(**{"viewport": LAPTOP, **options})
        self.page = self.context.new_page()
        self.page.set_default_timeout(60_000)
        self.page.add_init_script(_WATCH_TEXT)
        self.page.on("pageerror", lambda error: self.errors.append(error.stack))
        self.page.on("console", lambda message: message.type == "error" and self.errors.append(message.text))
        self.page.on("request", lambda r: r.url.startswith((url, "blob:", "data:")) or self.errors.append(r.url))

    def close(self):
        (self.page if self._shares_window else self.context).close()

    def open(self, view=""):
        self.page.goto(f"{self.url}#{view}")
        return self.idle()

    def idle(self):
        if self._shares_window:
            self.page.bring_to_front()  # a tab behind another draws one frame a second
        self.page.evaluate(_IDLE)
        return self

    def press(self, *keys):
        for key in keys:
            self.page.keyboard.press(key)
            self.idle()

    def click(self, selector):
        self.page.click(selector)
        self.idle()

    def click_at(self, x, y):
        self.page.mouse.click(float(x), float(y))
        self.idle()

    def save(self):
        """The pixels of a saved picture."""
        self.page.evaluate("written.length = 0")
        with self.page.expect_download() as saved:
            self.page.click("#save")
        return pixels_of(saved.value.path())

    @property
    def saved_words(self):
        """All that was written in the last saved picture."""
        return " ".join(self.page.evaluate("written"))

    def text(self, selector):
        return self.page.inner_text(selector)

    @property
    def problems(self):
        return self.page.locator("#notices .problem").all_inner_texts()

    @property
    def cursor(self):
        return np.array([float(self.page.input_value(f"#{axis}")) for axis in "xyz"])

    def box(self, view):
        return self.page.locator(f"#{view} .marks").bounding_box()

    def shot(self, view):
        return pixels_of(self.page.screenshot(clip=self.box(view), scale="css", style="#pointer { opacity: 0 }"))

    def find(self, view, colour, within=(0, 0, 1, 1), least=110):
        """The page's x and y of the middle of a colour in a part of a view, and its width and height in pixels."""
        found, box = is_coloured(self.shot(view), colour, least), self.box(view)
        rows, columns = np.nonzero(found)
        x, y = (columns + 0.5) / found.shape[1], (rows + 0.5) / found.shape[0]
        inside = (x > within[0]) & (y > within[1]) & (x < within[2]) & (y < within[3])
        assert inside.any(), f"no {colour} in {view}"
        low, high = (np.array([end(columns[inside]), end(rows[inside])]) for end in (np.min, np.max))
        return (low + high + 1) / 2 + np.floor([box["x"], box["y"]]), high - low + 1

    def words(self, view):
        """What is written on a view's canvas: each text with its x and y."""
        return self.page.evaluate(f"document.querySelector('#{view} .marks').texts")

    def hover(self, x, y):
        """The region's name and the coordinates that appear beside the pointer."""
        self.page.mouse.move(float(x), float(y))
        name, place = re.match(r"(?s)(.*?)\n?(x \S+\s+y \S+\s+z \S+)", self.idle().text("#pointer")).groups()
        return name, np.array(re.findall(r"-?[\d.]+", place.replace("−", "-")), float)
