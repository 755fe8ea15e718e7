// Finding a region by its name or abbreviation, in any atlas of the space, and on either side.
import { placesOf, regionsOf, SIDES } from "./anatomy.js";
import { $, element } from "./dom.js";
import { state, update, watch } from "./state.js";
import { focusView } from "./views.js";
import { inform, serial, track } from "./work.js";

const MOST_MATCHES = 12;
const SIDE_WORDS = new Map([["left", "L"], ["lh", "L"], ["l", "L"], ["right", "R"], ["rh", "R"], ["r", "R"]]);
const [input, list] = [$("#search"), $("#matches")];
let matches = []; // each a region with its `atlas`, and the `side` if one was asked for
let chosen = 0;
let visited = null; // the match that the cursor was put in, with its side, until the reader moves on

const plain = (text) => text.toLowerCase().replaceAll(/[\s_,]+/g, " ").trim();

/** Whole names come first, then those that begin alike, then the rest; -1 is no match. */
function rank({ name, short }, wanted) {
  const names = [name, short].filter(Boolean).map(plain);
  const holdsAll = (one) => wanted.split(" ").every((word) => one.includes(word));
  return [(one) => one === wanted, (one) => one.startsWith(wanted), holdsAll].findIndex((test) => names.some(test));
}

/** The words as they stand, since a region's name may itself say "left"; and then as a side and a name. */
function readingsOf(text) {
  const words = plain(text).split(" ");
  const side = words.find((word) => SIDE_WORDS.has(word));
  const rest = words.filter((word) => word !== side && word !== "hemisphere").join(" ");
  return [{ wanted: words.join(" ") }, ...(side ? [{ wanted: rest, side: SIDE_WORDS.get(side) }] : [])].filter(({ wanted }) => wanted);
}

async function find() {
  const atlases = state.space.atlases.toSorted((a, b) => (b.id === state.atlas) - (a.id === state.atlas));
  const regions = await Promise.all(atlases.map(async (atlas) => (await regionsOf(atlas)).map((region) => ({ ...region, atlas }))));
  const readings = readingsOf(input.value);
  const best = (ranked) => ranked.filter((one) => one.rank >= 0).sort((a, b) => a.rank - b.rank);
  const bestReading = (region) => best(readings.map(({ wanted, side }) => ({ ...region, side, rank: rank(region, wanted) }))).slice(0, 1);
  return best(regions.flat().flatMap(bestReading)).slice(0, MOST_MATCHES);
}

/** Unless a side is asked for, it goes to the nearer one, or to the other if the cursor is there already. */
async function goTo(match) {
  const { space, cursor } = state;
  const places = await placesOf(match.atlas, match.id);
  const distance = (side) => Math.hypot(...places[side].map((mm, i) => mm - cursor[i])) || Infinity;
  const side = match.side ?? Object.keys(places).sort((a, b) => distance(a) - distance(b))[0];
  if (!side) return inform(`${match.name} is in the atlas's table, but not in its image.`);
  if (!places[side]) return inform(`The atlas has no ${match.name} on the ${SIDES[side]}.`);
  if (space !== state.space) return;
  update({ atlas: match.atlas.id, region: match.id, cursor: places[side] });
  visited = { ...match, side };
}

function pick(match) {
  input.value = match.name;
  focusView();
  return goTo(match);
}

/** Enter after a search. It says whether there was a region to go to. */
export function goToOtherSide() {
  if (visited) track(goTo({ ...visited, side: visited.side === "L" ? "R" : "L" }));
  return Boolean(visited);
}

export const leaveRegion = () => (visited = null);

function option(match, i) {
  const name = `${match.name}${match.short ? ` (${match.short})` : ""}${match.side ? `, ${SIDES[match.side]}` : ""}`;
  const onmousedown = (event) => event.preventDefault(); // or the list would close before the click
  const properties = { id: `match-${i}`, role: "option", ariaSelected: String(i === chosen), onmousedown, onclick: () => track(pick(match)) };
  return element("li", properties, element("span", {}, name), element("small", {}, match.atlas.name));
}

function show() {
  list.replaceChildren(...(matches.length ? matches.map(option) : [element("li", { className: "why" }, "No region has that name.")]));
  [list.hidden, input.ariaExpanded] = [false, "true"];
  input.setAttribute("aria-activedescendant", `match-${chosen}`);
}

function close() {
  [list.hidden, input.ariaExpanded] = [true, "false"];
}

const suggest = serial(async () => {
  matches = await find();
  if (input.value.trim()) return document.activeElement === input && show();
  close();
  update({ region: 0 });
});

function onKey(event) {
  const move = { ArrowDown: 1, ArrowUp: -1 }[event.key];
  if (move && matches.length && !list.hidden) {
    event.preventDefault();
    chosen = (chosen + move + matches.length) % matches.length;
    show();
  } else if (event.key === "Enter") {
    event.preventDefault();
    if (goToOtherSide()) focusView();
    else track(find().then((found) => (found.length ? pick(found[list.hidden ? 0 : chosen] ?? found[0]) : undefined)));
  } else if (event.key === "Escape") {
    input.value = "";
    input.oninput();
  }
}

export function startSearch() {
  watch("space", () => (close(), (matches = [])));
  watch("space cursor atlas", leaveRegion);
  input.oninput = () => {
    [chosen, visited] = [0, null];
    suggest();
  };
  input.onblur = close;
  input.onkeydown = onKey;
}
