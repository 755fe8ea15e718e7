// The injections that are most like a chosen one, with their flatmaps side by side.
import { $, element } from "./dom.js";
import { drawInjection } from "./flatmap.js";
import { settingsOf } from "./layers.js";
import { state, watch } from "./state.js";
import { markedName } from "./verdicts.js";
import { serial, track } from "./work.js";

const LISTS = [
  { id: "nearest", rank: "siteRank", amount: ({ distance }) => `${distance.toFixed(2)} mm` },
  { id: "similar", rank: "patternRank", amount: ({ cosine }) => `cosine ${cosine.toFixed(2)}` },
];
const choice = $("#alike-of");
const shown = {}; // by panel, the place of its injection among the space's

const redraw = serial(async () => {
  for (const [id, place] of Object.entries(shown)) {
    for (const button of document.querySelectorAll(`#${id} button`)) button.ariaPressed = String(Number(button.value) === place);
    await drawInjection($(`#${id} canvas`), state.space.injections[place]);
  }
});

function entry(list, pair) {
  const words = [markedName(state.space.injections[pair.other]), list.amount(pair)].map((text) => element("span", {}, text));
  const onclick = () => ((shown[list.id] = pair.other), redraw());
  return element("li", {}, element("button", { value: pair.other, onclick }, ...words));
}

function choose() {
  shown.chosen = Number(choice.value);
  const pairs = state.space.neighbours.filter(({ of }) => of === shown.chosen);
  for (const list of LISTS) {
    const ranked = pairs.filter((pair) => pair[list.rank]).sort((a, b) => a[list.rank] - b[list.rank]);
    $(`#${list.id} ol`).replaceChildren(...ranked.map((pair) => entry(list, pair)));
    shown[list.id] = ranked[0]?.other;
  }
  return redraw();
}

/** It starts with an injection that is shown, if any is. */
function open() {
  const { injections, neighbours } = state.space;
  const places = [...new Set(neighbours.map(({ of }) => of))].sort((a, b) => a - b);
  choice.replaceChildren(...places.map((place) => new Option(markedName(injections[place]), place)));
  choice.value = places.find((place) => settingsOf(injections[place].layer)) ?? places[0];
  $("#alike").showModal();
  return choose();
}

export function startAlike() {
  watch("space", () => {
    $("#alike").close();
    $("#compare").disabled = !state.space.neighbours?.length;
    $("#compare").title = $("#compare").disabled ? (state.space.noNeighbours ?? "This needs two injections in a template, and a run of the group level.") : "";
  });
  $("#compare").onclick = () => track(open());
  choice.onchange = () => track(choose());
}
