// The flatmap: both hemispheres at one depth, with the injections, tied both ways to the cursor.
// Each map is shown turned, with its front to the side and dorsal up. Places on it stay those that are stored.
import { fromFlat, heightOf, regionName, toFlat } from "./anatomy.js";
import { $, freshContext, showReason, tellAtPointer } from "./dom.js";
import { describeGaps, flatLayers, loadMap } from "./flat-layers.js";
import { drawMarks, isMoved, nameMarks, siteButton, sitesOf, spreadMarks } from "./flat-sites.js";
import { flatWithin, Lens, turned, TurnedLens } from "./geometry.js";
import { layersOf, settingsOf, shownLayers } from "./layers.js";
import { drawCursor, drawFrontAndTop, drawScaleBar, write } from "./marks.js";
import { drawNames, drawOutlines } from "./outlines.js";
import { openStack } from "./stacks.js";
import { currentAtlas, state, update, watch } from "./state.js";
import { serial, track } from "./work.js";

const WHOLE = state.flat;
const ALONE = { colour: "#00e5ff", opacity: 1, low: 0, high: 1 };
const [LARGE_MARK, SMALL_MARK] = [15, 10]; // pixels
const FEW_MARKS = 12;
const canvas = $("#flatmap .marks");
const slider = $("#depth");
let maps = []; // each as `loadMap` gives it, with its `lens`
let sites = []; // each as `sitesOf` gives it, with its `button`
let sitesSpace = null;
let place = null; // the cursor's, as `toFlat` gives it
let drag = null; // where the mouse went down, and `state.flat` then

const isLarge = (view = state) => view.view === "flatmap";
const onPlane = ([x, y]) => [x, -y];
const mapOf = (hemi, all = maps) => all.find((map) => map.hemi === hemi);
const pixelOf = ({ hemi, at }, all = maps) => mapOf(hemi, all)?.lens?.toScreen(onPlane(at));
const isInSight = ([x, y]) => x >= 0 && y >= 0 && x <= canvas.clientWidth && y <= canvas.clientHeight;
const describeDepth = ({ depth }) => `${Math.round(100 * depth)}% of cortical depth`;

async function loadMaps(view) {
  const layers = await flatLayers(shownLayers(view));
  return Promise.all(Object.keys(view.space.flat.hemispheres ?? {}).map((hemi) => loadMap(view, hemi, layers)));
}

/** Lenses that show all of some bounds at one scale: side by side or one above the other, whichever is larger. */
function layOut(allBounds, width, height) {
  const [wide, high] = ["width", "height"].map((key) => Math.max(...allBounds.map((bounds) => bounds[key])));
  const lensesFor = (columns, rows) =>
    allBounds.map((bounds, i) => {
      const [across, down] = [width / columns, (height - 44) / rows];
      const common = { u: bounds.u - (wide - bounds.width) / 2, v: bounds.v - (high - bounds.height) / 2, width: wide, height: high };
      return Lens.fitting(common, [(i % columns) * across + 10, (i % rows) * down + 30, across - 20, down - 8]);
    });
  const [beside, above] = [lensesFor(allBounds.length, 1), lensesFor(1, allBounds.length)];
  return beside[0].scale >= above[0].scale ? beside : above;
}

/** The view of the turned maps that has the same cortex in its middle, at the same size, as one of the unturned maps. */
function uprightView([x, y, factor], width, height) {
  const [before, after] = ["stored", "bounds"].map((key) => layOut(maps.map((map) => map[key]), width, height));
  const middles = before.map((lens) => lens.toPlane([x * width, y * height]));
  const gaps = maps.map(({ stored }, i) => Math.hypot(middles[i][0] - stored.u - stored.width / 2, middles[i][1] - stored.v - stored.height / 2));
  const i = gaps.indexOf(Math.min(...gaps));
  const [across, down] = after[i].toScreen(turned(maps[i].turn, middles[i]));
  return flatWithin([across / width, down / height, (factor * before[i].scale) / after[i].scale]);
}

/** Gives each map its lens. */
function arrange(all, [x, y, factor], width, height) {
  const corner = [(x - 0.5 / factor) * width, (y - 0.5 / factor) * height];
  const fitted = layOut(all.map(({ bounds }) => bounds), width, height);
  fitted.forEach((lens, i) => (all[i].lens = new TurnedLens(lens.toPlane(corner), lens.scale * factor, all[i].turn)));
}

/** Left, top, width and height of a map on the canvas. */
function boxOf({ bounds, lens }) {
  return [bounds.u - lens.origin[0], bounds.v - lens.origin[1], bounds.width, bounds.height].map((mm) => mm * lens.scale);
}

/** A turned picture's corners would cover the other map. */
function drawPicture(context, map) {
  const { frame, picture, lens } = map;
  const [corner, right, down] = [[0, 0], [1, 0], [0, 1]].map(([x, y]) => lens.toScreen([frame.u + x * frame.pixel, frame.v + y * frame.pixel]));
  context.save();
  context.beginPath();
  context.rect(...boxOf(map));
  context.clip();
  context.transform(right[0] - corner[0], right[1] - corner[1], down[0] - corner[0], down[1] - corner[1], ...corner);
  context.drawImage(picture.canvas, 0, 0);
  context.restore();
}

/** What lies at the pixel `about` stays there: by default the cursor if it is in sight, or else the middle. */
export function zoomFlatmap(by, about = [place && pixelOf(place)].filter(Boolean).find(isInSight)) {
  const [x, y, before] = state.flat;
  const after = flatWithin([x, y, before * by])[2];
  const shifts = [canvas.clientWidth, canvas.clientHeight].map((size, i) => (about ? about[i] / size - 0.5 : 0) * (1 / before - 1 / after));
  update({ flat: flatWithin([x + shifts[0], y + shifts[1], after]) });
}

export const fitFlatmap = () => update({ flat: WHOLE });

/** All but the cursor, on the screen and in a saved picture alike. Returns the injections' marks. */
function drawMaps(context, all, allSites, view, { width, height }) {
  const large = isLarge(view);
  arrange(all, large ? view.flat : WHOLE, width, height);
  for (const map of all) {
    const { hemi, outlines, lens } = map;
    drawPicture(context, map);
    if (outlines) drawOutlines(context, outlines, lens, view);
    const [x, y, wide, high] = boxOf(map);
    // The side stays named while any of its map is in view.
    if (x + wide > 24 && y + high > 50) write(context, hemi, Math.max(12, x + 2), Math.max(38, y + 12), { font: "600 15px" });
    if (large) drawFrontAndTop(context, [hemi === "L" ? x + 30 : x + wide - 30, y + high - 4], hemi === "L" ? -1 : 1);
  }
  const marks = spreadMarks(allSites, (site) => pixelOf(site, all), large ? LARGE_MARK : SMALL_MARK);
  const isShown = ({ injection }) => view.layers.some(({ id }) => id === injection.layer);
  // A crowd of injections is named only where the areas' names leave room.
  const isFirst = (mark) => isShown(mark) || (large && marks.length <= FEW_MARKS);
  const taken = [];
  drawMarks(context, marks, view.layers);
  nameMarks(context, marks, marks.filter(isFirst), taken, { width, mayCover: isShown });
  if (all[0].outlines && view.outlines && large) drawNames(context, all, all[0].names, taken);
  if (large) nameMarks(context, marks, marks.filter((mark) => !isFirst(mark)), taken, { width });
  drawScaleBar(context, [0, 0, width, height], all[0].lens.scale, "about ");
  write(context, `Flatmap at ${describeDepth(all[0])}`, 12, 16, { colour: "#b8c3d1" });
  if (all.some(({ hasGaps }) => hasGaps)) write(context, "Grey: not examined", width - 12, height - 12, { align: "right", colour: "#b8c3d1" });
  return marks;
}

function draw() {
  const { context, width, height } = freshContext(canvas);
  if (!maps.length || width < 60 || height < 80) return;
  if (isLarge() && state.flatAsStored) update({ flat: uprightView(state.flat, width, height), flatAsStored: false }, canvas);
  for (const { injection, button, x, y, size } of drawMaps(context, maps, sites, state, { width, height })) {
    Object.assign(button.style, { left: `${x}px`, top: `${y}px`, width: `${size}px`, height: `${size}px` });
    Object.assign(button, { hidden: !isInSight([x, y]), ariaPressed: String(Boolean(settingsOf(injection.layer))) });
  }
  if (place) drawCursor(context, pixelOf(place));
}

export async function flatmapPicture(context, view, size) {
  if (view.space.flat.missing) throw new Error(view.space.flat.missing);
  const all = await loadMaps(view);
  const [failure] = all.flatMap(({ picture }) => picture.failures);
  if (failure) throw failure;
  const marks = drawMaps(context, all, await sitesOf(view.space), view, size);
  return [
    "Both hemispheres share each layer's scale. Depth is 0% at the pia. A is anterior and D dorsal.",
    all.some(({ hasGaps }) => hasGaps) && "Grey: for one of the layers, half or more of the cortex there was not imaged, was excluded or was not examined.",
    marks.length && "Circles are anterograde injections and squares retrograde ones; filled ones are shown.",
    marks.some(isMoved) && "A mark that was moved aside has a line to its site.",
  ];
}

/** One injection by itself on another canvas: its own hemisphere, facing left, with its name and its site. */
export async function drawInjection(target, injection) {
  const { space } = state;
  const hemi = injection?.centre?.[0] >= space.flat.midline ? "R" : "L";
  const files = injection && space.flat.hemispheres?.[hemi];
  const layers = files ? await flatLayers([{ ...layersOf(space).get(injection.layer), ...ALONE }]) : [];
  const map = layers.length && (await loadMap({ ...state }, hemi, layers));
  const { context, width, height } = freshContext(target);
  if (!map) return injection && write(context, `${injection.name} has no flatmap.`, 12, 16);
  if (hemi === "R") {
    map.turn = [map.turn[0].map((entry) => -entry), map.turn[1]];
    map.bounds = { ...map.bounds, u: -map.bounds.u - map.bounds.width };
  }
  const [lens] = layOut([map.bounds], width, height);
  map.lens = new TurnedLens(lens.origin, lens.scale, map.turn);
  drawPicture(context, map);
  if (map.outlines) drawOutlines(context, map.outlines, map.lens, state);
  for (const site of sites.filter((one) => one.injection === injection)) drawCursor(context, map.lens.toScreen(onPlane(site.at)));
  drawScaleBar(context, [0, 0, width, height], lens.scale, "about ");
  write(context, `${injection.name}, ${hemi === "R" ? "right, mirrored" : "left"}, ${describeDepth(map)}`, 12, 16);
}

const refresh = serial(async () => {
  const view = { ...state };
  const { space } = view;
  showReason($("#flatmap"), space.flat.missing);
  slider.disabled = Boolean(space.flat.missing);
  if (sitesSpace !== space) {
    [sites, sitesSpace] = [[], null];
    $("#sites").replaceChildren();
  }
  const loaded = await loadMaps(view);
  if (space !== state.space) return;
  maps = loaded;
  if (maps.length) Object.assign(slider, { max: maps[0].depths - 1, value: state.depth * maps[0].depths - 0.5 });
  slider.ariaValueText = describeDepth(state);
  draw();
  if (sitesSpace === space) return;
  sites = (await sitesOf(space)).map((site) => ({ ...site, button: siteButton(site) }));
  sitesSpace = space;
  $("#sites").replaceChildren(...sites.map(({ button }) => button));
  draw();
});

/** Pans a magnified map to a cursor that was put beyond its edge. */
function bringIntoSight() {
  const [pixel, [x, y, factor]] = [place && isLarge() && pixelOf(place), state.flat];
  if (!pixel || isInSight(pixel)) return;
  update({ flat: flatWithin([x + (pixel[0] / canvas.clientWidth - 0.5) / factor, y + (pixel[1] / canvas.clientHeight - 0.5) / factor, factor]) });
}

const followCursor = serial(async (keepDepth, keepMiddle) => {
  const { space, cursor } = state;
  const found = await toFlat(space, cursor);
  if (space !== state.space || cursor !== state.cursor) return;
  place = found;
  if (!keepMiddle) bringIntoSight();
  if (place && !keepDepth) update({ depth: place.depth });
  else if (!place || mapOf(place.hemi)) draw();
});

const moveCursor = serial(async (wanted) => {
  const { space } = state;
  const cursor = await fromFlat(space, { ...wanted, depth: state.depth });
  if (!cursor || space !== state.space) return;
  place = wanted;
  update({ cursor }, canvas);
  draw();
});

function placeAt({ offsetX, offsetY }) {
  for (const map of maps.filter(({ lens }) => lens)) {
    const [[x, y, wide, high], [u, v]] = [boxOf(map), map.lens.toPlane([offsetX, offsetY])];
    if (offsetX >= x && offsetX < x + wide && offsetY >= y && offsetY < y + high) return { hemi: map.hemi, at: [u, -v] };
  }
  return null;
}

const hover = serial(async (event, under) => {
  const atlas = under && currentAtlas();
  const found = atlas && (await (await openStack(atlas.flat[under.hemi])).nearest([...under.at, heightOf(state.depth)]));
  const inCortex = under && (await (await openStack(state.space.flat.hemispheres[under.hemi].mask)).nearest([...under.at, heightOf(state.depth)]))?.[0];
  const gaps = inCortex ? await describeGaps(shownLayers(), under, state.depth) : [];
  const lines = [found?.[0] && (await regionName(found[0], under.hemi)), ...gaps];
  if (under || !$("#sites :hover")) tellAtPointer(event, lines.some(Boolean) ? lines : null);
});

/** A drag moves the cursor, unless the map is magnified: then it moves the map. */
function onPointer(event) {
  const [under, at] = [placeAt(event), [event.offsetX / canvas.clientWidth, event.offsetY / canvas.clientHeight]];
  if (event.type === "pointerdown") drag = isLarge() && state.flat[2] > 1 ? { at, flat: state.flat } : null;
  if (drag && event.buttons === 1) {
    const [x, y, factor] = drag.flat;
    drag.moved ||= Math.hypot(at[0] - drag.at[0], at[1] - drag.at[1]) > 0.005;
    if (drag.moved) update({ flat: flatWithin([x - (at[0] - drag.at[0]) / factor, y - (at[1] - drag.at[1]) / factor, factor]) });
  } else if (under && (drag ? event.type === "pointerup" && !drag.moved : event.buttons === 1)) {
    moveCursor(under);
  }
  hover(event, under);
}

function onWheel(event) {
  if (!isLarge()) return;
  event.preventDefault();
  const { left, top } = canvas.getBoundingClientRect();
  zoomFlatmap(1.35 ** -Math.max(-1, Math.min(1, event.deltaY / (event.deltaMode ? 1 : 100))), [event.clientX - left, event.clientY - top]);
}

/** One step, to the right and up on the screen. */
export function nudgeCursor(move) {
  if (!maps.length) return;
  const { hemi, bounds, stored, turn } = mapOf(place?.hemi) ?? maps[0];
  const from = place?.at ?? [stored.u + stored.width / 2, -stored.v - stored.height / 2];
  const step = onPlane(turned(turn, onPlane(move), true));
  moveCursor({ hemi, at: from.map((mm, i) => mm + (step[i] * bounds.width) / 50) });
}

/** Resolves once the depth is that of the cursor's latest place. */
export const depthFollowed = followCursor.done;

export function startFlatmap() {
  watch("space", () => ([maps, place] = [[], null]));
  watch("space layers atlas outlines region depth view", () => refresh());
  watch("cursor", (changes, source) => source === canvas || followCursor(source === location && location.hash.includes("depth="), "flat" in changes));
  new ResizeObserver(() => track(draw())).observe(canvas);
  Object.assign(canvas, { onpointerdown: onPointer, onpointermove: onPointer, onpointerup: onPointer, onpointerleave: () => hover() });
  $("#flatmap").addEventListener("wheel", onWheel, { passive: false });
  [$("#flat-in").onclick, $("#flat-out").onclick, $("#flat-fit").onclick] = [() => zoomFlatmap(2), () => zoomFlatmap(0.5), fitFlatmap];
  watch("flat", (changes, source) => "space" in changes || source === canvas || draw());
  slider.oninput = () => {
    update({ depth: (Number(slider.value) + 0.5) / (Number(slider.max) + 1) });
    if (place) moveCursor(place);
  };
}
