// The flatmap: both hemispheres at one depth, with the injections, tied both ways to the cursor.
// Each map is shown turned, with its front to the side and dorsal up. Places on it stay those that are stored.
import { fromFlat, heightOf, regionName, regionsOf, SIDES, toFlat } from "./anatomy.js";
import { $, element, freshContext, showReason, tellAtPointer } from "./dom.js";
import { cached, json } from "./files.js";
import { boundsOf, flatWithin, Lens, turned, TurnedLens } from "./geometry.js";
import { layersOf, settingsOf, shownLayers, toggleLayer } from "./layers.js";
import { drawCursor, drawFrontAndTop, drawScaleBar, write } from "./marks.js";
import { drawNames, drawOutlines, outlinesOf } from "./outlines.js";
import { frameOf, paint } from "./paint.js";
import { openStack } from "./stacks.js";
import { currentAtlas, state, update, watch } from "./state.js";
import { serial, track } from "./work.js";

const AXIS = 2;
const WHOLE = state.flat;
const CORTEX = { base: true, binary: true, colour: "#27303c", opacity: 1, low: 0, high: 1 };
const UNSEEN = { ...CORTEX, colour: "#4b453c" }; // on the cortex's colour, it makes grey
const ALONE = { colour: "#00e5ff", opacity: 1, low: 0, high: 1 };
const UNTURNED = [[1, 0], [0, 1]];
const canvas = $("#flatmap .marks");
const slider = $("#depth");
let maps = []; // each {hemi, frame, turn, stored, bounds, picture, outlines, names, lens}
let sites = [];
let place = null; // the cursor's, as `toFlat` gives it
let drag = null; // where the mouse went down, and `state.flat` then

const isLarge = () => state.view === "flatmap";
const onPlane = ([x, y]) => [x, -y];
const mapOf = (hemi) => maps.find((map) => map.hemi === hemi);

/** The part of the turned plane that a map fills. */
function filledBounds(mask, turn) {
  return cached(`bounds ${mask.id} ${turn}`, async () => {
    const frame = frameOf(AXIS, 0.5, boundsOf(mask.axes, AXIS), mask.pixel);
    const { u, v, pixel, width } = frame;
    let [left, top, right, bottom] = [Infinity, Infinity, -Infinity, -Infinity];
    (await mask.sample(0, frame)).forEach((inside, i) => {
      if (!inside) return;
      const [x, y] = turned(turn, [u + ((i % width) + 0.5) * pixel, v + (Math.floor(i / width) + 0.5) * pixel]);
      [left, top, right, bottom] = [Math.min(left, x), Math.min(top, y), Math.max(right, x), Math.max(bottom, y)];
    });
    return { u: left - pixel / 2, v: top - pixel / 2, width: right - left + pixel, height: bottom - top + pixel };
  });
}

/** Those of some layers that have a flatmap. Both hemispheres take the window of the brighter one. */
function flatLayers(layers = shownLayers()) {
  const withWindow = async (layer) => {
    const opened = await Promise.allSettled(Object.values(layer.flat).map(openStack)); // painting reports a failure
    const windows = opened.filter(({ value }) => value && !value.about.empty).map(({ value }) => value.window());
    return { ...layer, window: layer.window ?? (Math.max(0, ...windows) || 1), channels: [0], binary: false };
  };
  return Promise.all(layers.filter(({ flat }) => flat.L || flat.R).map(withWindow));
}

/** Clears a mask's values wherever all the layers were examined. A layer without this hemisphere was not. */
async function keepUnseen(values, layers, hemi, frame) {
  if (layers.some(({ flat }) => !flat[hemi])) return;
  const stacks = new Set(layers.map(({ flatSeen }) => flatSeen[hemi]).filter(Boolean));
  const seen = await Promise.all([...stacks].map(async (id) => (await openStack(id)).sample(0, frame)));
  values.forEach((_, i) => seen.every((shares) => shares[i] > 0) && (values[i] = 0));
}

async function loadMap([hemi, files], layers) {
  const [atlas, position] = [currentAtlas(), heightOf(state.depth)];
  const [mask, turn] = await Promise.all([openStack(files.mask), json(`data/${files.turn}/turn.json`)]);
  const [stored, bounds] = await Promise.all([filledBounds(mask, UNTURNED), filledBounds(mask, turn)]);
  const frame = frameOf(AXIS, position, stored, mask.pixel);
  const unseen = { ...UNSEEN, stack: files.mask, keep: (values) => keepUnseen(values, layers, hemi, frame) };
  const signals = layers.map((layer) => ({ ...layer, stack: layer.flat[hemi] }));
  const picture = await paint([{ ...CORTEX, stack: files.mask }, unseen, ...signals], frame);
  const outlines = atlas && (await outlinesOf(atlas.flat[hemi], AXIS, position));
  const names = new Map((atlas ? await regionsOf(atlas) : []).map(({ id, name, short }) => [id, short || name]));
  return { hemi, frame, turn, stored, bounds, picture, outlines, names, depths: mask.across.count };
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

function arrange(width, height) {
  if (isLarge() && state.flatAsStored) update({ flat: uprightView(state.flat, width, height), flatAsStored: false }, canvas);
  const [x, y, factor] = isLarge() ? state.flat : WHOLE;
  const corner = [(x - 0.5 / factor) * width, (y - 0.5 / factor) * height];
  const fitted = layOut(maps.map(({ bounds }) => bounds), width, height);
  fitted.forEach((lens, i) => (maps[i].lens = new TurnedLens(lens.toPlane(corner), lens.scale * factor, maps[i].turn)));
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

/** What lies at the pixel `about` stays there: by default the cursor, or else the middle. */
export function zoomFlatmap(by, about = place && mapOf(place.hemi)?.lens?.toScreen(onPlane(place.at))) {
  const [x, y, before] = state.flat;
  const after = flatWithin([x, y, before * by])[2];
  const shifts = [canvas.clientWidth, canvas.clientHeight].map((size, i) => (about ? about[i] / size - 0.5 : 0) * (1 / before - 1 / after));
  update({ flat: flatWithin([x + shifts[0], y + shifts[1], after]) });
}

export const fitFlatmap = () => update({ flat: WHOLE });

function drawSites(context) {
  for (const { hemi, at, injection, button } of sites) {
    const [x, y] = mapOf(hemi).lens.toScreen(onPlane(at));
    const settings = settingsOf(injection.layer);
    context.beginPath();
    if (injection.retrograde) context.rect(x - 3.5, y - 3.5, 7, 7);
    else context.arc(x, y, 5, 0, 2 * Math.PI);
    Object.assign(context, { strokeStyle: "#000", lineWidth: 4 }).stroke();
    Object.assign(context, { fillStyle: settings?.colour ?? "#151a21" }).fill();
    Object.assign(context, { strokeStyle: "#fff", lineWidth: 1.5 }).stroke();
    // A retrograde tracer is often mixed with the anterograde one, and both must be within reach.
    Object.assign(button.style, { left: `${x}px`, top: `${y}px`, scale: injection.retrograde ? 0.6 : 1.3 });
    button.hidden = x < 0 || y < 0 || x > canvas.clientWidth || y > canvas.clientHeight;
    button.ariaPressed = String(Boolean(settings));
  }
}

function draw() {
  const { context, width, height } = freshContext(canvas);
  if (!maps.length || width < 60 || height < 80) return;
  arrange(width, height);
  for (const map of maps) {
    const { hemi, outlines, lens } = map;
    drawPicture(context, map);
    if (outlines) drawOutlines(context, outlines, lens, state);
    const [x, y, wide, high] = boxOf(map);
    // The side stays named while any of its map is in view.
    if (x + wide > 24 && y + high > 50) write(context, hemi, Math.max(12, x + 2), Math.max(38, y + 12), { font: "600 15px" });
    if (isLarge()) drawFrontAndTop(context, [hemi === "L" ? x + 30 : x + wide - 30, y + high - 4], hemi === "L" ? -1 : 1);
  }
  if (maps[0].outlines && state.outlines && isLarge()) drawNames(context, maps, maps[0].names);
  drawSites(context);
  if (place) drawCursor(context, mapOf(place.hemi).lens.toScreen(onPlane(place.at)));
  drawScaleBar(context, [0, 0, width, height], maps[0].lens.scale, "about ");
  write(context, `Flatmap, ${Math.round(100 * state.depth)}% below the pia`, 12, 16, { colour: "#b8c3d1" });
}

/** One injection by itself on another canvas: its own hemisphere, facing left, with its name and its site. */
export async function drawInjection(target, injection) {
  const { space } = state;
  const hemi = injection?.centre?.[0] >= space.flat.midline ? "R" : "L";
  const files = injection && space.flat.hemispheres?.[hemi];
  const layers = files ? await flatLayers([{ ...layersOf(space).get(injection.layer), ...ALONE }]) : [];
  const map = layers.length && (await loadMap([hemi, files], layers));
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
  write(context, `${injection.name}, ${hemi === "R" ? "right, mirrored" : "left"}, ${Math.round(100 * state.depth)}% below the pia`, 12, 16);
}

async function loadSites(space) {
  const places = space.flat.sites ? await json(`data/${space.flat.sites}/sites.json`) : [];
  const found = space.injections.map((injection, i) => ({ injection, ...places[i] })).filter(({ at }) => at);
  for (const site of found) {
    const name = `${site.injection.name}, injected on the ${SIDES[site.hemi]}`;
    site.button = element("button", { title: name, ariaLabel: name, onclick: () => toggleLayer(site.injection.layer) });
  }
  return found.sort((a, b) => a.injection.retrograde - b.injection.retrograde);
}

let sitesOf = null;

const refresh = serial(async () => {
  const { space } = state;
  showReason($("#flatmap"), space.flat.missing);
  slider.disabled = Boolean(space.flat.missing);
  if (sitesOf !== space) $("#sites").replaceChildren(...(sites = []));
  const layers = await flatLayers();
  maps = await Promise.all(Object.entries(space.flat.hemispheres ?? {}).map((entry) => loadMap(entry, layers)));
  if (maps.length) Object.assign(slider, { max: maps[0].depths - 1, value: state.depth * maps[0].depths - 0.5 });
  slider.ariaValueText = `${Math.round(100 * state.depth)}%`;
  draw();
  if (sitesOf === space) return;
  [sites, sitesOf] = [await loadSites(space), space];
  $("#sites").replaceChildren(...sites.map(({ button }) => button));
  draw();
});

const followCursor = serial(async (keepDepth) => {
  const { space, cursor } = state;
  const found = await toFlat(space, cursor);
  if (space !== state.space || cursor !== state.cursor) return;
  place = found;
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
  for (const map of maps) {
    const [[x, y, wide, high], [u, v]] = [boxOf(map), map.lens.toPlane([offsetX, offsetY])];
    if (offsetX >= x && offsetX < x + wide && offsetY >= y && offsetY < y + high) return { hemi: map.hemi, at: [u, -v] };
  }
  return null;
}

const hover = serial(async (event, under) => {
  const atlas = under && currentAtlas();
  const found = atlas && (await (await openStack(atlas.flat[under.hemi])).nearest([...under.at, heightOf(state.depth)]));
  tellAtPointer(event, found?.[0] ? [await regionName(found[0], under.hemi)] : null);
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

function onKey(event) {
  const move = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowUp: [0, 1], ArrowDown: [0, -1] }[event.key];
  if (!move || !maps.length) return;
  event.preventDefault();
  const { hemi, bounds, stored, turn } = mapOf(place?.hemi) ?? maps[0];
  const from = place?.at ?? [stored.u + stored.width / 2, -stored.v - stored.height / 2];
  const step = onPlane(turned(turn, onPlane(move), true));
  moveCursor({ hemi, at: from.map((mm, i) => mm + (step[i] * bounds.width) / 50) });
}

export const flatmapCanvases = () => [canvas];

export function startFlatmap() {
  watch("space", () => ([maps, place] = [[], null]));
  watch("space layers atlas outlines region depth view", () => refresh());
  watch("cursor", (changes, source) => source === canvas || followCursor(source === location && location.hash.includes("depth=")));
  new ResizeObserver(() => track(draw())).observe(canvas);
  Object.assign(canvas, { onpointerdown: onPointer, onpointermove: onPointer, onpointerup: onPointer, onpointerleave: () => hover(), onkeydown: onKey });
  $("#flatmap").addEventListener("wheel", onWheel, { passive: false });
  [$("#flat-in").onclick, $("#flat-out").onclick, $("#flat-fit").onclick] = [() => zoomFlatmap(2), () => zoomFlatmap(0.5), fitFlatmap];
  watch("flat", (changes, source) => "space" in changes || source === canvas || draw());
  slider.oninput = () => {
    update({ depth: (Number(slider.value) + 0.5) / (Number(slider.max) + 1) });
    if (place) moveCursor(place);
  };
}
