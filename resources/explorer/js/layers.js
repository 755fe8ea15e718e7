// Which layers are shown, and in what colours.
import { state, update } from "./state.js";

export const WHITE = "#ffffff";
const COLOURS = ["#00e5ff", "#ff3b30", "#ffd60a", "#4cff4c", "#ff4cff", "#ff9f0a", "#7d8cff", "#b0ffd8"];
const DIMMED = 0.6; // anatomy, so that tracers stand out from it
const FIRST_INJECTIONS = 2;

/** A space's layers by id, each with the name of its brain. */
export function layersOf(space) {
  space.byId ??= new Map(space.brains.flatMap(({ name, layers }) => layers.map((one) => [one.id, { ...one, brain: name }])));
  return space.byId;
}

export const isAvailable = (space, id) => layersOf(space).has(id) && !layersOf(space).get(id).missing;
export const hasOwnColours = (layer) => layer.channels?.length === 3;
export const hasFlatmap = ({ flat }) => Boolean(flat.L || flat.R);
export const fullName = ({ brain, name }) => `${brain} ${name}`;

/** The shown layers: what the catalogue says of each, with its settings. */
export const shownLayers = ({ space, layers } = state) => layers.map((own) => ({ ...layersOf(space).get(own.id), ...own }));

export const settingsOf = (id) => state.layers.find((layer) => layer.id === id);

/** The settings of a layer that joins some others. Anatomy that joins other anatomy is opaque, and so is seen alone. */
export function usualSettings(space, others, id) {
  const layer = layersOf(space).get(id);
  const uses = COLOURS.map((colour) => others.filter((other) => other.colour === colour).length);
  const isTinted = !layer.base && (!hasOwnColours(layer) || hasFlatmap(layer));
  const isFirstAnatomy = layer.base && !others.some((other) => layersOf(space).get(other.id).base);
  const colour = isTinted ? COLOURS[uses.indexOf(Math.min(...uses))] : WHITE;
  return { id, colour, opacity: isFirstAnatomy && !hasOwnColours(layer) ? DIMMED : 1, low: 0, high: 1 };
}

const withLayer = (space, layers, id) => (layers.some((one) => one.id === id) ? layers : [...layers, usualSettings(space, layers, id)]);

export function toggleLayer(id) {
  update({ layers: settingsOf(id) ? state.layers.filter((layer) => layer.id !== id) : withLayer(state.space, state.layers, id) });
}

export function adjustLayer(id, changes, source) {
  update({ layers: state.layers.map((layer) => (layer.id === id ? { ...layer, ...changes } : layer)) }, source);
}

const visitors = [];

/** Calls back after `goToInjection`. */
export const onInjectionVisited = (callback) => visitors.push(callback);

/** Shows an injection's layer, and puts the cursor at its centre if it has one. */
export function goToInjection({ layer, centre }, source) {
  update({ layers: withLayer(state.space, state.layers, layer), ...(centre && { cursor: centre }) }, source);
  for (const callback of visitors) callback();
}

/** A space's injections, or one brain's. */
export const injectionsOf = (space, brain) => space.injections.filter(({ layer }) => !brain || layersOf(space).get(layer).brain === brain);

/** The anatomy that a space opens on. In a brain's own space, that is the image that was acquired in it. */
function usualAnatomy(space, brain) {
  const all = [...layersOf(space).values()].filter(({ missing }) => !missing);
  const acquired = space.acquired?.flatMap((kind) => all.filter((layer) => layer.kind === kind)) ?? [];
  const bases = all.filter(({ base }) => base);
  const own = bases.find((layer) => (brain ? layer.brain === brain : layer.kind !== "template"));
  return acquired[0] ?? own ?? bases[0];
}

/**
 * The layers that a space opens with: those that it has of an `earlier` list of settings, where the first lists count most.
 * Failing that, it gets its usual anatomy, and its first injections or all those of one `brain`.
 */
export function layersFor(space, earlier = [], brain = null) {
  const about = ({ id }) => layersOf(space).get(id);
  const lists = earlier.map((list) => list.filter(({ id }) => isAvailable(space, id)));
  const firstWith = (test) => lists.map((list) => list.filter(test)).find((list) => list.length) ?? [];
  const [anatomy, signals] = [true, false].map((base) => firstWith((layer) => about(layer).base === base));
  const usual = usualAnatomy(space, brain);
  const showsOwn = (layers) => layers.some((layer) => space.acquired?.includes(about(layer).kind));
  const keepsAnatomy = anatomy.length && (!space.native || showsOwn(anatomy));
  const under = keepsAnatomy ? anatomy : usual && !signals.some(({ id }) => id === usual.id) ? withLayer(space, [], usual.id) : [];
  const injections = injectionsOf(space, brain).sort((a, b) => a.retrograde - b.retrograde);
  const added = signals.length ? [] : injections.slice(0, brain ? undefined : FIRST_INJECTIONS);
  return added.reduce((all, { layer }) => withLayer(space, all, layer), [...under, ...signals]);
}
