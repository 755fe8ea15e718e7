// The view as the part of the address after "#". Whatever in it makes no sense is left at its default.
import { clamp, flatWithin, middleOf, rulers } from "./geometry.js";
import { isAvailable, layersFor } from "./layers.js";
import { state } from "./state.js";
import { complain } from "./work.js";

const DEFAULTS = { ...state };
const short = (values) => values.map((value) => Number(value.toFixed(5))).join(",");

function numbersIn(text, count) {
  const values = text?.split(",").map((word) => (word.trim() ? Number(word) : NaN));
  return values?.length === count && values.every((value) => Math.abs(value) < 1e6) ? values : null;
}

export function writeAddress() {
  const words = new URLSearchParams({ space: state.space.id, view: state.view, at: short(state.cursor) });
  if (state.field) words.set("field", short(state.field));
  if (state.atlas) words.set("atlas", state.atlas);
  if (state.region) words.set("region", state.region);
  if (!state.outlines) words.set("outlines", "0");
  words.set("depth", short([state.depth]));
  if (state.clip) words.set("clip", "1");
  for (const key of ["flat", "cut", "turn"]) if (short(state[key]) !== short(DEFAULTS[key])) words.set(key, short(state[key]));
  if (words.has("flat") && !state.flatAsStored) words.set("upright", "1");
  for (const { id, colour, opacity, low, high } of state.layers) {
    words.append("layer", `${id},${colour.slice(1)},${short([opacity, low, high])}`);
  }
  if (!state.layers.length) words.set("layer", "");
  history.replaceState(null, "", `#${String(words).replaceAll("%2C", ",").replaceAll("%2F", "/")}`);
}

function readLayer(space, text) {
  const [, id, colour = "ffffff", rest] = text.match(/^(.*?)(?:,([0-9a-f]{6})(?:,(.*))?)?$/is);
  if (!isAvailable(space, id)) return complain(`The link names a layer that is not here: ${id}`);
  const [opacity, low, high] = numbersIn(rest, 3) ?? [1, 0, 1];
  return { id, colour: `#${colour}`, opacity: clamp(opacity, 0, 1), low: Math.max(0, low), high: Math.max(0, high) };
}

/** A space as it is first seen: at its first injection. */
export function firstView(space) {
  const cursor = space.injections.find(({ centre }) => centre)?.centre ?? middleOf(rulers(space.overview));
  const atlas = space.atlases.find(({ id }) => /(\/Paxinos|summary)$/.test(id)) ?? space.atlases[0];
  return { ...DEFAULTS, space, cursor, layers: layersFor(space), atlas: atlas?.id ?? null };
}

export function readAddress(catalogue) {
  const words = new URLSearchParams(location.hash.slice(1));
  const space = catalogue.spaces.find(({ id }) => id === words.get("space"));
  if (words.has("space") && !space) {
    complain(`The link names a space that is not here: ${words.get("space")}`);
    return firstView(catalogue.spaces[0]);
  }
  const view = firstView(space ?? catalogue.spaces[0]);
  const field = numbersIn(words.get("field"), 3);
  const layers = words.getAll("layer").filter(Boolean).map((text) => readLayer(view.space, text)).filter(Boolean);
  return {
    ...view,
    view: ["flatmap", "3d"].find((name) => name === words.get("view")) ?? view.view,
    cursor: numbersIn(words.get("at"), 3) ?? view.cursor,
    field: field?.[2] > 0 ? field : null,
    layers: words.has("layer") ? [...new Map(layers.map((layer) => [layer.id, layer])).values()] : view.layers,
    atlas: view.space.atlases.find(({ id }) => id === words.get("atlas"))?.id ?? view.atlas,
    outlines: words.get("outlines") !== "0",
    region: Number(words.get("region")) | 0,
    depth: clamp(numbersIn(words.get("depth"), 1)?.[0] ?? view.depth, 0, 1),
    flat: flatWithin(numbersIn(words.get("flat"), 3) ?? view.flat),
    flatAsStored: words.has("flat") && !words.has("upright"),
    cut: numbersIn(words.get("cut"), 2)?.map((angle) => clamp(angle, -90, 90)) ?? view.cut,
    clip: words.get("clip") === "1",
    turn: numbersIn(words.get("turn"), 2) ?? view.turn,
  };
}
