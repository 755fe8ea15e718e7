// Saying that edits are not saved, for as long as that is so, and warning before the page is left with them.
import { $, element } from "../dom.js";
import { onRestart } from "../tools/token.js";
import { button, row } from "./controls.js";
import { discard, onChange, refresh, resolveConflict, save, status } from "./journal.js";
import { outbox } from "./outbox.js";
import { counted, describeEdit } from "./wording.js";

const words = element("span");
const retry = button("retry", "Try again", save);
const giveUp = button("discard", "Discard…", discardFirst);
const mine = button("keep-mine", "Save mine over it", () => resolveConflict(true));
const theirs = button("keep-theirs", "Drop mine", () => resolveConflict(false));
const alarm = element("div", { id: "unsaved", role: "alert", hidden: true }, words, row(retry, giveUp, mine, theirs));
let restarting = false;

const allKept = () => outbox.every(({ kept }) => kept);

/** One change that cannot be saved holds up those after it. */
function discardFirst() {
  const [entry] = outbox;
  const what = entry.add.length ? `“${describeEdit(entry.add.at(-1))}”` : "a removal";
  if (confirm(`Discard the first change that is not saved, ${what} in ${entry.space}?`)) discard(entry);
  refresh(entry.space); // the server may have saved it without answering
}

function describe() {
  if (status.conflict) return `Not saved yet: “${describeEdit(status.conflict.add.at(-1))}”. Another tab or an editor has changed the same thing.`;
  const safety = allKept() ? "This browser keeps your work and tries again." : "Do not close this tab: the browser has no room to keep your work.";
  return `${counted(outbox.length, "change")} not saved. ${status.failure} ${safety}`;
}

function show() {
  alarm.hidden = !outbox.length || !(status.failure || status.conflict);
  if (alarm.hidden) return;
  if (words.textContent !== describe()) words.textContent = describe();
  retry.hidden = giveUp.hidden = Boolean(status.conflict);
  mine.hidden = theirs.hidden = !status.conflict;
}

export function startAlarm() {
  $("#notices").prepend(alarm);
  onChange.push(show);
  onRestart.push(() => (restarting = true));
  addEventListener("beforeunload", (event) => {
    if (outbox.length && !(restarting && allKept())) event.preventDefault();
  });
}
