// The values of the pixel under the pointer, and the cell there, in a corner of the section view.
import { $, element } from "../dom.js";
import { describePoint, fromPlane } from "../geometry.js";
import { shownLayers } from "../layers.js";
import { brief } from "../scales.js";
import { openStack } from "../stacks.js";
import { state } from "../state.js";
import { serial } from "../work.js";
import { distance } from "./pen.js";
import { onPointerMove, view } from "./surface.js";

const REST_MS = 100;
export const CELL_PIXELS = 9;
const CORTICAL_LAYERS = ["", ", supragranular", ", infragranular"];
const list = element("dl", { id: "readout", ariaLabel: "Under the pointer", hidden: true });

/** The drawn cell that is nearest to a place, if it is within reach of a click: its `layer`, `point` and `depth`. */
export function cellAt(at, accept = () => true) {
  let [best, least] = [null, CELL_PIXELS / view.lens.scale];
  for (const { layer, cells } of view.cells) {
    for (const cell of cells) {
      const away = distance(at, cell);
      const found = away < least && { layer, point: fromPlane(state.space.axis, cell, cell[3]), depth: cell[2] };
      if (found && accept(found)) [best, least] = [found, away];
    }
  }
  return best;
}

/** At full resolution, whatever the zoom. */
async function describeValue(layer, [u, v], point) {
  const stack = await openStack(layer.stack);
  if (stack.axes.some((ruler, world) => ruler.voxel(point[world]) < 0)) return "outside";
  const { pixel } = stack;
  const frame = { axis: state.space.axis, position: point[state.space.axis], u: u - pixel / 2, v: v - pixel / 2, pixel, width: 1, height: 1 };
  const values = await Promise.all((layer.channels ?? [0]).map(async (channel) => (await stack.sample(channel, frame))[0]));
  if (layer.binary || layer.mask) return values[0] ? "yes" : "no";
  return stack.about.store ? values.join(", ") : [values.map(brief).join(", "), layer.unit].filter(Boolean).join(" ");
}

/** Only in a brain's own space are the stored pixels those that were imaged. */
async function describePixel(layers, point) {
  const stacks = await Promise.all(layers.map(({ stack }) => openStack(stack)));
  const store = state.space.native && stacks.find(({ about }) => about.store);
  if (!store) return [];
  const indices = [];
  store.axes.forEach((ruler, world) => (indices[ruler.index] = ruler.voxel(point[world])));
  const [, row, column] = indices;
  return row < 0 || column < 0 ? [] : [["Column, row", `${column}, ${row}`]];
}

const whereabouts = () => (view.pointer && view.space === state.space ? [...view.lens.toPlane(view.pointer), view.position] : null);

/** It waits for the pointer to rest, since a sweep over a whole section would otherwise fetch all its finest tiles. */
const read = serial(async () => {
  const here = whereabouts();
  if (here) await new Promise((resolve) => setTimeout(resolve, REST_MS));
  if (!here || String(here) !== String(whereabouts())) return;
  const at = here.slice(0, 2);
  const point = fromPlane(state.space.axis, at, view.position);
  const layers = shownLayers().filter(({ stack }) => stack);
  const several = new Set(shownLayers().filter(({ kind }) => kind !== "template").map(({ brain }) => brain)).size > 1;
  const nameOf = (layer) => (several ? `${layer.brain} ${layer.name}` : layer.name);
  const rows = await Promise.all(layers.map(async (layer) => [nameOf(layer), await describeValue(layer, at, point).catch(() => "not read")]));
  rows.push(...(await describePixel(layers, point).catch(() => [])));
  if (String(here) !== String(whereabouts())) return;
  const cell = cellAt(at);
  if (cell) rows.push([`${nameOf(cell.layer)}${CORTICAL_LAYERS[cell.depth]}`, describePoint(cell.point)]);
  list.replaceChildren(...rows.flatMap(([name, value]) => [element("dt", {}, name), element("dd", {}, value)]));
  list.hidden = !rows.length;
  list.classList.remove("stale");
});

export function startReadout() {
  $("#sections").append(list);
  onPointerMove.push(() => {
    list.hidden ||= !view.pointer;
    list.classList.add("stale");
    if (view.pointer) read();
  });
}
