// The panel on the right: the atlas, the shown layers' settings, and every brain's layers.
import { $, element } from "./dom.js";
import { adjustLayer, hasOwnColours, layersOf, settingsOf, shownLayers, toggleLayer } from "./layers.js";
import { windowOf } from "./paint.js";
import { openStack } from "./stacks.js";
import { state, update, watch } from "./state.js";
import { track } from "./work.js";

const MOST_CONTRAST = 8;
const panel = $("#layers");
const brief = (value) => String(Number(value.toPrecision(value >= 100 ? 3 : 2)));

/** Contrast sliders are cubic, which puts the usual window in the middle and gives room to faint signals. */
function slider(layer, key, name, describe) {
  const [power, most] = key === "opacity" ? [1, 1] : [3, MOST_CONTRAST];
  const words = element("span");
  const input = element("input", { type: "range", max: 100, ariaLabel: `${name} of ${layer.brain} ${layer.name}` });
  input.value = 100 * (layer[key] / most) ** (1 / power);
  const show = (value) => track(describe(value).then((text) => (words.textContent = `${name} ${(input.ariaValueText = text)}`)));
  input.oninput = () => {
    const value = most * (input.value / 100) ** power;
    adjustLayer(layer.id, { [key]: value }, panel);
    show(value);
  };
  show(layer[key]);
  return element("label", {}, words, input);
}

function shownRow(layer) {
  const name = `${layer.brain} ${layer.name}`;
  const colour = element("input", { type: "color", value: layer.colour, ariaLabel: `Colour of ${name}`, hidden: hasOwnColours(layer) });
  colour.oninput = () => adjustLayer(layer.id, { colour: colour.value }, panel);
  const close = element("button", { ariaLabel: `Hide ${name}` }, "×");
  close.onclick = () => (toggleLayer(layer.id), ($("#shown button") ?? $("#filter")).focus());
  // Masks and cells have no contrast in a section, but their densities have, on the flatmap and in 3D.
  const level = async (value) => (layer.stack ? brief(value * windowOf(layer, await openStack(layer.stack))) : `×${brief(value)}`);
  const sliders = [
    slider(layer, "opacity", "Opacity", async (value) => `${Math.round(100 * value)}%`),
    slider(layer, "low", "Min", level),
    slider(layer, "high", "Max", level),
  ];
  const title = element("span", { className: "name" }, element("b", {}, layer.brain), ` ${layer.name}`);
  return element("li", {}, element("div", { className: "row" }, colour, title, close), element("div", { className: "sliders" }, ...sliders));
}

function layerChoice({ id, name, missing }) {
  const box = element("input", { type: "checkbox", value: id, disabled: Boolean(missing), onchange: () => toggleLayer(id) });
  return element("label", {}, box, name, ...(missing ? [element("small", {}, missing)] : []));
}

function listBrains() {
  const { brains } = state.space;
  const entry = ({ name, layers, imported }) => {
    const sorted = layers.toSorted((a, b) => Boolean(a.missing) - Boolean(b.missing));
    const summary = element("summary", {}, element("span", {}, imported ? `${name} (imported: ${imported})` : name), element("small"));
    return element("details", { open: brains.length === 1 }, summary, ...sorted.map(layerChoice));
  };
  $("#brains").replaceChildren(...brains.map(entry));
  filterBrains();
}

function filterBrains() {
  const wanted = $("#filter").value.trim().toLowerCase();
  for (const entry of $("#brains").children) entry.hidden = !entry.querySelector("span").textContent.toLowerCase().includes(wanted);
}

function showChoices() {
  $("#shown").replaceChildren(...shownLayers().map(shownRow));
  if (!state.layers.length) $("#shown").append(element("li", { className: "why" }, "Choose a brain's layers below, or an injection on the flatmap."));
  for (const entry of $("#brains").children) {
    const boxes = [...entry.querySelectorAll("input")];
    for (const box of boxes) box.checked = Boolean(settingsOf(box.value));
    const shown = boxes.filter(({ checked }) => checked).map(({ value }) => layersOf(state.space).get(value));
    entry.querySelector("summary small").textContent = shown.length ? `${shown.length} shown` : "";
  }
}

function showAtlases() {
  const { atlases, noAtlas } = state.space;
  $("#atlas").replaceChildren(...atlases.map(({ id, name }) => new Option(name, id)));
  $("#atlas").disabled = $("#outlines").disabled = $("#search").disabled = !atlases.length;
  Object.assign($("#no-atlas"), { hidden: atlases.length > 0, textContent: noAtlas });
}

export function startLayerPanel() {
  watch("space", () => (listBrains(), showAtlases()));
  watch("space layers", (_, source) => source === panel || showChoices());
  watch("space atlas outlines", () => ([$("#atlas").value, $("#outlines").checked] = [state.atlas, state.outlines]));
  $("#filter").oninput = filterBrains;
  $("#atlas").onchange = ({ target }) => update({ atlas: target.value, region: 0 });
  $("#outlines").onchange = ({ target }) => update({ outlines: target.checked });
}
