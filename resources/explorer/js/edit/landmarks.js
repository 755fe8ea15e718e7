// Clicking pairs of landmarks, with the brain and the template side by side.
import { carry } from "../anatomy.js";
import { element } from "../dom.js";
import { middleOf, rulers } from "../geometry.js";
import { state } from "../state.js";
import { takeTool } from "../tools/surface.js";
import { complain, serial, track } from "../work.js";
import { fillMenu, openWorkbench, row, workbench } from "./controls.js";
import { addEdits } from "./history.js";
import { editsOf, mayWrite, onChange } from "./journal.js";
import { drawLandmark } from "./overlay.js";
import { Pane } from "./pane.js";
import { currentRecord } from "./sheet.js";

const HINTS = {
  none: "Click a place that you know in the brain, then the same place in the template. Drag to move, and scroll to zoom.",
  point: "Now click the same place in the template. Change its plane if you need to.",
  template_point: "Now click the same place in the brain. Change its plane if you need to.",
};
let spaces = [];
let half = {}; // the pair that is being made

const sideOf = (key) => ({ onPick: (point) => pick(key, point), annotate: (context, pane) => annotate(context, pane, key) });
const brain = new Pane("brain-pane", { ...sideOf("point"), onStep: () => followBrain() });
const template = new Pane("template-pane", sideOf("template_point"));
const menu = element("select", { id: "landmark-template", ariaLabel: "Template", onchange: () => track(showPanes()) });
const hint = element("p", { id: "landmark-hint", ariaLive: "polite" });
let dialog;

function anatomyOf({ name, layers }, comesFirst) {
  const images = layers.filter(({ base, stack }) => base && stack).map((layer) => ({ ...layer, brain: name }));
  return images.sort((a, b) => comesFirst(b) - comesFirst(a));
}

function annotate(context, pane, key) {
  const all = editsOf(state.space.id).filter(({ kind }) => kind === "landmark");
  [...all, { ...half, template: menu.value }].forEach((pair, i) => {
    if (pair[key] && pair.template === menu.value && pane.holds(pair[key])) drawLandmark(context, pane.toScreen(pair[key]), String(i + 1));
  });
}

function draw() {
  hint.textContent = HINTS[Object.keys(half)[0] ?? "none"];
  for (const pane of [brain, template]) pane.draw();
}

function pick(key, point) {
  if (!mayWrite()) return;
  half[key] = point.map((mm) => Number(mm.toFixed(4)));
  if (half.point && half.template_point) {
    const pair = { kind: "landmark", template: menu.value, ...half };
    half = {};
    addEdits(state.space.id, [pair]);
  }
  draw();
}

/** The template shows the plane that the present registration takes for the brain's. */
const followBrain = serial(async () => {
  const there = !half.template_point && template.ruler && (await carry(brain.middle, brain.space, template.space));
  if (there) template.goTo(there[template.space.axis]);
});

async function showPanes(pair) {
  const [own, other] = [state.space, spaces.find(({ id }) => id === menu.value)];
  const [ours, theirs] = [own.brains[0], other?.brains.find(({ layers }) => layers[0]?.kind === "template")];
  if (!theirs) return dialog.close(), complain(`Template ${menu.value} is not among this Explorer's spaces. Start it without --spaces, or with --templates-dir.`);
  half = {};
  const point = pair?.point ?? state.cursor;
  const there = pair?.template_point ?? (await carry(point, own, other)) ?? middleOf(rulers(other.overview));
  await Promise.all([
    brain.show(own, anatomyOf(ours, ({ kind }) => own.acquired.includes(kind)), own.name, point),
    template.show(other, anatomyOf(theirs, ({ name }) => own.id.endsWith(`/${name}`)), theirs.name, there),
  ]);
  draw();
}

/** Opens at the cursor, or at a pair. */
export function showLandmarks(pair) {
  const { templates } = currentRecord();
  takeTool(null);
  openWorkbench()?.close();
  fillMenu(menu, templates, Math.max(0, templates.indexOf(pair?.template ?? state.space.template)));
  menu.hidden = templates.length < 2;
  dialog.show();
  hint.textContent = HINTS.none;
  track(showPanes(templates.includes(pair?.template) ? pair : undefined));
}

export function startLandmarks(catalogue) {
  ({ spaces } = catalogue);
  dialog = workbench("landmarks", "Landmarks", row(hint, menu), element("div", { className: "panes" }, brain.element, template.element));
  onChange.push(() => dialog.open && draw());
}
