// A section at any size, for a saved picture.
import { cellsNear, describeCells } from "./cells.js";
import { boundsOf, Lens } from "./geometry.js";
import { shownLayers } from "./layers.js";
import { outlinesOf } from "./outlines.js";
import { drawFrame, frameOf, paint } from "./paint.js";
import { drawOverlays, fieldOf, planeAt } from "./sections.js";
import { currentAtlas } from "./state.js";

const PIECE = 512; // pixels of the picture that are painted at once, which bounds the memory

/** The coarsest level of the finest stack that is still as fine as the picture: its pixel, and its top left corner. */
function samplingOf(stacks, axis, picturePixel) {
  const finest = stacks.reduce((best, stack) => (stack.pixel < best.pixel ? stack : best));
  return { ...boundsOf(finest.axes, axis), pixel: finest.pixel * 2 ** Math.max(0, Math.floor(Math.log2(picturePixel / finest.pixel))) };
}

/** `lens` is in the canvas's own pixels. Each piece has a margin, so that smoothing leaves no seam. */
async function drawImages(context, layers, { stacks, position }, axis, lens) {
  const grid = samplingOf(stacks, axis, 1 / lens.scale);
  const side = PIECE / lens.scale + 4 * grid.pixel;
  const before = (mm, origin) => origin + (Math.floor((mm - origin) / grid.pixel) - 1) * grid.pixel;
  for (let top = 0; top < context.canvas.height; top += PIECE) {
    for (let left = 0; left < context.canvas.width; left += PIECE) {
      const [u, v] = lens.toPlane([left, top]);
      const frame = frameOf(axis, position, { u: before(u, grid.u), v: before(v, grid.v), width: side, height: side }, grid.pixel);
      const picture = await paint(layers, frame);
      if (picture.failures.length) throw picture.failures[0];
      context.save();
      context.resetTransform();
      context.beginPath();
      context.rect(left, top, PIECE, PIECE);
      context.clip();
      drawFrame(context, picture, frame, lens);
      context.restore();
    }
  }
  return grid.pixel;
}

export async function sectionPicture(context, view, { width, height, ratio }) {
  const [{ axis }, layers, atlas] = [view.space, shownLayers(view), currentAtlas(view)];
  const plane = await planeAt(view);
  if (plane.failures.length) throw plane.failures[0];
  const [u, v, wide] = fieldOf(view, width, height);
  const lens = new Lens([u - wide / 2, v - (wide * height) / width / 2], width / wide);
  const pixel = plane.stacks.length && (await drawImages(context, layers, plane, axis, new Lens(lens.origin, lens.scale * ratio)));
  const withCells = async (layer) => ({ layer, cells: await cellsNear(layer, axis, plane.position, plane.ruler.size) });
  const cells = await Promise.all(layers.filter((layer) => layer.cells).map(withCells));
  const outlines = atlas && (view.outlines || view.region) ? await outlinesOf(atlas.stack, axis, plane.position) : null;
  drawOverlays(context, { ...plane, cells, outlines }, lens, view, [0, 0, width, height]);
  const isThickened = plane.stacks.some((stack) => pixel > stack.pixel && layers.some((layer) => layer.binary && layer.stack === stack.id));
  return [
    isThickened && `At this scale a tracer mask is thickened to ${Number((1000 * pixel).toPrecision(2))} µm.`,
    ...new Set(cells.map(({ layer }) => describeCells(layer, plane.ruler.size))),
  ];
}
