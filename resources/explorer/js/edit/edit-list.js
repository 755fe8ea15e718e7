// A brain's edits, which of them the results do not hold yet, and the command that applies those.
import { element } from "../dom.js";
import { state, update } from "../state.js";
import { takeTool } from "../tools/surface.js";
import { inform } from "../work.js";
import { showChannel } from "./channels.js";
import { choose } from "./choice.js";
import { button, openWorkbench } from "./controls.js";
import { removeEdit } from "./history.js";
import { editsOf, mayWrite, rerun, status } from "./journal.js";
import { TOOLS } from "./kit.js";
import { showLandmarks } from "./landmarks.js";
import { showMounted } from "./mounted.js";
import { partsOf } from "./overlay.js";
import { goTo } from "./places.js";
import { currentRecord, currentSheet } from "./sheet.js";
import { counted, describeEdit } from "./wording.js";

const PAGE = 50;
const NEAREST_MM = 0.3;
const arrivals = new Map();
let most = PAGE;
let listed = null;

const summary = element("p", { id: "pending", ariaLive: "polite" });
const command = element("code", { id: "command", tabIndex: 0 });
const copy = button("copy-command", "Copy", copyCommand, { ariaLabel: "Copy the command" });
const commandBox = element("div", { className: "command" }, command, copy);
const reload = button("reload", "A run has applied edits. Show its results", () => location.reload());
const list = element("ol", { id: "edits", ariaLabel: "Edits, the latest first" });
export const editList = element("div", { id: "edit-list" }, summary, commandBox, reload, list);

async function copyCommand() {
  getSelection().selectAllChildren(command);
  const copied = await navigator.clipboard?.writeText(command.textContent).then(() => true, () => false);
  inform(copied ? "The command is copied. Run it in a terminal." : "Press Ctrl+C to copy the command.");
}

function pixelsOf({ geometry, column, row, width, height }) {
  return geometry ? partsOf(geometry).flat(2) : [[column, row], [column + width, row + height]];
}

function visit(edit) {
  if (edit.kind === "mounted") return showMounted(edit.stain, edit.section);
  if (edit.kind === "landmark") return showLandmarks(edit);
  openWorkbench()?.close();
  goToEdit(edit);
  const tool = Object.values(TOOLS).flat().find(({ kind }) => kind === (edit.kind === "view" ? "tracer" : edit.kind));
  if (!tool?.layers) return;
  takeTool(null); // it may not suit that channel
  choose({ stain: edit.stain, of: edit.of ?? "injection" });
  showChannel(tool.layers());
}

function goToEdit(edit) {
  const sheet = currentSheet();
  if (edit.point) return goTo(edit.point, NEAREST_MM);
  if (!sheet?.slots.has(edit.section)) return;
  if (edit.kind === "section") return update({ cursor: state.cursor.with(sheet.axis, sheet.positionOf(edit.section)), field: null });
  const pixels = pixelsOf(edit);
  const [low, high] = [Math.min, Math.max].map((end) => [0, 1].map((i) => pixels.reduce((best, pixel) => end(best, pixel[i]), pixels[0][i])));
  const side = Math.max(high[0] - low[0], high[1] - low[1]) + (edit.geometry ? (edit.width ?? 0) : 0);
  goTo(sheet.toWorld([(low[0] + high[0]) / 2, (low[1] + high[1]) / 2], edit.section), Math.max(NEAREST_MM, 1.6 * side * sheet.pixelMm));
}

function stageOf({ entry, pending, kind, outdated }) {
  if (entry) return status.failure || status.conflict ? "not saved" : "saving";
  if (outdated) return "outdated";
  return pending ? "pending" : ["view", "verdict"].includes(kind) ? "saved" : "applied";
}

function rowOf(edit, landmarks) {
  const space = state.space.id;
  const words = `${edit.kind === "landmark" ? `${landmarks.indexOf(edit) + 1}. ` : ""}${describeEdit(edit)}`;
  const name = element("button", { className: "name", title: words, onclick: () => visit(edit) }, words);
  const remove = element("button", { ariaLabel: `Remove: ${words}`, title: "Remove this edit", onclick: () => removeEdit(space, edit) }, "×");
  remove.disabled = edit.kind === "file" || !mayWrite();
  return element("li", { className: stageOf(edit).replace(" ", "-") }, name, element("small", {}, stageOf(edit)), remove);
}

function describePending({ count, removed }, edits) {
  if (count) return `${counted(count, "change")} pending${removed ? `, with ${counted(removed, "removal")}` : ""}. To apply, run:`;
  if (edits.some(({ kind }) => kind === "verdict")) return "Nothing is pending. For the verdict to count, run:";
  return edits.length ? "Nothing is pending." : "This brain has no edits.";
}

/** The server lists edits file by file, which would shuffle those that were just made. */
function inOrderOfArrival(edits) {
  for (const { id } of edits) if (id && !arrivals.has(id)) arrivals.set(id, arrivals.size);
  const rank = ({ id }) => arrivals.get(id) ?? arrivals.size;
  return edits.toSorted((a, b) => rank(a) - rank(b));
}

export function showEditList() {
  const [record, edits] = [currentRecord(), inOrderOfArrival(editsOf(state.space.id))];
  editList.hidden = !record?.revision && !edits.length;
  if (!record) return;
  const { pending } = record;
  const content = JSON.stringify([state.space.id, pending, rerun.has(record.subject), edits.length, edits.slice(-most).map((edit) => [edit.id ?? edit.entry.key, stageOf(edit), edit.error_mm])]);
  if (content === listed) return; // or a click on a row could fall between two lists
  listed = content;
  summary.textContent = describePending(pending, edits);
  summary.className = pending.count ? "waits" : "";
  command.textContent = pending.count ? pending.command : edits.some(({ kind }) => kind === "verdict") ? pending.groupCommand : "";
  [commandBox.hidden, reload.hidden] = [!command.textContent, !rerun.has(record.subject)];
  const landmarks = editsOf(state.space.id).filter(({ kind }) => kind === "landmark");
  list.replaceChildren(...edits.slice(-most).reverse().map((edit) => rowOf(edit, landmarks)));
  const showMore = () => ((most += 10 * PAGE), showEditList());
  if (edits.length > most) list.append(element("li", {}, button("more-edits", `${counted(edits.length - most, "earlier edit")}…`, showMore)));
}
