// Showing the channel that is corrected, so that what was found can be judged against it.
// The image is green and the mask magenta, which make white where they agree.
import { boundsOf, clamp, rulers } from "../geometry.js";
import { adjustLayer, layersFor, layersOf, settingsOf } from "../layers.js";
import { frameOf } from "../paint.js";
import { windowOf } from "../scales.js";
import { openStack } from "../stacks.js";
import { state, update } from "../state.js";
import { track } from "../work.js";
import { choice } from "./choice.js";

const IMAGE = { colour: "#00ff00" };
const MASK = { colour: "#ff00ff" };
const MARKS = { ...MASK, opacity: 0.65 }; // a cell must show through its mark
const LOOKS = { tracer: IMAGE, injection: IMAGE, cells: IMAGE, mask: MASK, infected: MARKS, labelled: MARKS, site: { colour: "#4c4cff", opacity: 0.35 } };
const SAMPLES_ACROSS = 256;
const BRIGHTEST = 0.997;
const TRACER_IN_MEDIANS = [3, 8]; // its full brightness: faint axons must show, even beside the injection site

/** The layer of that kind which goes with a channel, if the brain has it. */
export function layerOf(kind, stain = choice.stain) {
  const layer = layersOf(state.space).get(`${state.space.brains[0].name}/${kind}${stain ? `-${stain}` : ""}`);
  return layer && !layer.missing ? layer : undefined;
}

/** The kind of the image in which the chosen channel's injection site is seen. */
export const siteImage = () => ["injection", "tracer", "cells"].find((kind) => layerOf(kind));

/** To what is in view, since a channel's usual contrast suits the whole brain. */
async function fitContrast(layer) {
  const { space, field, cursor } = state;
  const bounds = field ? { u: field[0] - field[2] / 2, v: field[1] - field[2] / 2, width: field[2], height: field[2] } : boundsOf(rulers(space.overview), space.axis);
  const stack = await openStack(layer.stack);
  const frame = frameOf(space.axis, cursor[space.axis], bounds, bounds.width / SAMPLES_ACROSS);
  const values = (await stack.sample(layer.channels[0], frame)).sort();
  const mean = values.reduce((sum, value) => sum + value) / values.length;
  const tissue = values.filter((value) => value > mean / 2);
  if (!tissue.length || space !== state.space) return;
  const [median, bright] = [0.5, BRIGHTEST].map((share) => tissue[Math.floor(share * tissue.length)]);
  const [least, most] = TRACER_IN_MEDIANS.map((times) => times * median);
  adjustLayer(layer.id, { high: clamp(bright, least, layer.kind === "tracer" && !settingsOf(layerOf("site")?.id) ? most : Infinity) / windowOf(layer, stack) });
}

/** Shows only the chosen channel's layers of some kinds, or without any the anatomy. */
export function presentChannel(kinds) {
  const layers = kinds.map((kind) => layerOf(kind)).filter(Boolean);
  const anatomy = layersFor(state.space).filter(({ id }) => layersOf(state.space).get(id).base);
  const settings = layers.map(({ id, kind }) => ({ id, opacity: 1, low: 0, high: 1, ...LOOKS[kind] }));
  update({ layers: layers.length ? settings : anatomy.map((own) => ({ ...own, opacity: 1 })) });
  for (const layer of layers.filter(({ kind }) => LOOKS[kind] === IMAGE)) track(fitContrast(layer));
}

/** Leaves the user's layers alone if those kinds are among them, and no other channel is: its picture could be taken for this one's. */
export function showChannel(kinds) {
  const isForeign = ({ id }) => {
    const { kind } = layersOf(state.space).get(id);
    return kind in LOOKS && layerOf(kind)?.id !== id;
  };
  const isLacking = (kind) => layerOf(kind) && !settingsOf(layerOf(kind).id);
  if (kinds.some(isLacking) || state.layers.some(isForeign)) presentChannel(kinds);
}
