// Flipping, turning and excluding mounted sections. Each is shown as it was scanned and then corrected, beside its neighbours.
import { element, freshContext } from "../dom.js";
import { clamp } from "../geometry.js";
import { drawDirections, write } from "../marks.js";
import { Mixer, pictureOf } from "../paint.js";
import { openStack } from "../stacks.js";
import { state } from "../state.js";
import { bindKey } from "../tools/keys.js";
import { takeTool, view } from "../tools/surface.js";
import { complain, serial, track } from "../work.js";
import { layerOf } from "./channels.js";
import { button, fillMenu, openWorkbench, row, workbench } from "./controls.js";
import { addEdits } from "./history.js";
import { editsOf, mayWrite, onChange } from "./journal.js";
import { reviewOf } from "./places.js";
import { currentRecord } from "./sheet.js";
import { stainName, withinHalfATurn } from "./wording.js";

const FLIPS = [[null, "Automatic"], [true, "Yes"], [false, "No"]];
const HINT = "Flip and turn the section until it lies as its neighbours do, and as the letters say. The run finds the last few degrees.";
let all = []; // each stain's {stain, stack, sections: [{section, flags}]}
let series = null;
let slot = 0;
let dialog;

const canvases = [-1, 0, 1].map((offset) => element("canvas", { id: offset ? "" : "mounted-section", role: "img" }));
const stains = element("select", { id: "mounted-stain", ariaLabel: "Stain", onchange: () => go(all[stains.selectedIndex], slot) });
const slider = element("input", { id: "mounted-slot", type: "range", ariaLabel: "Section", oninput: () => go(series, Number(slider.value)) });
const side = element("select", { id: "mounted-flip", onchange: () => correct({ flip: FLIPS[side.selectedIndex][0] }) });
const angle = element("input", { id: "mounted-angle", type: "number", step: "any", onchange: () => correct({ rotate: angle.valueAsNumber || 0 }) });
const excluded = element("input", { id: "mounted-exclude", type: "checkbox", onchange: () => correct({ exclude: excluded.checked }) });
const turn = (degrees) => () => correct({ rotate: correctionOf(slot).rotate + degrees });
/** The file says "flip, then turn". Mirroring what is on the screen therefore reverses the turn as well. */
const mirror = () => correct({ flip: !correctionOf(slot).flip, rotate: -correctionOf(slot).rotate });
const controls = element(
  "fieldset",
  { className: "row" },
  button("flip", "Flip left and right", mirror),
  button("turn-left", "Turn 90° left", turn(-90)),
  button("turn-right", "Turn 90° right", turn(90)),
  element("label", {}, "Flip ", side),
  element("label", {}, "Clockwise ", angle, "°"),
  element("label", {}, excluded, " Exclude"),
);

function correctionOf(index) {
  const { section } = series.sections[index];
  const edit = editsOf(state.space.id).findLast((one) => one.kind === "mounted" && one.stain === series.stain && one.section === section);
  return { flip: edit?.flip ?? null, rotate: withinHalfATurn(edit?.rotate ?? 0), exclude: edit?.exclude ?? false };
}

function correct(changes) {
  const which = { kind: "mounted", stain: series.stain, section: series.sections[slot].section };
  const { flip, rotate, exclude } = { ...correctionOf(slot), ...changes };
  addEdits(state.space.id, [{ ...which, flip, rotate, exclude }], which);
}

async function drawSection(canvas, index) {
  const own = series.sections[index];
  const stack = await openStack(series.stack);
  const values = own && (await stack.chunk(0, 0, index));
  const { context, width, height } = freshContext(canvas);
  canvas.ariaLabel = own ? `Section ${own.section}` : "No section";
  if (own !== series.sections[index] || !own) return;
  const [rows, columns] = [1, 2].map((axis) => stack.axes.find((ruler) => ruler.index === axis));
  const mixer = new Mixer(values.length);
  mixer.add([values], { base: true, colour: "#ffffff", opacity: 1, low: 0, high: 1 }, stack.about.window);
  const { flip, rotate, exclude } = correctionOf(index);
  const [wide, high] = [columns, rows].map(({ count, size }) => count * size);
  const [cos, sin] = [Math.cos, Math.sin].map((part) => Math.abs(part((rotate * Math.PI) / 180)));
  const scale = Math.min(width / (wide * cos + high * sin), height / (wide * sin + high * cos));
  context.save();
  context.translate(width / 2, height / 2);
  context.rotate((rotate * Math.PI) / 180);
  context.scale(flip ? -scale : scale, scale);
  context.globalAlpha = exclude ? 0.3 : 1;
  context.drawImage(pictureOf(mixer.finish(), columns.count, rows.count).canvas, -wide / 2, -high / 2, wide, high);
  context.restore();
  const direction = (ruler, sign) => stack.axes.map((other) => (other === ruler ? sign * Math.sign(ruler.step) : 0));
  drawDirections(context, [0, 0, width, height], direction(columns, 1), direction(rows, -1));
  write(context, `Section ${own.section}${exclude ? ", excluded" : ""}`, 12, 16, { font: "600 13px" });
  if (own.flags.length) write(context, `Last run: ${own.flags.join(", ")}`, 12, 36, { colour: "#ffb020" });
}

const draw = serial(() => Promise.all(canvases.map((canvas, i) => drawSection(canvas, slot + i - 1))));

function show() {
  if (!dialog.open || !series) return;
  const { flip, rotate, exclude } = correctionOf(slot);
  fillMenu(stains, all.map(({ stain }) => stainName(stain)), all.indexOf(series));
  fillMenu(side, FLIPS.map(([, words]) => words), FLIPS.findIndex(([value]) => value === flip));
  Object.assign(slider, { max: series.sections.length - 1, value: slot });
  [angle.value, excluded.checked, controls.disabled] = [rotate, exclude, !mayWrite()];
  draw();
}

function go(next, index) {
  [series, slot] = [next, clamp(index, 0, next.sections.length - 1)];
  show();
}

/** The mounted section that the run put nearest to the plane in view. */
async function sectionInView(stain) {
  const layer = layerOf(stain === "retrograde" ? "fluorescence" : stain, null);
  const plane = layer && (await openStack(layer.stack)).across.indexOf(view.position);
  const placed = currentRecord().mounted.filter((one) => one.stain === stain && one.slot !== null);
  return placed.sort((a, b) => Math.abs(a.slot - plane) - Math.abs(b.slot - plane))[0]?.section;
}

async function open(stain, section) {
  all = (await reviewOf(state.space)).mounted;
  const next = all.find((one) => one.stain === stain) ?? all[0];
  if (!next) return complain("The mounted sections of this brain have not been read yet. Run bmcr-app first.");
  const wanted = section ?? (await sectionInView(next.stain));
  takeTool(null);
  if (openWorkbench() !== dialog) openWorkbench()?.close();
  if (!dialog.open) dialog.show();
  go(next, next.sections.findIndex((one) => one.section === wanted));
}

/** Opens at a section, or else at the one nearest to the plane in view. */
export const showMounted = (stain, section) => void track(open(stain, section));

export function startMounted() {
  const stepper = row(stains, button("mounted-previous", "‹", () => go(series, slot - 1), { ariaLabel: "Previous section" }), slider);
  stepper.append(button("mounted-next", "›", () => go(series, slot + 1), { ariaLabel: "Next section" }));
  dialog = workbench("mounted", "Mounted sections", element("p", {}, HINT), controls, element("div", { className: "panes" }, ...canvases), stepper);
  onChange.push(show);
  new ResizeObserver(show).observe(canvases[1]);
  for (const [key, count] of [[",", -1], [".", 1]]) bindKey(key, () => (dialog.open ? go(series, slot + count) : false));
}
