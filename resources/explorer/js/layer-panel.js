// The panel on the right: the atlas, the shown layers' settings, and every brain's injections and layers.
import { limitControls, opacityControl } from "./contrast.js";
import { $, element } from "./dom.js";
import { adjustLayer, fullName, goToInjection, hasOwnColours, injectionsOf, layersOf, settingsOf, shownLayers, toggleLayer } from "./layers.js";
import { isDrawnIn, scaleOf } from "./scales.js";
import { state, update, watch } from "./state.js";
import { markOf, onMarksChange } from "./verdicts.js";
import { track } from "./work.js";

const panel = $("#layers");
let reports = [];

function shownRow(layer) {
  const name = fullName(layer);
  // Beside the large flatmap there is still a small section.
  const view = state.view === "flatmap" && !isDrawnIn("flatmap", layer) ? "sections" : state.view;
  const hidden = hasOwnColours(layer) && view !== "flatmap";
  const colour = element("input", { type: "color", value: layer.colour, ariaLabel: `Colour of ${name}`, hidden });
  colour.oninput = () => adjustLayer(layer.id, { colour: colour.value }, panel);
  const close = element("button", { ariaLabel: `Hide ${name}` }, "×");
  close.onclick = () => (toggleLayer(layer.id), ($("#shown button") ?? $("#brains summary"))?.focus());
  const note = element("small");
  const title = element("span", { className: "name" }, element("b", {}, layer.brain), ` ${layer.name} `, note);
  const sliders = element("div", { className: "sliders" }, opacityControl(layer, panel));
  const addLimits = (scale) => {
    if (!scale) return;
    sliders.append(...limitControls(layer, scale, panel));
    if (scale.unit !== "grey values") note.textContent = scale.unit;
  };
  const filled = track(scaleOf(view, layer).then(addLimits, () => (note.textContent = "could not be read")));
  return element("li", { filled }, element("div", { className: "row" }, colour, title, close), sliders);
}

function layerChoice({ id, name, missing }) {
  const box = element("input", { type: "checkbox", value: id, disabled: Boolean(missing), onchange: () => toggleLayer(id) });
  return element("label", {}, box, name, ...(missing ? [element("small", {}, missing)] : []));
}

/** An injection below the cortex has no mark on the flatmap, and is reached from here. */
function injectionButton(injection, brain) {
  const tracer = injection.name.slice(brain.length);
  const words = `${injection.centre ? "Go to" : "Show"} the${tracer} injection`;
  return element("button", { ariaLabel: `${words} of ${brain}`, onclick: () => goToInjection(injection) }, words);
}

function brainEntry({ name, layers, imported, report }) {
  const sorted = layers.toSorted((a, b) => Boolean(a.missing) - Boolean(b.missing));
  const injections = injectionsOf(state.space, name);
  const summary = element("summary", {}, element("span", {}, imported ? `${name} (imported: ${imported})` : name), element("mark"), element("small"));
  const actions = element("div", { className: "actions" }, ...injections.map((injection) => injectionButton(injection, name)));
  if (reports.includes(report)) actions.append(element("a", { href: encodeURIComponent(report), ariaLabel: `Report of ${name}` }, "Report"));
  const keywords = [summary.textContent, ...injections.map((injection) => injection.name)].join("\n").toLowerCase();
  const isAlone = state.space.brains.every((other) => other.name === name || other.isTemplate);
  return element("details", { open: isAlone, keywords }, summary, actions, ...sorted.map(layerChoice));
}

function filterBrains() {
  const wanted = $("#filter").value.trim().toLowerCase();
  const entries = [...$("#brains").children];
  for (const entry of entries) entry.hidden = !entry.keywords.includes(wanted);
  $("#no-brain").hidden = !wanted || entries.some(({ hidden }) => !hidden);
}

function markBrains() {
  state.space.brains.forEach(({ name }, i) => ($("#brains").children[i].querySelector("mark").textContent = markOf(name)));
}

function listBrains() {
  $("#brains").replaceChildren(...state.space.brains.map(brainEntry));
  markBrains();
  $("#filter").value = "";
  filterBrains();
}

function showChoices({ space }) {
  const list = $("#shown");
  const isLonger = !space && state.layers.length > list.querySelectorAll(".row").length;
  list.replaceChildren(...shownLayers().map(shownRow));
  $("#hide-signals").disabled = shownLayers().every(({ base }) => base);
  if (isLonger) list.lastChild.filled.then(() => (list.scrollTop = list.scrollHeight));
  if (!state.layers.length) list.append(element("li", { className: "why" }, "Tick a brain's layers below, or click an injection on the flatmap."));
  for (const entry of $("#brains").children) {
    const boxes = [...entry.querySelectorAll("input")];
    for (const box of boxes) box.checked = Boolean(settingsOf(box.value));
    const count = boxes.filter(({ checked }) => checked).length;
    entry.querySelector("summary small").textContent = count ? `${count} shown` : "";
  }
}

function showAtlases() {
  const { atlases, noAtlas } = state.space;
  $("#atlas").replaceChildren(...atlases.map(({ id, name }) => new Option(name, id)));
  $("#atlas").disabled = $("#outlines").disabled = $("#search").disabled = !atlases.length;
  Object.assign($("#no-atlas"), { hidden: atlases.length > 0, textContent: noAtlas });
}

export function startLayerPanel(catalogue) {
  reports = catalogue.reports ?? [];
  onMarksChange.push(markBrains);
  watch("space", () => (listBrains(), showAtlases()));
  watch("space layers view", (changes, source) => source === panel || showChoices(changes));
  watch("space atlas outlines", () => ([$("#atlas").value, $("#outlines").checked] = [state.atlas, state.outlines]));
  $("#hide-signals").onclick = () => update({ layers: state.layers.filter(({ id }) => layersOf(state.space).get(id).base) });
  $("#filter").oninput = filterBrains;
  $("#atlas").onchange = ({ target }) => update({ atlas: target.value, region: 0 });
  $("#outlines").onchange = ({ target }) => update({ outlines: target.checked });
}
