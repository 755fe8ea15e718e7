// The keys. They work wherever the focus is, except in a control that has its own use for them.
import { $ } from "./dom.js";
import { fitFlatmap, nudgeCursor, zoomFlatmap } from "./flatmap.js";
import { goToOtherSide, leaveRegion } from "./search.js";
import { cursorToMiddle, fit, pan, step, zoom } from "./sections.js";
import { state, update } from "./state.js";
import { focusView } from "./views.js";

const ARROWS = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowUp: [0, 1], ArrowDown: [0, -1] }; // right and up
const FOR_TYPING = "textarea, input:not([type=range], [type=checkbox], [type=radio], [type=color])";
const FAR = 10;
let inMenu = false; // a key is down in a menu, where each arrow already makes a choice

function belongsToControl({ target, key }) {
  if (key in ARROWS) return target.matches("select, #planes, [type=range], [type=radio]");
  if (key === "Enter") return target.matches("select, input, button, summary, a");
  return key.startsWith("Page") && target.matches("[type=range]");
}

/** Arrows act in the view that has the focus, or else in the large one. */
function onArrow({ target, key }) {
  const view = target.closest("#flatmap, #sections")?.id ?? state.view;
  leaveRegion();
  ({ sections: pan, flatmap: nudgeCursor })[view]?.(ARROWS[key]);
}

function actionOf(event) {
  const count = event.shiftKey ? FAR : 1;
  const [magnify, showAll] = state.view === "flatmap" ? [zoomFlatmap, fitFlatmap] : [zoom, fit];
  const inSection = state.view === "sections" || event.target.closest("#sections");
  const keys = [
    [[",", "<", "PageUp"], () => step(-count)],
    [[".", ">", "PageDown"], () => step(count)],
    [["+", "="], () => magnify(2)],
    [["-"], () => magnify(0.5)],
    [["0"], showAll],
    [Object.keys(ARROWS), () => onArrow(event)],
    [["Enter"], () => goToOtherSide() || (inSection && cursorToMiddle())],
    [["1", "2", "3"], () => update({ view: ["sections", "flatmap", "3d"][event.key - 1] })],
    [["/"], () => ($("#search").focus(), $("#search").select())],
    [["o", "O"], () => update({ outlines: !state.outlines })],
    [["?"], () => $("#help").showModal()],
  ];
  return keys.find(([names]) => names.includes(event.key))?.[1];
}

function onKey(event) {
  inMenu = event.target.matches("select");
  if (event.defaultPrevented || event.ctrlKey || event.metaKey || event.altKey || $("dialog[open]") || !state.space) return;
  if (event.target.matches(FOR_TYPING)) {
    const isDone = event.key === "Escape" || (event.key === "Enter" && event.target.type === "number");
    if (isDone && event.target.closest("header, #here, #layers")) focusView();
    return;
  }
  const action = !belongsToControl(event) && actionOf(event);
  if (!action) return;
  event.preventDefault();
  action();
}

export function startKeys() {
  addEventListener("keydown", onKey);
  addEventListener("keyup", () => (inMenu = false));
  addEventListener("change", ({ target }) => target.matches(":is(header, #layers) select") && !inMenu && focusView());
}
