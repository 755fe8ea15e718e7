// Where a point is: in which region, where in the template, and where on the flat map.
import { json } from "./files.js";
import { openStack } from "./stacks.js";
import { currentAtlas } from "./state.js";

export const SIDES = { L: "left", R: "right" };

/** Names by id. The stacks hold ids as signed numbers. */
export async function regionsOf(atlas) {
  const names = await json(`data/${atlas.regions}/names.json`);
  return Object.entries(names).map(([id, [name, short]]) => ({ id: Number(id) | 0, name, short }));
}

/** A point inside a region, by each side on which the atlas has it. */
export async function placesOf(atlas, id) {
  const places = await json(`data/${atlas.regions}/places.json`);
  return Object.fromEntries(Object.keys(SIDES).map((side) => [side, places[`${id}${side}`]]).filter(([, point]) => point));
}

export async function regionName(id, side) {
  const [name = `Region ${id >>> 0}`] = (await json(`data/${currentAtlas().regions}/names.json`))[id >>> 0] ?? [];
  return `${name}, ${SIDES[side]}`;
}

/** The name of the current atlas's region at a point, or "". */
export async function regionAt(point) {
  const found = currentAtlas() && (await (await openStack(currentAtlas().stack)).nearest(point));
  return found?.[0] ? regionName(found[0], "LR"[found[1]]) : "";
}

async function through(id, point) {
  return id && point ? (await openStack(id)).follow(point) : point;
}

/** A point of one space in another, if they share a template or their templates are linked; else null. */
export async function carry(point, from, to) {
  const link = from.links[to.template];
  if (!from.template || (from.template !== to.template && !link)) return null;
  return through(to.fromTemplate, await through(link, await through(from.toTemplate, point)));
}

/** A point's hemisphere, place `at` on the flat map, and depth from the pia; null outside the cortex. */
export async function toFlat(space, point) {
  const inTemplate = space.flat.hemispheres && (await through(space.toTemplate, point));
  let best = null;
  for (const [hemi, { inverse }] of Object.entries(inTemplate ? space.flat.hemispheres : {})) {
    const own = hemi === "L" ? inTemplate[0] < space.flat.midline : inTemplate[0] >= space.flat.midline;
    const flat = own && (await through(inverse, inTemplate));
    if (flat && flat[2] > -0.02 && flat[2] < 1.02) best = { hemi, at: flat.slice(0, 2), depth: Math.max(0, Math.min(1, 1 - flat[2])) };
  }
  return best;
}

/** The third coordinate of a flatmap stack, which counts from the white matter. */
export const heightOf = (depth) => Math.max(1e-4, Math.min(1 - 1e-4, 1 - depth));

export async function fromFlat(space, { hemi, at, depth }) {
  return through(space.fromTemplate, await through(space.flat.hemispheres[hemi].forward, [...at, heightOf(depth)]));
}
