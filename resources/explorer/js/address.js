// The view as the part of the address after "#". Whatever in it makes no sense is left at its default.
import { placesOf } from "./anatomy.js";
import { MOST_CONTRAST } from "./contrast.js";
import { clamp, flatWithin, middleOf, rulers, toPlane } from "./geometry.js";
import { injectionsOf, isAvailable, layersFor, layersOf, shownLayers, usualSettings } from "./layers.js";
import { sectionsOf } from "./stacks.js";
import { state, update, watch } from "./state.js";
import { complain, serial, track } from "./work.js";

const DEFAULTS = { ...state };
const PAUSE_MS = 120; // browsers limit how often a page may change its address
const short = (values) => values.map((value) => Number(value.toFixed(5))).join(",");
let knownHash = null; // the one that the state stands for; null while another is being read

function numbersIn(text, count) {
  const values = text?.split(",").map((word) => (word.trim() ? Number(word) : NaN));
  return values?.length === count && values.every((value) => Math.abs(value) < 1e6) ? values : null;
}

/** With `asNewEntry`, the browser's Back button returns to the address before. */
export function writeAddress(asNewEntry = false) {
  if (location.hash !== knownHash) return;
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
    words.append("layer", [id, colour.slice(1), ...[opacity, low, high].map((value) => Number(value.toPrecision(6)))].join(","));
  }
  if (!state.layers.length) words.set("layer", "");
  const hash = `#${String(words).replaceAll("%2C", ",").replaceAll("%2F", "/")}`;
  history[asNewEntry ? "pushState" : "replaceState"]({ trip: state.trip }, "", hash);
  knownHash = location.hash;
}

function readLayers(space, texts) {
  const layers = new Map();
  for (const text of texts.filter(Boolean)) {
    const [, id, colour, rest] = text.match(/^(.*?)(?:,([0-9a-f]{6})(?:,(.*))?)?$/is);
    if (!isAvailable(space, id)) {
      complain(`The link's layer ${id} cannot be shown. ${layersOf(space).get(id)?.missing ?? "This space has no such layer."}`);
      continue;
    }
    const [opacity, ...limits] = numbersIn(rest, 3) ?? [1, 0, 1];
    const [low, high] = limits.map((limit) => clamp(limit, 0, MOST_CONTRAST));
    const usual = usualSettings(space, [...layers.values()], id);
    layers.set(id, { id, colour: colour ? `#${colour.toLowerCase()}` : usual.colour, opacity: clamp(opacity, 0, 1), low, high });
  }
  return [...layers.values()];
}

/** A space as it is first seen: at its first injection, or at that of one brain. */
export function firstView(space, brain = null) {
  const cursor = injectionsOf(space, brain).find(({ centre }) => centre)?.centre ?? middleOf(rulers(space.overview));
  const atlas = space.atlases.find(({ id }) => /(\/Paxinos|summary)$/.test(id)) ?? space.atlases[0];
  return { ...DEFAULTS, space, cursor, layers: layersFor(space, [], brain), atlas: atlas?.id ?? null };
}

/** Where a link puts the cursor: at a point, in a region, or at the injection of its layers; and then in a plane. */
async function readCursor(words, view) {
  const { space, layers, region } = view;
  const atlas = space.atlases.find(({ id }) => id === view.atlas);
  let cursor = numbersIn(words.get("at"), 3);
  if (!cursor && region && atlas) {
    const places = await placesOf(atlas, region);
    cursor = places[words.get("hemi")] ?? places.L ?? places.R;
  }
  const shown = layers.flatMap(({ id }) => space.injections.filter(({ layer, centre }) => layer === id && centre));
  cursor ??= (words.has("brain") && shown[0]?.centre) || view.cursor;
  const [plane] = numbersIn(words.get("plane"), 1) ?? [];
  if (!plane) return cursor;
  const { ruler } = await sectionsOf(space, shownLayers(view));
  return cursor.with(space.axis, ruler.at(clamp(Math.round(plane), 1, ruler.count) - 1));
}

async function readAddress({ spaces }) {
  const words = new URLSearchParams(location.hash.slice(1));
  const holdsBrain = ({ brains }) => brains.some(({ name }) => name === words.get("brain"));
  const space = words.has("space") ? spaces.find(({ id }) => id === words.get("space")) : (spaces.find(holdsBrain) ?? spaces[0]);
  if (!space) {
    complain(`The link names a space that is not here: ${words.get("space")}`);
    return firstView(spaces[0]);
  }
  if (words.has("brain") && !holdsBrain(space)) complain(`The link names a brain that is not in ${space.name}: ${words.get("brain")}`);
  const first = firstView(space, holdsBrain(space) ? words.get("brain") : null);
  const view = {
    ...first,
    view: ["flatmap", "3d"].find((name) => name === words.get("view")) ?? first.view,
    layers: words.has("layer") ? readLayers(space, words.getAll("layer")) : first.layers,
    atlas: space.atlases.find(({ id }) => id === words.get("atlas"))?.id ?? first.atlas,
    outlines: words.get("outlines") !== "0",
    region: Number(words.get("region")) | 0,
    depth: clamp(numbersIn(words.get("depth"), 1)?.[0] ?? first.depth, 0, 1),
    flat: flatWithin(numbersIn(words.get("flat"), 3) ?? first.flat),
    flatAsStored: words.has("flat") && !words.has("upright"),
    cut: numbersIn(words.get("cut"), 2)?.map((angle) => clamp(angle, -90, 90)) ?? first.cut,
    clip: words.get("clip") === "1",
    turn: numbersIn(words.get("turn"), 2) ?? first.turn,
    trip: history.state?.trip ?? null,
  };
  const cursor = (await readCursor(words, view).catch(complain)) ?? first.cursor;
  const field = numbersIn(words.get("field"), 3) ?? [...toPlane(space.axis, cursor), ...(numbersIn(words.get("width"), 1) ?? [0])];
  return { ...view, cursor, field: field[2] > 0 ? field : null };
}

/** Opens the view of the address, and from then on keeps the two alike. */
export function startAddress(catalogue) {
  let latest = null;
  const open = async () => {
    knownHash = null;
    const reading = (latest = readAddress(catalogue));
    const view = await reading;
    if (reading !== latest) return;
    knownHash = location.hash;
    update(view, location);
  };
  const keepAddress = serial(async () => {
    await new Promise((resolve) => setTimeout(resolve, PAUSE_MS));
    writeAddress();
  });
  watch(Object.keys(state).join(" "), () => keepAddress());
  addEventListener("hashchange", () => track(open()));
  return open();
}
