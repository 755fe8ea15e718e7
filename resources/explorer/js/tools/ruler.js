// Measuring a distance within the section.
import { write } from "../marks.js";
import { describeLength, distance, drawRing, strokeClearly, trace } from "./pen.js";
import { onPlaneChange, view } from "./surface.js";

const COLOUR = "#ffe14d";
const CLICK_PIXELS = 3;
let ends = null;
let open = false; // the second end still follows the pointer

onPlaneChange.push(() => ruler.cancel());

export const ruler = {
  name: "ruler",
  label: "Ruler",
  key: "M",
  hint: "Drag from one place to another, or click both.",

  press(at) {
    [ends, open] = open ? [[ends[0], at], false] : [[at, at], true];
  },

  release(at) {
    if (open && distance(ends[0], at) * view.lens.scale > CLICK_PIXELS) [ends, open] = [[ends[0], at], false];
  },

  cancel() {
    const drawn = Boolean(ends);
    [ends, open] = [null, false];
    return drawn;
  },

  finish: () => ruler.cancel(),

  paint(context) {
    if (!ends) return;
    if (open && view.pointer) ends = [ends[0], view.lens.toPlane(view.pointer)];
    const [from, to] = ends.map((end) => view.lens.toScreen(end));
    context.beginPath();
    trace(context, [from, to]);
    strokeClearly(context, COLOUR);
    for (const end of [from, to]) drawRing(context, end, 3, COLOUR);
    const falls = (to[0] - from[0]) * (to[1] - from[1]) > 0; // the words go on the side that the line leaves free
    const place = [(from[0] + to[0]) / 2 + (falls ? 8 : -8), (from[1] + to[1]) / 2 - 12];
    write(context, describeLength(distance(...ends)), ...place, { font: "600 14px", colour: COLOUR, align: falls ? "left" : "right" });
  },
};
