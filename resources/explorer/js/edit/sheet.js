// The stitched sections of a two-photon brain, in whose pixels shapes are saved.
// A pixel place is [column, row], with a pixel's corner at whole numbers. The store's own indices name its centre.
import { fromPlane, rulers, toPlane } from "../geometry.js";
import { state } from "../state.js";
import { view } from "../tools/surface.js";
import { records } from "./journal.js";

class Sheet {
  constructor(record) {
    const axes = rulers(record);
    [this.across, this.rows, this.columns] = [0, 1, 2].map((index) => axes.find((ruler) => ruler.index === index));
    [this.axis, this.rowAxis, this.columnAxis] = [this.across, this.rows, this.columns].map((ruler) => axes.indexOf(ruler));
    this.size = [this.columns.count, this.rows.count];
    this.outline = [[0, 0], [this.size[0], 0], this.size, [0, this.size[1]], [0, 0]];
    this.pixelMm = Math.sqrt(this.rows.size * this.columns.size);
    const own = record.sections.filter(({ stain }) => !stain);
    this.numbers = new Map(own.map(({ slot, section }) => [slot, section]));
    this.slots = new Map(own.map(({ slot, section }) => [section, slot]));
  }

  /** The number of the section in a plane; undefined where none was imaged. */
  sectionAt(position) {
    return this.numbers.get(this.across.voxel(position));
  }

  positionOf(section) {
    return this.across.at(this.slots.get(section));
  }

  toPixel(at) {
    const point = fromPlane(this.axis, at, 0);
    return [this.columns.indexOf(point[this.columnAxis]) + 0.5, this.rows.indexOf(point[this.rowAxis]) + 0.5];
  }

  toPlane([column, row]) {
    const point = [0, 0, 0];
    [point[this.columnAxis], point[this.rowAxis]] = [this.columns.at(column - 0.5), this.rows.at(row - 0.5)];
    return toPlane(this.axis, point);
  }

  toWorld(pixel, section) {
    return fromPlane(this.axis, this.toPlane(pixel), this.positionOf(section));
  }

  /** The matrix from pixel places to the screen. It mirrors and turns as the sections were imaged. */
  toScreen(lens) {
    const [corner, right, down] = [[0, 0], [1, 0], [0, 1]].map((pixel) => lens.toScreen(this.toPlane(pixel)));
    return new DOMMatrix([right[0] - corner[0], right[1] - corner[1], down[0] - corner[0], down[1] - corner[1], ...corner]);
  }

  /** Whether the box round some pixel places, widened by a margin, meets the image. */
  meets(pixels, margin = 0) {
    return this.size.every((count, i) => pixels.some((pixel) => pixel[i] > -margin) && pixels.some((pixel) => pixel[i] < count + margin));
  }
}

export const currentRecord = () => records.get(state.space.id);

/** Null in a space that has no stitched sections. */
export function currentSheet() {
  const record = currentRecord();
  return record?.affine ? (record.sheet ??= new Sheet(record)) : null;
}

export const currentSection = () => (view.space === state.space ? currentSheet()?.sectionAt(view.position) : undefined);

/** Whether an edit erases a whole section, as redrawing a site does first. */
export const clearsSection = ({ action, geometry }) => action === "erase" && String(geometry.coordinates) === String(currentSheet()?.outline);
