// The section view: pan, zoom and step through sections, with outlines, cells and the cursor on top.
import { regionAt } from "./anatomy.js";
import { cellsNear, drawCells } from "./cells.js";
import { $, freshContext, tellAtPointer } from "./dom.js";
import { boundsOf, clamp, describePoint, fromPlane, Lens, PLANES, rulers, shownAxes, signed, toPlane } from "./geometry.js";
import { shownLayers } from "./layers.js";
import { drawCursor, drawDirections, drawScaleBar, write } from "./marks.js";
import { drawOutlines, outlinesOf } from "./outlines.js";
import { drawFrame, frameOf, paint } from "./paint.js";
import { sectionsOf } from "./stacks.js";
import { currentAtlas, state, update, watch } from "./state.js";
import { tiledImage } from "./tiles.js";
import { reportUnread, serial, track } from "./work.js";

const NARROWEST_MM = 0.04;
const INSET_PIXELS = 132;
const marks = $("#sections .marks");
const viewer = OpenSeadragon({
  element: $("#tiles"),
  drawer: "canvas",
  showNavigationControl: false,
  keyboardNavEnabled: false, // its keys would also flip and turn the picture
  tabIndex: -1,
  autoResize: false,
  preserveViewport: true,
  immediateRender: true,
  minPixelRatio: 0.7 * devicePixelRatio,
  animationTime: 0.25,
  visibilityRatio: 0,
  zoomPerScroll: 1.35,
  timeout: 600_000,
  gestureSettingsMouse: { clickToZoom: false, dblClickToZoom: true },
});
const { viewport, world } = viewer;

/** What is on show: the plane's `position`, the `ruler` of its sections, and what is drawn over it. */
let shown = null;
let lens = null;
let pointer = null; // the latest event, while the mouse is over the section

/**
 * Each is called whenever the view on the screen has been drawn, with the `lens`, the plane's `position` and its `cells`.
 * `ready` is false while the picture is still that of the plane before.
 */
export const onDrawn = [];

const spaceBounds = ({ overview, axis } = state.space) => boundsOf(rulers(overview), axis);
const isHidden = () => !marks.clientWidth || !marks.clientHeight;

/** The plane of a view's cursor: its `position` and `caption`, and all that `sectionsOf` gives. */
export async function planeAt(view) {
  const { axis } = view.space;
  const sections = await sectionsOf(view.space, shownLayers(view));
  const { ruler } = sections;
  const index = ruler.voxel(view.cursor[axis]);
  if (index < 0) return { ...sections, position: view.cursor[axis], caption: "Outside the imaged sections" };
  return { ...sections, position: ruler.at(index), caption: `${PLANES[axis]} plane ${index + 1} of ${ruler.count}` };
}

/** The middle and the width in mm of what a view shows in a box of pixels. */
export function fieldOf({ space, field }, across, down) {
  const { u, v, width, height } = spaceBounds(space);
  const whole = 1.04 * Math.max(width, (height * across) / down);
  return field ? field.with(2, clamp(field[2], NARROWEST_MM, 2 * whole)) : [u + width / 2, v + height / 2, whole];
}

/** What lies over the images, on the screen and in a saved picture alike. */
export function drawOverlays(context, plane, lens, view, box) {
  const { axis } = view.space;
  if (plane.outlines) drawOutlines(context, plane.outlines, lens, view);
  for (const { layer, cells } of plane.cells ?? []) drawCells(context, cells, lens, layer);
  const [right, up] = shownAxes(axis).map((one) => [0, 1, 2].map((other) => Number(other === one)));
  drawDirections(context, box, right, up);
  drawScaleBar(context, box, lens.scale);
  write(context, `${"xyz"[axis]} = ${signed(plane.position)} mm`, 12, 16, { font: "600 13px" });
  write(context, plane.caption, 12, 34, { colour: "#b8c3d1" });
}

function drawInset(context, width, height) {
  const bounds = spaceBounds();
  if (!shown.inset || width < 400 || width / lens.scale > 0.6 * bounds.width) return;
  const high = Math.min(INSET_PIXELS, (INSET_PIXELS * bounds.height) / bounds.width);
  const box = [width - INSET_PIXELS - 10, height - high - 10, INSET_PIXELS, high];
  const small = Lens.fitting(bounds, box);
  context.save();
  context.beginPath();
  context.rect(...box);
  Object.assign(context, { strokeStyle: "#9aa7b8", lineWidth: 2 }).stroke();
  context.clip();
  drawFrame(context, shown.inset.picture, shown.inset.frame, small);
  const [across, down] = [width, height].map((pixels) => Math.max(2, (pixels * small.scale) / lens.scale));
  Object.assign(context, { strokeStyle: "#ffb020", lineWidth: 1.5 }).strokeRect(...small.toScreen(lens.origin), across, down);
  context.restore();
}

function drawMarks() {
  if (isHidden() || shown?.space !== state.space) return;
  const { context, width, height } = freshContext(marks);
  const seen = viewport.getBounds(true);
  lens = new Lens([seen.x, seen.y], width / seen.width);
  drawOverlays(context, shown, lens, state, [0, 0, width, height]);
  drawCursor(context, lens.toScreen(toPlane(state.space.axis, state.cursor)));
  drawInset(context, width, height);
  if (!shown.ready) write(context, "Loading…", 12, 52, { colour: "#6cb6ff" });
  for (const callback of onDrawn) callback({ lens, position: shown.position, cells: shown.cells, ready: Boolean(shown.ready) });
  if (pointer) hover();
}

let tilesUnderWay = 0;
const nextFrame = () => new Promise(requestAnimationFrame);

/** Waits for the tiles of the present view. The picture before stays underneath until then, so that nothing flickers. */
const settle = serial(async () => {
  const awaited = shown?.hasTiles && shown;
  for (let calm = 0; calm < 3; calm = tilesUnderWay || (world.getItemCount() && viewer.isAnimating()) ? 0 : calm + 1) await nextFrame();
  while (world.getItemCount() > 1) world.removeItem(world.getItemAt(0));
  if (awaited) awaited.ready = true;
  drawMarks();
});

function waitForTile(promise) {
  tilesUnderWay++;
  track(promise).then(() => tilesUnderWay--);
  settle();
}

async function showTiles(layers, stacks, position) {
  const own = shown;
  if (world.getItemCount() > 1) world.removeItem(world.getItemAt(1));
  // OpenSeadragon stands still without an image, and then outlines and cells could not be panned.
  const blank = { axes: rulers(state.space.overview), pixel: Math.abs(state.space.overview.affine[0][0]) };
  const image = tiledImage(layers, stacks.length ? stacks : [blank], state.space.axis, position, waitForTile);
  await new Promise((success, error) => viewer.addTiledImage({ ...image, success, error }));
  own.hasTiles = true;
  settle();
}

/** These may take the server a while, and the tiles do not wait for them. */
const loadOverlays = serial(async () => {
  const [own, atlas, { axis }] = [shown, currentAtlas(), state.space];
  if (own?.space !== state.space) return;
  const layers = shownLayers();
  const withCells = async (layer) => ({ layer, cells: await cellsNear(layer, axis, own.position, own.ruler.size) });
  const reads = layers.filter(({ cells }) => cells).map((layer) => withCells(layer).catch((cause) => void reportUnread(layer, cause)));
  own.cells = (await Promise.all(reads)).filter(Boolean);
  own.outlines = atlas && (state.outlines || state.region) ? await outlinesOf(atlas.stack, axis, own.position) : null;
  drawMarks();
});

const loadInset = serial(async () => {
  const [own, bounds] = [shown, spaceBounds()];
  if (own?.space !== state.space || own.inset || !(state.field?.[2] < 0.6 * bounds.width)) return;
  const frame = frameOf(own.space.axis, own.position, bounds, bounds.width / (2 * INSET_PIXELS));
  own.inset = { frame, picture: await paint(shownLayers(), frame) };
  drawMarks();
});

const refresh = serial(async () => {
  if (isHidden()) return;
  const view = { ...state };
  const { space, layers: settings } = view;
  const { stacks, ruler, position, caption } = await planeAt(view);
  if (space !== state.space) return;
  if (shown?.space !== space || shown.settings !== settings || shown.position !== position) {
    const { outlines, cells, ready } = shown?.space === space && shown.position === position ? shown : {};
    shown = { space, settings, position, ruler, caption, outlines, cells, ready };
    Object.assign($("#section"), { max: ruler.count - 1, value: ruler.indexOf(position), ariaValueText: caption });
    $("#sections").ariaLabel = `${caption}. Comma and full stop step through the sections.`;
    await showTiles(shownLayers(view), stacks, position);
  }
  drawMarks();
  loadOverlays();
  loadInset();
});

function applyField() {
  if (isHidden()) return;
  const [across, down] = [marks.clientWidth, marks.clientHeight];
  const [middleU, middleV, wide] = fieldOf(state, across, down);
  const whole = fieldOf({ space: state.space }, across, down)[2];
  Object.assign(viewport, { minZoomLevel: 0.5 / whole, maxZoomLevel: 1 / NARROWEST_MM });
  viewport.resize(new OpenSeadragon.Point(across, down), false);
  viewport.zoomTo(1 / wide, null, true).panTo(new OpenSeadragon.Point(middleU, middleV), true);
  viewer.forceRedraw();
  drawMarks();
  settle();
}

function presentField() {
  const { x, y } = viewport.getCenter();
  return [x, y, 1 / viewport.getZoom()];
}

function goToSection(section) {
  if (!shown) return;
  const { ruler } = shown;
  update({ cursor: state.cursor.with(state.space.axis, ruler.at(clamp(section, 0, ruler.count - 1))) }, viewer);
}

export const step = (count) => shown && goToSection(Math.floor(shown.ruler.indexOf(state.cursor[state.space.axis]) + 0.5) + count);
export const fit = () => update({ field: null });

/** The cursor keeps its place on the screen. If it has been panned out of sight, the middle does. */
export function zoom(factor) {
  if (isHidden()) return;
  const [u, v, width] = presentField();
  const after = clamp(width / factor, NARROWEST_MM, 1 / viewport.minZoomLevel);
  const cursor = toPlane(state.space.axis, state.cursor);
  const isInSight = Math.abs(cursor[0] - u) < width / 2 && Math.abs(cursor[1] - v) < (width * marks.clientHeight) / marks.clientWidth / 2;
  const middle = [u, v].map((mm, i) => (isInSight ? cursor[i] + ((mm - cursor[i]) * after) / width : mm));
  update({ field: [...middle, after] });
}

export function pan([right, up]) {
  const [u, v, width] = presentField();
  update({ field: [u + (right * width) / 10, v - (up * width) / 10, width] });
}

export const cursorToMiddle = () => shown && update({ cursor: fromPlane(state.space.axis, presentField(), shown.position) }, viewer);

const pointAt = (pixel) => fromPlane(state.space.axis, lens.toPlane(pixel), shown.position);

const hover = serial(async () => {
  if (!pointer || !lens || !shown) return;
  const { left, top } = marks.getBoundingClientRect();
  const point = pointAt([pointer.clientX - left, pointer.clientY - top]);
  const region = await regionAt(point);
  if (pointer) tellAtPointer(pointer, [region, describePoint(point)]);
});

/** Brings a cursor that another view has moved into sight. */
function followCursor() {
  if (!state.field) return;
  const [u, v] = toPlane(state.space.axis, state.cursor);
  const [middleU, middleV, width] = state.field;
  const height = isHidden() ? 0 : (width * marks.clientHeight) / marks.clientWidth;
  if (Math.abs(u - middleU) > 0.45 * width || Math.abs(v - middleV) > 0.45 * height) update({ field: [u, v, width] });
}

export function startSections() {
  watch("space field", (_, source) => (source === viewer ? loadInset() : (applyField(), loadInset())));
  watch("cursor", (changes, source) => source === viewer || "field" in changes || followCursor());
  watch("space cursor layers atlas outlines region view", () => refresh());
  watch("space", () => (world.removeAll(), (shown = null)));
  new ResizeObserver(() => state.space && (applyField(), refresh())).observe(marks);
  viewer.addHandler("animation", drawMarks);
  for (const name of ["canvas-drag-end", "canvas-scroll", "canvas-pinch", "canvas-double-click"]) {
    viewer.addHandler(name, () => track(nextFrame().then(() => (update({ field: presentField() }, viewer), settle()))));
  }
  viewer.addHandler("canvas-click", ({ quick, position }) => {
    if (quick && lens && shown) update({ cursor: pointAt([position.x, position.y]) }, viewer);
  });
  $("#tiles").addEventListener("pointermove", (event) => ((pointer = event), hover()));
  $("#tiles").addEventListener("pointerleave", () => tellAtPointer((pointer = null)));
  $("#section").oninput = ({ target }) => goToSection(Number(target.value));
  const buttons = { previous: () => step(-1), next: () => step(1), "zoom-in": () => zoom(2), "zoom-out": () => zoom(0.5), fit };
  for (const [id, action] of Object.entries(buttons)) $(`#${id}`).onclick = action;
}
