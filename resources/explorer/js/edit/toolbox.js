// The tools' buttons, their options and the hint on the tool in hand.
import { element } from "../dom.js";
import { clamp } from "../geometry.js";
import { onInjectionVisited } from "../layers.js";
import { bindKey } from "../tools/keys.js";
import { describeLength } from "../tools/pen.js";
import { ruler } from "../tools/ruler.js";
import { redraw, takeTool, toolInHand } from "../tools/surface.js";
import { focusView } from "../views.js";
import { presentChannel, showChannel } from "./channels.js";
import { choice, choose } from "./choice.js";
import { button, fillMenu, openWorkbench, row } from "./controls.js";
import { mayWrite } from "./journal.js";
import { checkView, exclusionOfSection, toggleSection, TOOLS } from "./kit.js";
import { currentRecord, currentSection, currentSheet } from "./sheet.js";

const WIDTHS = [1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 96, 128, 192, 256, 384, 512];
const HOW = {
  move: "Drag to move and scroll to zoom. Choose a tool to correct the section.",
  brush: "Drag to paint.",
  outline: "Drag round it, or click its corners and press Enter.",
  pan: "Space or the right button drags the picture.",
};
const CELLS = { injection: "Infected cells", labelled: "Labelled cells" };
const tools = Object.values(TOOLS).flat();

export const takes = (kind) => mayWrite() && Boolean(currentRecord()?.kinds.includes(kind));
const usable = (tool) => takes(tool.kind) && Boolean(currentSheet()) && tool.channels?.(currentRecord()).length !== 0;
const channels = () => (currentSheet() ? (toolInHand()?.channels ?? TOOLS.Tracer[0].channels)(currentRecord()) : []);
const isChosen = ({ stain, of = choice.of }) => stain === choice.stain && of === choice.of;

function pick(tool) {
  if (tool && tool !== ruler && !usable(tool)) return;
  openWorkbench()?.close();
  const offered = tool?.channels?.(currentRecord());
  toolInHand()?.finish?.();
  if (offered) choose(offered.find(isChosen) ?? offered.find(({ stain }) => stain === choice.stain) ?? offered[0]);
  takeTool(tool);
  if (offered) showChannel(tool.layers());
}

function resizeBrush(steps) {
  choose({ width: WIDTHS[clamp(WIDTHS.indexOf(choice.width) + steps, 0, WIDTHS.length - 1)] });
}

function chooseChannel() {
  choose(channels()[channel.selectedIndex]);
  showChannel((toolInHand()?.layers ?? TOOLS.Tracer[0].layers)());
}

function chooseLastSection() {
  const known = currentSheet().slots.has(through.valueAsNumber);
  choose({ through: known ? through.valueAsNumber : null });
  through.value = choice.through ?? currentSection();
  focusView();
}

const toolButton = (tool) => button(`tool-${tool.name}`, tool.label, () => pick(tool), { key: tool.key, title: tool.hint });
const buttons = new Map([[null, button("tool-move", "Move", () => pick(null), { key: "V" })], ...[ruler, ...tools].map((tool) => [tool, toolButton(tool)])]);
const wholeSection = button("exclude-section", "Section", toggleSection, { title: "Exclude this whole section, or take it in again." });
const check = button("check-view", "Mark this view as checked", checkView, { key: "K", title: "Its tracer mask is right, and bmcr train may learn from it." });
const hide = button("hide-edits", "Hide edits", () => choose({ hidden: !choice.hidden }), { key: "H" });
const shapes = [false, true].map((outline) => button(outline ? "outline" : "brush", outline ? "Outline" : "Brush", () => choose({ outline }), { key: outline && "L" }));
const size = element("input", { id: "brush-width", type: "range", max: WIDTHS.length - 1, ariaLabel: "Width of the brush" });
const sizeWords = element("output");
const through = element("input", { id: "through", type: "number", onchange: chooseLastSection });
const channel = element("select", { id: "channel", ariaLabel: "The channel that is corrected", onchange: chooseChannel });
const hint = element("p", { id: "hint", ariaLive: "polite" });

const line = (name, ...controls) => row(element("span", {}, name), ...controls);
const options = {
  channel: line("Channel", channel),
  shape: line("Shape", ...shapes),
  size: line("Width", size, sizeWords, element("kbd", {}, "["), element("kbd", {}, "]")),
  through: line("Repeat", element("label", {}, "up to section ", through)),
};

export const toolbox = element(
  "div",
  { id: "toolbox" },
  row(buttons.get(null), buttons.get(ruler), hide),
  ...Object.entries(TOOLS).map(([name, own]) => line(name, ...own.map((tool) => buttons.get(tool)), ...(name === "Exclude" ? [wholeSection] : []))),
  line("Train", check),
  element("div", { id: "options" }, ...Object.values(options), hint),
);

function hintOf(tool) {
  if (!tool) return HOW.move;
  return [tool.hint, tool.brushWidth && (tool.brushWidth() ? HOW.brush : HOW.outline), HOW.pan].filter(Boolean).join(" ");
}

export function showToolbox() {
  const [tool, sheet, section] = [toolInHand(), currentSheet(), currentSection()];
  toolbox.hidden = !sheet;
  if (!sheet) return;
  for (const [one, own] of buttons) Object.assign(own, { ariaPressed: String(one === tool), disabled: tools.includes(one) && !usable(one) });
  Object.assign(wholeSection, { ariaPressed: String(Boolean(exclusionOfSection())), disabled: !takes("section") || section === undefined });
  check.disabled = !takes("view") || section === undefined || !currentRecord().tracers.includes(choice.stain);
  hide.ariaPressed = String(choice.hidden);
  shapes.forEach((own, i) => (own.ariaPressed = String(choice.outline === Boolean(i))));
  [size.value, sizeWords.value] = [WIDTHS.indexOf(choice.width), `${choice.width} px, ${describeLength(choice.width * sheet.pixelMm)}`];
  if (document.activeElement !== through) through.value = choice.through ?? section ?? "";
  fillMenu(channel, channels().map(({ stain, of }) => [CELLS[of], stain].filter(Boolean).join(", ") || "Without a name"), channels().findIndex(isChosen));
  const shown = { channel: channels().length > 1, shape: tool?.shaped, size: tool?.brushWidth?.(), through: tool?.deep };
  for (const [name, own] of Object.entries(options)) own.hidden = !shown[name];
  if (hint.textContent !== hintOf(tool)) hint.textContent = hintOf(tool);
}

/** At a site the tracer mask would cover the cells, and a contrast that suited other tissue would saturate them. */
function presentSiteToTool() {
  if (toolInHand()?.layers) presentChannel(toolInHand().layers());
}

export function startToolbox() {
  onInjectionVisited(presentSiteToTool);
  size.oninput = () => choose({ width: WIDTHS[size.value] });
  const keys = {
    ...Object.fromEntries(tools.filter(({ key }) => key).map((tool) => [tool.key.toLowerCase(), () => pick(tool)])),
    v: () => pick(null),
    k: () => check.click(),
    h: () => hide.click(),
    l: () => choose({ outline: !choice.outline }),
    "[": () => resizeBrush(-1),
    "]": () => resizeBrush(1),
    enter: () => Boolean(toolInHand()?.deliver && toolInHand().finish()) && redraw(),
  };
  for (const [name, action] of Object.entries(keys)) bindKey(name, () => (choice.open && currentSheet() && !openWorkbench() ? action() : false));
}
