// Cells near a section, as marks whose shape tells their layer.
import { numbers } from "./files.js";
import { toPlane } from "./geometry.js";

const PLOTTED_REACH_MM = 0.2; // plotted sections lie far apart
const CELL_RADIUS_MM = 0.01; // a cell shows in the planes next to its centre too
const POINTING = [0, -1, 1]; // by layer: none, supragranular, infragranular

const isDetected = ({ kind }) => ["infected", "labelled"].includes(kind);
const reachOf = (layer, spacing) => Math.max(spacing / 2, isDetected(layer) ? CELL_RADIUS_MM : PLOTTED_REACH_MM);

/** For a legend. */
export function describeCells(layer, spacing) {
  const within = `within ${Number((1000 * reachOf(layer, spacing)).toPrecision(2))} µm of the plane`;
  return isDetected(layer) ? `Dots are cells ${within}.` : `Retrograde cells ${within}: ▲ supragranular, ▼ infragranular, ● no layer assigned.`;
}

/** The cells of a layer in the section at `position`, each as [u, v, layer, its coordinate across the plane]. */
export async function cellsNear(layer, axis, position, spacing) {
  const all = await numbers(`data/${layer.cells}/cells.bin`, "float32");
  const reach = reachOf(layer, spacing);
  const near = [];
  for (let i = 0; i < all.length; i += 4) {
    if (Math.abs(all[i + axis] - position) <= reach && (!layer.layer || layer.layer === all[i + 3])) {
      near.push([...toPlane(axis, all.subarray(i, i + 3)), all[i + 3], all[i + axis]]);
    }
  }
  return near;
}

export function drawCells(context, cells, lens, { colour, opacity }) {
  const size = Math.max(2, Math.min(6, 0.02 * lens.scale));
  context.save();
  Object.assign(context, { fillStyle: colour, globalAlpha: opacity }).beginPath();
  for (const cell of cells) {
    const [x, y] = lens.toScreen(cell);
    const tip = POINTING[cell[2]];
    if (tip) {
      context.moveTo(x, y + 1.4 * size * tip);
      context.lineTo(x - 1.2 * size * tip, y - 0.7 * size * tip);
      context.lineTo(x + 1.2 * size * tip, y - 0.7 * size * tip);
    } else {
      context.moveTo(x + 0.8 * size, y);
      context.arc(x, y, 0.8 * size, 0, 2 * Math.PI);
    }
  }
  context.fill();
  context.restore();
}
