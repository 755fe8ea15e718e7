// Going from one space to another, at the same place in the brain and with the same layers.
// `state.trip` remembers each space as it was left, since a warp there and back does not end quite where it began,
// and since most layers exist in some spaces only. It is {visits, arrived}, and is kept in the browser's history.
import { firstView, writeAddress } from "./address.js";
import { carry } from "./anatomy.js";
import { fromPlane, toPlane } from "./geometry.js";
import { isAvailable, layersFor } from "./layers.js";
import { state, update } from "./state.js";
import { inform, serial } from "./work.js";

/** As far as an address tells them apart. */
function alike(a, b) {
  const text = (value) => JSON.stringify(value, (_, part) => (typeof part === "number" ? Number(part.toFixed(4)) : part));
  return text(a) === text(b);
}

const visitOf = ({ cursor, field, flat, layers, atlas, region }) => ({ cursor, zoom: { field, flat }, layers, atlas, region });

/** The layers of a space that was visited, with what has been hidden, set or ticked between `before` and `after`. */
function withChanges(space, layers, before, after) {
  const find = (list, id) => list.find((layer) => layer.id === id);
  const changed = (layer) => (find(before, layer.id) && alike(find(before, layer.id), find(after, layer.id)) ? layer : find(after, layer.id));
  const kept = layers.map((layer) => (find(before, layer.id) || find(after, layer.id) ? changed(layer) : layer)).filter(Boolean);
  return [...kept, ...after.filter(({ id }) => !find(before, id) && !find(kept, id) && isAvailable(space, id))];
}

/** The visits by space, with the present one. Their places are forgotten if the cursor or the view has moved since. */
function visitsOnLeaving(spaces, view) {
  const [here, { visits = {}, arrived } = {}] = [visitOf(view), view.trip ?? {}];
  const renewed = spaces.filter(({ id }) => id in visits).map((space) => {
    const visit = visits[space.id];
    const cursor = alike(here.cursor, arrived.cursor) ? visit.cursor : null;
    const zoom = cursor && alike(here.zoom, arrived.zoom) ? visit.zoom : null;
    const layers = withChanges(space, visit.layers, arrived.layers, here.layers).filter(({ id }) => isAvailable(space, id));
    return [space.id, { ...visit, cursor, zoom, layers }];
  });
  return { ...Object.fromEntries(renewed), [view.space.id]: here };
}

/** The section's view keeps its width, and the tissue in its middle. The flatmap of another template is shown whole. */
async function carryZoom({ space: from, cursor: before, field, flat }, space, cursor) {
  const middle = field && from.axis === space.axis && (await carry(fromPlane(from.axis, field, before[from.axis]), from, space));
  return {
    field: field && [...toPlane(space.axis, middle || cursor), field[2]],
    flat: from.template === space.template ? flat : firstView(space).flat,
  };
}

export const changeSpace = serial(async (spaces, space) => {
  const view = { ...state };
  if (space === view.space) return;
  const [visits, first] = [visitsOnLeaving(spaces, view), firstView(space)];
  const known = visits[space.id];
  const cursor = known?.cursor ?? (await carry(view.cursor, view.space, space));
  const zoom = known?.zoom ?? (cursor ? await carryZoom(view, space, cursor) : visitOf(first).zoom);
  if (state.space !== view.space) return;
  if (!cursor) inform(`The cursor's place is not known in ${space.name}: no registration leads there from this point.`);
  const layers = known?.layers ?? layersFor(space, [view.layers, ...Object.values(visits).map((visit) => visit.layers)]);
  const { atlas, region } = [view, known].find((one) => space.atlases.some(({ id }) => id === one?.atlas)) ?? first;
  const arrival = { space, cursor: cursor ?? first.cursor, ...zoom, layers, atlas, region };
  writeAddress();
  update({ ...arrival, trip: { visits, arrived: visitOf(arrival) } });
  writeAddress(true);
});
