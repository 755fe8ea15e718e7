// A small section view of any space, in which a point can be clicked. Two stand side by side for landmarks.
import { element, freshContext } from "../dom.js";
import { boundsOf, clamp, fromPlane, Lens, PLANES, rulers, shownAxes, signed, toPlane } from "../geometry.js";
import { drawDirections, drawScaleBar, write } from "../marks.js";
import { drawFrame, frameOf, paint } from "../paint.js";
import { openStack } from "../stacks.js";
import { distance } from "../tools/pen.js";
import { pixelOf } from "../tools/surface.js";
import { serial } from "../work.js";
import { fillMenu, row } from "./controls.js";

const CLICK_PIXELS = 4;
const ZOOM_PER_NOTCH = 1.35;
const MOST_PIXELS_PER_MM = 5000;

export class Pane {
  #drawn = null; // {frame, picture}
  #grip = null; // {pixel, origin, moved}

  /** `onPick` is given a clicked point, `onStep` follows the user's change of plane, and `annotate` draws on top. */
  constructor(id, callbacks) {
    Object.assign(this, callbacks);
    this.canvas = element("canvas", { tabIndex: 0, role: "application" });
    this.name = element("b");
    this.menu = element("select", { ariaLabel: "Image", onchange: () => this.#open(this.layers[this.menu.selectedIndex]) });
    this.slider = element("input", { type: "range", ariaLabel: "Plane", oninput: () => this.#step(0) });
    const [back, on] = [["‹", "Previous plane", -1], ["›", "Next plane", 1]].map(([sign, ariaLabel, count]) =>
      element("button", { ariaLabel, onclick: () => this.#step(count) }, sign),
    );
    this.element = element("section", { id }, row(this.name, this.menu), this.canvas, row(back, this.slider, on));
    this.canvas.addEventListener("wheel", (event) => this.#zoom(event), { passive: false });
    this.canvas.onpointerdown = (event) => this.#press(event);
    this.canvas.onpointermove = (event) => this.#drag(event);
    this.canvas.onpointerup = (event) => this.#release(event);
    this.canvas.onkeydown = ({ key }) => ({ ",": () => this.#step(-1), ".": () => this.#step(1) })[key]?.();
    new ResizeObserver(() => this.#load()).observe(this.canvas);
  }

  /** Shows the first of some layers, whole, in the plane of a point. */
  async show(space, layers, name, point) {
    const { clientWidth, clientHeight } = this.canvas;
    Object.assign(this, { space, layers, ruler: null, position: point[space.axis] });
    this.lens = Lens.fitting(boundsOf(rulers(space.overview), space.axis), [0, 0, clientWidth, clientHeight]);
    this.name.textContent = this.canvas.ariaLabel = name;
    this.#drawn = null;
    fillMenu(this.menu, layers.map((layer) => layer.name), 0);
    await this.#open(layers[0]);
  }

  async #open(layer) {
    this.stack = await openStack(layer.stack);
    [this.layer, this.ruler] = [{ ...layer, colour: "#ffffff", opacity: 1, low: 0, high: 1.2 }, this.stack.across];
    this.slider.max = this.ruler.count - 1;
    this.goTo(this.position);
  }

  goTo(position) {
    this.slider.value = clamp(Math.round(this.ruler.indexOf(position)), 0, this.ruler.count - 1);
    this.position = this.ruler.at(Number(this.slider.value));
    this.#load();
  }

  get middle() {
    return fromPlane(this.space.axis, this.lens.toPlane([this.canvas.clientWidth / 2, this.canvas.clientHeight / 2]), this.position);
  }

  holds(point) {
    return Math.abs(point[this.space.axis] - this.position) <= this.ruler.size / 2;
  }

  toScreen(point) {
    return this.lens.toScreen(toPlane(this.space.axis, point));
  }

  #step(count) {
    this.goTo(this.ruler.at(Number(this.slider.value) + count));
    this.onStep?.();
  }

  #zoom(event) {
    event.preventDefault();
    const pixel = pixelOf(this.canvas, event);
    const [under, scale] = [this.lens.toPlane(pixel), clamp(this.lens.scale * ZOOM_PER_NOTCH ** -Math.sign(event.deltaY), 2, MOST_PIXELS_PER_MM)];
    this.#look(new Lens(under.map((mm, i) => mm - pixel[i] / scale), scale));
  }

  #look(lens) {
    this.lens = lens;
    this.draw();
    this.#load();
  }

  #press(event) {
    this.canvas.setPointerCapture(event.pointerId);
    this.#grip = event.button ? null : { pixel: pixelOf(this.canvas, event), origin: this.lens.origin };
  }

  #drag(event) {
    if (!this.#grip) return;
    const [{ pixel, origin }, now] = [this.#grip, pixelOf(this.canvas, event)];
    this.#grip.moved ||= distance(pixel, now) > CLICK_PIXELS;
    if (this.#grip.moved) this.#look(new Lens(origin.map((mm, i) => mm - (now[i] - pixel[i]) / this.lens.scale), this.lens.scale));
  }

  /** The point lies in the plane whose picture is on the screen. */
  #release() {
    const grip = this.#grip;
    this.#grip = null;
    if (!grip || grip.moved || this.#drawn?.frame.position !== this.position) return;
    const point = fromPlane(this.space.axis, this.lens.toPlane(grip.pixel), this.position);
    if (this.stack.axes.every((ruler, world) => ruler.voxel(point[world]) >= 0)) this.onPick(point);
  }

  /** The frame's pixels are the image's own, or a power of two of them, so that the picture is not shifted. */
  #load = serial(async () => {
    const { canvas, lens, stack, space } = this;
    if (!canvas.clientWidth || !this.ruler) return;
    const { u, v } = boundsOf(stack.axes, space.axis);
    const pixel = stack.pixel * 2 ** Math.max(0, Math.floor(-Math.log2(stack.pixel * lens.scale)));
    const [left, top] = [u, v].map((edge, i) => edge + pixel * Math.floor((lens.origin[i] - edge) / pixel));
    const [width, height] = [canvas.clientWidth, canvas.clientHeight].map((pixels) => pixels / lens.scale + pixel);
    const frame = frameOf(space.axis, this.position, { u: left, v: top, width, height }, pixel);
    const picture = await paint([this.layer], frame);
    if (space === this.space) this.#drawn = { frame, picture };
    this.draw();
  });

  draw() {
    if (!this.#drawn || !this.canvas.clientWidth) return;
    const { context, width, height } = freshContext(this.canvas);
    const [{ axis }, { frame, picture }] = [this.space, this.#drawn];
    drawFrame(context, picture, frame, this.lens);
    drawDirections(context, [0, 0, width, height], ...shownAxes(axis).map((one) => [0, 1, 2].map((other) => Number(other === one))));
    drawScaleBar(context, [0, 0, width, height], this.lens.scale);
    write(context, `${PLANES[axis]}, ${"xyz"[axis]} = ${signed(frame.position)} mm`, 12, 16, { font: "600 13px" });
    this.annotate(context, this);
  }
}
