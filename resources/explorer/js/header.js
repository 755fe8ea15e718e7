// The top of the page: the spaces, the views, the links to the reports, and the help with its credits.
import { writeAddress } from "./address.js";
import { $, element } from "./dom.js";
import { shownLayers } from "./layers.js";
import { savePicture } from "./picture.js";
import { changeSpace } from "./spaces.js";
import { state, update, watch } from "./state.js";
import { inform, track } from "./work.js";

const GROUP_REPORT = "group.html";
const tabs = [...document.querySelectorAll("header nav button")];

async function copyLink() {
  writeAddress();
  try {
    await navigator.clipboard.writeText(location.href);
    inform("The link to this view is copied.");
  } catch {
    inform("Copy the link from the address bar: it holds this view.");
  }
}

function credit({ id, Name, License, Authors, HowToAcknowledge, Simulated }) {
  const facts = [Name !== id && Name, Simulated && "A simulated brain", [Authors ?? []].flat().join(", "), License && `Licence: ${License}`, HowToAcknowledge];
  return element("li", {}, element("b", {}, id), `: ${facts.filter(Boolean).join(". ")}`);
}

/** The group's report, and that of the brain whose layer was shown last. The list of brains links to every other. */
function linkReports(reports) {
  const { brains } = state.space;
  const shown = shownLayers().map(({ brain }) => brains.find(({ name }) => name === brain));
  const subject = [...shown.reverse(), ...(state.space.native ? brains : [])].find(({ report }) => reports.includes(report));
  const links = [];
  if (subject) links.push(element("a", { href: encodeURIComponent(subject.report) }, `Report of ${subject.report.replace(/\.html$/, "")}`));
  if (reports.includes(GROUP_REPORT)) links.push(element("a", { href: GROUP_REPORT }, "Group report"));
  $("#reports").replaceChildren(...links);
}

function showChoices() {
  [$("#space").value, document.body.dataset.view] = [state.space.id, state.view];
  for (const tab of tabs) tab.ariaPressed = String(tab.dataset.view === state.view);
}

export function startHeader({ title, spaces, credits, version, reports = [] }) {
  [$("#title").textContent, $("#version").textContent, document.title] = [title, version, `${title} · Explorer`];
  $("#credits").append(...credits.map(credit));
  for (const [label, native] of [["Template spaces", false], ["Native spaces", true]]) {
    const options = spaces.filter((space) => space.native === native).map(({ id, name }) => new Option(name, id));
    if (options.length) $("#space").append(element("optgroup", { label }, ...options));
  }
  // If the change fails, the menu must go back to the space that is still shown.
  $("#space").onchange = ({ target }) => changeSpace(spaces, spaces.find(({ id }) => id === target.value)).then(showChoices);
  for (const tab of tabs) tab.onclick = () => update({ view: tab.dataset.view });
  $("#save").onclick = () => track(savePicture(Number($("#picture-width").value)));
  $("#share").onclick = copyLink;
  $("#help-button").onclick = () => $("#help").showModal();
  watch("space view", showChoices);
  watch("space layers", () => linkReports(reports));
}
