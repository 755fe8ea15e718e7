// Making edits so that they can be undone. Each of the brains' own spaces has a history of its own.
import { state } from "../state.js";
import { inform } from "../work.js";
import { describeEdit } from "./wording.js";
import { reverse, submit } from "./journal.js";

const histories = new Map();

/** The steps that can be undone and redone, the latest last. Those that the server refused are not among them. */
export function historyOf(space = state.space.id) {
  const { done = [], undone = [] } = histories.get(space) ?? {};
  histories.set(space, { done: done.filter(({ entry }) => !entry.void), undone: undone.filter(({ entry }) => !entry.void) });
  return histories.get(space);
}

function remember(space, label, make) {
  const history = historyOf(space);
  const step = { label, entry: {} };
  history.done.push(step);
  history.undone.length = 0;
  step.entry = make();
}

export function addEdits(space, add, replaces) {
  remember(space, describeEdit(add.at(-1)), () => submit(space, { add, replaces }));
}

export function removeEdit(space, edit) {
  if (edit.entry) { // it is not saved yet, so its whole step goes
    const { done, undone } = historyOf(space);
    for (const step of [...done, ...undone]) if (step.entry === edit.entry) step.entry = { void: true };
  }
  remember(space, `Removal of “${describeEdit(edit)}”`, () => (edit.entry ? reverse(edit.entry) : submit(space, { remove: [edit.id] })));
}

function move(from, to, word) {
  const step = from.pop();
  if (!step) return;
  to.push(step);
  step.entry = reverse(step.entry);
  inform(`${word}: ${step.label}.`); // it may lie in another section
}

export function undo() {
  const { done, undone } = historyOf();
  move(done, undone, "Undone");
}

export function redo() {
  const { done, undone } = historyOf();
  move(undone, done, "Redone");
}
