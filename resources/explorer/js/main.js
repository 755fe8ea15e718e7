// Starts the page, and runs its header and its keys.
import { firstView, readAddress, writeAddress } from "./address.js";
import { startAlike } from "./alike.js";
import { carry } from "./anatomy.js";
import { startCursorPanel } from "./cursor-panel.js";
import { $, element } from "./dom.js";
import { json } from "./files.js";
import { fitFlatmap, flatmapCanvases, startFlatmap, zoomFlatmap } from "./flatmap.js";
import { toPlane } from "./geometry.js";
import { startLayerPanel } from "./layer-panel.js";
import { layersFor } from "./layers.js";
import { savePicture } from "./picture.js";
import { startReach } from "./reach.js";
import { startSearch } from "./search.js";
import { fit, sectionCanvases, startSections, step, zoom } from "./sections.js";
import { state, update, watch } from "./state.js";
import { startTools } from "./tools/start.js";
import { startVolumes, volumeCanvases } from "./volumes.js";
import { inform, serial, track } from "./work.js";

const CANVASES = { sections: sectionCanvases, flatmap: flatmapCanvases, "3d": volumeCanvases };
const tabs = [...document.querySelectorAll("nav button")];

/** Browsers limit how often a page may change its address. */
const keepAddress = serial(async () => {
  await new Promise((resolve) => setTimeout(resolve, 120));
  if (location.hash === knownHash) writeAddress();
  knownHash = location.hash;
});
let knownHash = location.hash;

/** Stays at the same place of the brain, if the two spaces are tied to one template. */
async function changeSpace(space) {
  const [cursor, first] = [await carry(state.cursor, state.space, space), firstView(space)];
  const atlas = space.atlases.some(({ id }) => id === state.atlas) ? { atlas: state.atlas } : { atlas: first.atlas, region: 0 };
  const field = cursor && state.field && [...toPlane(space.axis, cursor), state.field[2]];
  update({ space, cursor: cursor ?? first.cursor, field, layers: layersFor(space, state.layers), ...atlas });
}

async function copyLink() {
  writeAddress();
  knownHash = location.hash;
  try {
    await navigator.clipboard.writeText(location.href);
    inform("The link to this view is copied.");
  } catch {
    inform("Copy the link from the address bar: it holds this view.");
  }
}

function onKey(event) {
  if (event.ctrlKey || event.metaKey || event.altKey || $("dialog[open]")) return;
  if (event.target.matches("select, [type=search], [type=number]")) return;
  if (event.target.matches("[type=range]") && event.key.startsWith("Page")) return;
  const far = event.shiftKey ? 10 : 1;
  const [magnify, showAll] = state.view === "flatmap" ? [zoomFlatmap, fitFlatmap] : [zoom, fit];
  const keys = [
    [[",", "<", "PageUp"], () => step(-far)],
    [[".", ">", "PageDown"], () => step(far)],
    [["+", "="], () => magnify(2)],
    [["-"], () => magnify(0.5)],
    [["0"], showAll],
    [["1", "2", "3"], () => tabs[event.key - 1].click()],
    [["/"], () => $("#search").focus()],
    [["o", "O"], () => update({ outlines: !state.outlines })],
    [["?"], () => $("#help").showModal()],
  ];
  const action = keys.find(([names]) => names.includes(event.key))?.[1];
  if (action) event.preventDefault();
  action?.();
}

function credit({ id, Name, License, Authors, HowToAcknowledge, Simulated }) {
  const facts = [Name !== id && Name, Simulated && "A simulated brain", [Authors ?? []].flat().join(", "), License && `Licence: ${License}`, HowToAcknowledge];
  return element("li", {}, element("b", {}, id), `: ${facts.filter(Boolean).join(". ")}`);
}

function startHeader({ title, spaces, credits, version }) {
  [$("#title").textContent, $("#version").textContent, document.title] = [title, version, `${title} · Explorer`];
  $("#credits").append(...credits.map(credit));
  for (const [label, native] of [["Templates", false], ["As imaged", true]]) {
    const options = spaces.filter((space) => space.native === native).map(({ id, name }) => new Option(name, id));
    if (options.length) $("#space").append(element("optgroup", { label }, ...options));
  }
  $("#space").onchange = ({ target }) => track(changeSpace(spaces.find(({ id }) => id === target.value)));
  for (const tab of tabs) tab.onclick = () => update({ view: tab.dataset.view });
  $("#save").onclick = () => track(savePicture(CANVASES[state.view]()));
  $("#share").onclick = copyLink;
  $("#help-button").onclick = () => $("#help").showModal();
  watch("space view", () => {
    [$("#space").value, document.body.dataset.view] = [state.space.id, state.view];
    for (const tab of tabs) tab.ariaPressed = String(tab.dataset.view === state.view);
  });
}

async function start() {
  $("#not-started").remove();
  const catalogue = await json("data/catalogue.json");
  startHeader(catalogue);
  for (const part of [startSections, startFlatmap, startVolumes, startLayerPanel, startCursorPanel, startReach, startAlike, startSearch]) part();
  startTools(catalogue);
  watch(Object.keys(state).join(" "), () => keepAddress());
  const open = () => {
    knownHash = location.hash;
    update(readAddress(catalogue), location);
  };
  addEventListener("hashchange", open);
  addEventListener("keydown", onKey);
  open();
}

track(start());
