// Drawing a shape in the pixels of the section: a stroke of the brush, or an outline that is dragged or clicked.
import { state } from "../state.js";
import { distance, drawRing, strokeClearly, trace } from "../tools/pen.js";
import { view } from "../tools/surface.js";
import { inform } from "../work.js";
import { currentRecord, currentSection, currentSheet } from "./sheet.js";

const STEP_PIXELS = 1; // of the screen, between the points that are kept
const CLICK_PIXELS = 5;

const rounded = (pixel) => pixel.map((part) => Math.round(100 * part) / 100);

/** Its area is nil if all its corners lie on one line. */
function hasArea([first, ...others]) {
  return others.some(([x, y], i) => i && (x - first[0]) * (others[i - 1][1] - first[1]) !== (y - first[1]) * (others[i - 1][0] - first[0]));
}

/** `brushWidth()` is in pixels, and null for an outline. `deliver` is given {geometry, width} and the draft's place. */
export class ShapeTool {
  #draft = null; // {space, sheet, section, width, points, clicked}

  constructor(properties) {
    Object.assign(this, properties);
  }

  #screenDistance(a, b) {
    const { sheet } = this.#draft;
    return distance(sheet.toPlane(a), sheet.toPlane(b)) * view.lens.scale;
  }

  press(at) {
    const [sheet, section] = [currentSheet(), currentSection()];
    if (section === undefined) return inform("No section was imaged in this plane.");
    const pixel = rounded(sheet.toPixel(at));
    if (!this.#draft) {
      const most = currentRecord().limits.points - 2;
      this.#draft = { space: state.space.id, sheet, section, most, width: this.brushWidth(), points: [pixel], ...this.circumstances() };
      return;
    }
    const { points } = this.#draft;
    const closes = points.length > 2 && [points[0], points.at(-1)].some((end) => this.#screenDistance(end, pixel) < CLICK_PIXELS);
    if (closes) this.finish();
    else points.push(pixel);
  }

  drag(at) {
    if (!this.#draft || this.#draft.clicked) return;
    const { sheet, points, most, width } = this.#draft;
    const pixel = rounded(sheet.toPixel(at));
    if (this.#screenDistance(points.at(-1), pixel) < STEP_PIXELS) return;
    points.push(pixel);
    if (points.length < most) return;
    const draft = this.#draft;
    if (width) this.finish();
    this.#draft = { ...draft, points: width ? [pixel] : points.filter((_, i) => i % 2 === 0) };
  }

  release(at) {
    if (!this.#draft || this.#draft.clicked) return;
    const { sheet, points, width } = this.#draft;
    const pixel = rounded(sheet.toPixel(at));
    if (distance(points.at(-1), pixel)) points.push(pixel);
    if (width || points.some((point) => this.#screenDistance(points[0], point) > CLICK_PIXELS)) this.finish();
    else Object.assign(this.#draft, { clicked: true, points: points.slice(0, 1) });
  }

  /** False if nothing was being drawn. */
  finish() {
    if (!this.#draft) return false;
    const draft = this.#draft;
    const { sheet, points, width } = draft;
    this.#draft = null;
    if (!sheet.meets(points, (width ?? 0) / 2)) inform("That lies outside the image.");
    else if (width && points.length > 1) this.deliver({ geometry: { type: "LineString", coordinates: points }, width }, draft);
    else if (width) this.deliver({ geometry: { type: "Point", coordinates: points[0] }, width }, draft);
    else if (hasArea(points)) this.deliver({ geometry: { type: "Polygon", coordinates: [[...points, points[0]]] } }, draft);
    else inform("An outline needs three corners.");
    return true;
  }

  cancel() {
    const drawn = Boolean(this.#draft);
    this.#draft = null;
    return drawn;
  }

  #paintDraft(context) {
    const { sheet, points, width, clicked } = this.#draft;
    if (width) {
      context.save();
      const { a, b, c, d, e, f } = sheet.toScreen(view.lens);
      context.transform(a, b, c, d, e, f);
      context.beginPath();
      trace(context, [points[0], ...points]);
      Object.assign(context, { strokeStyle: this.colour, globalAlpha: 0.6, lineWidth: width, lineCap: "round", lineJoin: "round" }).stroke();
      return context.restore();
    }
    const corners = points.map((pixel) => view.lens.toScreen(sheet.toPlane(pixel)));
    context.beginPath();
    trace(context, clicked && view.pointer ? [...corners, view.pointer] : corners, true);
    strokeClearly(context, this.colour);
    drawRing(context, corners[0], CLICK_PIXELS, this.colour);
  }

  paint(context) {
    if (this.#draft) this.#paintDraft(context);
    const [sheet, width] = [currentSheet(), this.brushWidth()];
    if (!sheet || !width || !view.pointer) return;
    const { a, b, c, d } = sheet.toScreen(view.lens); // pixels need not be square
    context.beginPath();
    context.ellipse(...view.pointer, (Math.abs(a + c) * width) / 2, (Math.abs(b + d) * width) / 2, 0, 0, 2 * Math.PI);
    strokeClearly(context, this.colour);
  }
}
