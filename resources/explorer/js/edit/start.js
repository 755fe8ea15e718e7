// The panel of corrections, which takes the place of the left column while a brain is corrected.
import { $, element } from "../dom.js";
import { shownLayers } from "../layers.js";
import { changeSpace } from "../spaces.js";
import { state, update, watch } from "../state.js";
import { bindKey } from "../tools/keys.js";
import { ruler } from "../tools/ruler.js";
import { cancelGesture, onPlaneChange, onToolChange, painters, redraw, takeTool, toolInHand } from "../tools/surface.js";
import { setRejected } from "../verdicts.js";
import { focusView } from "../views.js";
import { inform } from "../work.js";
import { startAlarm } from "./alarm.js";
import { choice, choose, onChoice } from "./choice.js";
import { button, openWorkbench, row } from "./controls.js";
import { editList, showEditList } from "./edit-list.js";
import { historyOf, redo, undo } from "./history.js";
import { mayWrite, onChange, refresh, startJournal, status } from "./journal.js";
import { showLandmarks, startLandmarks } from "./landmarks.js";
import { showMounted, startMounted } from "./mounted.js";
import { outbox } from "./outbox.js";
import { drawEdits } from "./overlay.js";
import { isReviewing, reviewCard, startReview, toggleReview } from "./review.js";
import { currentRecord, currentSection, currentSheet } from "./sheet.js";
import { showToolbox, startToolbox, takes, toolbox } from "./toolbox.js";

const OPEN = "bmcr-correcting";
const WATCH_RUN_MS = 20_000;
const READ_ONLY = "To make edits, open the link that bmcr explore --edit printed. Without it they are only shown.";
const ELSEWHERE = "A brain is corrected as it was imaged, not in a template. Choose one:";

const isCorrectable = (space) => Boolean(space?.review);
const unlessDrawing = (action) => () => cancelGesture() || action();

const toggle = button("correct", "Correct", () => setOpen(!choice.open), { title: "Review and correct a brain" });
const title = element("h2", { id: "correcting" });
const number = element("input", { id: "section-number", type: "number", ariaLabel: "The section's number", placeholder: "none", onchange: goToNumber });
const saved = element("span", { id: "saved" });
const undoButton = button("undo", "Undo", unlessDrawing(undo));
const redoButton = button("redo", "Redo", redo);
const heading = row(title, number, saved, undoButton, redoButton);
const note = element("p", { className: "why", id: "correct-note" });
const brains = element("div", { id: "correctable" });
const tasks = {
  verdict: button("start-review", "Review", toggleReview, { key: "G", title: "Step through what needs a look, then accept or reject the brain." }),
  landmark: button("open-landmarks", "Landmarks", () => showLandmarks(), { key: "T", title: "Guide the registration with pairs of points." }),
  mounted: button("open-mounted", "Mounting", () => showMounted(), { key: "F", title: "Flip, turn or exclude a mounted section." }),
};
const taskRow = Object.assign(row(...Object.values(tasks)), { id: "tasks" });
const panel = element("aside", { id: "corrections", ariaLabel: "Corrections" }, heading, note, brains, taskRow, reviewCard, toolbox, editList);

/** The number is that of the report and of the files, which the plane's need not be. */
function goToNumber() {
  const sheet = currentSheet();
  if (sheet.slots.has(number.valueAsNumber)) update({ cursor: state.cursor.with(sheet.axis, sheet.positionOf(number.valueAsNumber)) });
  else inform(`This brain has no section ${number.value}.`);
  focusView();
  showPanel();
}

function setOpen(open) {
  if (open && state.view !== "sections") update({ view: "sections" });
  if (!open) (openWorkbench()?.close(), toolInHand() === ruler || takeTool(null));
  sessionStorage.setItem(OPEN, open ? "yes" : "");
  choose({ open });
}

/** Those that have a layer on show come first. */
function listBrains(spaces) {
  const shown = new Set(shownLayers().map(({ brain }) => brain));
  const sorted = spaces.filter(isCorrectable).sort((a, b) => shown.has(b.brains[0].name) - shown.has(a.brains[0].name));
  brains.replaceChildren(...sorted.map((space) => element("button", { onclick: () => changeSpace(spaces, space) }, space.name)));
}

function showHeading(own) {
  title.textContent = !own ? "Correct a brain" : currentSheet() ? "Section" : state.space.brains[0].name;
  number.hidden = !currentSheet();
  if (document.activeElement !== number) number.value = currentSection() ?? "";
  const stuck = outbox.length && (status.failure || status.conflict);
  Object.assign(saved, { textContent: stuck ? "Not saved" : outbox.length ? "Saving…" : "All saved", className: stuck ? "stuck" : "" });
  const { done, undone } = historyOf();
  Object.assign(undoButton, { disabled: !done.length, title: `${done.at(-1)?.label ?? "Undo"} (Ctrl+Z)` });
  Object.assign(redoButton, { disabled: !undone.length, title: `${undone.at(-1)?.label ?? "Redo"} (Ctrl+Y)` });
  for (const part of [saved, undoButton, redoButton]) part.hidden = !own || !mayWrite();
}

function showPanel() {
  toggle.ariaPressed = String(choice.open);
  panel.hidden = !choice.open;
  document.body.classList.toggle("correcting", choice.open);
  if (!state.space) return;
  redraw();
  if (!choice.open) return;
  const [own, record] = [isCorrectable(state.space), currentRecord()];
  showHeading(own);
  const notes = own ? [!mayWrite() && READ_ONLY, !outbox.length && status.failure, ...(record?.problems ?? [])] : [ELSEWHERE];
  note.textContent = notes.filter(Boolean).join(" ");
  [note.hidden, brains.hidden, taskRow.hidden] = [!note.textContent, own, !own];
  for (const [kind, task] of Object.entries(tasks)) task.hidden = !takes(kind);
  tasks.landmark.hidden ||= !record.templates.length;
  tasks.verdict.ariaPressed = String(isReviewing());
  showToolbox();
  showEditList();
}

/** A brain's channels are known only once its record has come. */
function chooseShownChannel() {
  const names = currentSheet() ? [...currentRecord().tracers, ...currentRecord().sites, ...currentRecord().cellChannels] : [];
  if (!names.length || names.includes(choice.stain)) return;
  choice.stain = names.find((name) => state.layers.some(({ id }) => id.endsWith(`-${name}`))) ?? names[0];
}

function markVerdict() {
  const record = state.space && currentRecord();
  if (!record?.revision || record.problems.length) return; // its verdicts may be what could not be read
  setRejected(record.subject, record.edits.findLast(({ kind }) => kind === "verdict")?.verdict === "reject");
}

export function startEditing(catalogue) {
  $("header .search").after(toggle);
  $("main").append(panel);
  painters.push(drawEdits);
  onChange.push(chooseShownChannel, markVerdict);
  for (const callbacks of [onChange, onChoice, onToolChange]) callbacks.push(showPanel);
  onPlaneChange.push(() => choose({ through: null }));
  for (const part of [startAlarm, startToolbox, startLandmarks, startMounted, startReview]) part(catalogue);

  const keys = { "ctrl+z": undoButton, "ctrl+shift+z": redoButton, "ctrl+y": redoButton, g: tasks.verdict, t: tasks.landmark, f: tasks.mounted };
  for (const [name, own] of Object.entries(keys)) bindKey(name, () => (choice.open && isCorrectable(state.space) && !own.hidden ? own.onclick() : false));
  bindKey("escape", () => (openWorkbench() ? openWorkbench().close() : false));

  const look = () => isCorrectable(state.space) && refresh(state.space.id);
  let space = null;
  const follow = () => {
    if (!state.space) return;
    if (space !== state.space) {
      space = state.space;
      openWorkbench()?.close();
      takeTool(null);
      look();
    }
    if (!isCorrectable(space)) listBrains(catalogue.spaces);
    if (state.view !== "sections" && choice.open) setOpen(false);
  };
  startJournal(catalogue.study);
  watch("space layers view", follow);
  addEventListener("focus", look); // a run or an editor may have changed the files meanwhile
  setInterval(() => state.space && currentRecord()?.pending.count && !outbox.length && !document.hidden && look(), WATCH_RUN_MS);
  follow();
  choose({ open: Boolean(sessionStorage.getItem(OPEN)) && state.view === "sections" });
}
