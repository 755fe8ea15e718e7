// The edits of each brain as the server has them, and the saving of changes, one at a time and in their order.
import { offeredToken } from "../tools/token.js";
import { complain, inform, track } from "../work.js";
import { dequeue, enqueue, keep, openOutbox, outbox, wasTakenOver } from "./outbox.js";

const RETRY_MS = 3000;
const MOST_CONFLICTS = 5;
const ROUNDING = 0.001; // of a pixel or a millimetre, in the files
const NO_ANSWER = "The server does not answer. Start it again on the same port, and open the link that it prints.";
const OLD_TOKEN = "The server was started again. Open the link that it printed, in this browser.";

/** What the server says of each of the brains' own spaces, by the space's id. */
export const records = new Map();
/** `failure` says why saving has stopped, and `conflict` is an entry that waits for the user. */
export const status = { failure: null, conflict: null };
/** The subjects whose edits a run has applied since the page was loaded. Their pictures are out of date. */
export const rerun = new Set();
export const onChange = [];

const stale = new Set();
const views = new Map();
let study, otherTabs, retry;
let saving = false;

const token = () => localStorage.getItem(`bmcr-token/${study}`);
export const mayWrite = () => Boolean(token());

function announce() {
  views.clear();
  for (const callback of onChange) callback();
}

async function ask(route, body) {
  const headers = { "Content-Type": "application/json", Authorization: `Bearer ${token()}` };
  try {
    const response = await fetch(`edit/${route}`, body ? { method: "POST", headers, body: JSON.stringify(body) } : { cache: "no-store" });
    if (response.headers.get("Content-Type")?.includes("json")) return await response.json();
    return { code: "failed", error: response.status === 500 ? "The server failed: see its terminal." : "The server was started without --edit." };
  } catch {
    throw new Error(NO_ANSWER);
  }
}

function noteChanges(before, after) {
  const ids = ({ edits }) => String(edits.map(({ id }) => id).sort()); // the server lists them file by file
  const wasPending = new Set(before.edits.filter(({ pending }) => pending).map(({ id }) => id));
  const fewer = after.pending.count < before.pending.count && ids(before) === ids(after);
  if (fewer || after.edits.some(({ id, pending }) => !pending && wasPending.has(id))) rerun.add(after.subject);
  if (ids(before) !== ids(after)) inform("The edits were changed in another tab or by hand. This page shows them as they are now.");
}

async function load(space) {
  const answer = await ask(`state?${new URLSearchParams({ space })}`);
  if (answer.code === "unknown") {
    records.set(space, { kinds: [], edits: [], problems: [answer.error], pending: { count: 0 } });
    return;
  }
  if (answer.code) throw new Error(answer.error);
  if (answer.study !== study) throw new Error("The server at this address now shows another study. Start it on this one again.");
  const ownDoing = outbox.some((entry) => entry.space === space && entry.attempted);
  if (records.has(space) && !ownDoing) noteChanges(records.get(space), answer);
  records.set(space, answer);
}

/** Whether something that was saved says all that was sent. */
function holds(saved, sent) {
  if (typeof sent === "number") return Math.abs(saved - sent) <= ROUNDING;
  if (sent === null || typeof sent !== "object") return (saved ?? null) === sent;
  return Object.entries(sent).every(([key, part]) => holds(saved?.[key], part));
}

/** A server that saved a change, stopped before it answered and was started again would save it twice. */
function foundSaved({ attempted, add, replaces }, { edits }) {
  const latest = add.map((edit) => edits.filter((saved) => saved.kind === edit.kind).slice(-add.length).find((saved) => holds(saved, edit)));
  return attempted && add.length && latest.every((saved) => saved && !replaces?.known.includes(saved.id)) ? latest : null;
}

const rivalsOf = (space, pattern) => records.get(space).edits.filter((edit) => holds(edit, pattern));
const wouldOverwrite = ({ space, replaces }) => replaces && rivalsOf(space, replaces.pattern).some(({ id }) => !replaces.known.includes(id));

/** What takes back an entry that the server has answered. If the server has forgotten it, `plain` says whether `add` and `remove` will do. */
function oppositeOf({ answer, plain, replaces }) {
  return { undo: answer.undo, add: answer.gone, remove: answer.added.map(({ id }) => id), plain: plain && !(replaces && answer.gone.length) };
}

function settle(entry, answer) {
  const record = records.get(entry.space);
  const leaving = new Set([...answer.removed, ...answer.added.map(({ id }) => id)]);
  const gone = record.edits.filter(({ id }) => answer.removed.includes(id)).map(({ id, pending, before, ...edit }) => edit);
  const edits = record.edits.filter(({ id }) => !leaving.has(id));
  for (const edit of answer.added.toReversed()) {
    const next = edits.findIndex(({ id }) => id === (edit.before ?? answer.added[answer.added.indexOf(edit) + 1]?.id));
    edits.splice(next < 0 ? edits.length : next, 0, edit);
  }
  Object.assign(record, { edits, revision: answer.revision, pending: answer.pending });
  dequeue(entry);
  entry.answer = { ...answer, gone };
  for (const later of outbox.filter(({ reverses, replaces }) => replaces || reverses === entry.key)) {
    later.replaces?.known.push(...leaving);
    if (later.reverses) Object.assign(later, oppositeOf(entry), { reverses: null });
    keep(later);
  }
  const strokes = [...answer.added, ...gone].filter(({ kind }) => kind === "tracer");
  const outdates = ({ kind, section }) => kind === "view" && strokes.some((stroke) => stroke.section === section);
  if (edits.some(outdates)) stale.add(entry.space);
  otherTabs.postMessage(entry.space);
}

/** Gives an entry up, with any that was to take it back. */
export function discard(entry) {
  for (const one of outbox.filter((other) => other === entry || other.reverses === entry.key)) {
    dequeue(one);
    one.void = true;
  }
  if (status.conflict === entry) status.conflict = null;
}

function refuse(entry, { code, error }) {
  if (code === "unknown" && entry.undo && entry.plain) {
    delete entry.undo;
    return keep(entry);
  }
  complain(entry.undo ? `That can no longer be undone. ${error}` : `That edit was refused. ${error}`);
  discard(entry);
  stale.add(entry.space);
}

async function send(entry) {
  const { space, key, add, remove, undo, attempted } = entry;
  const record = records.get(space);
  if (wasTakenOver(entry)) return discard(entry), stale.add(space);
  if (!record.revision) throw new Error(`The server does not show ${space}. Start it again with that brain.`);
  const added = !undo && foundSaved(entry, record);
  if (added) return settle(entry, { added, removed: [], revision: record.revision, pending: record.pending });
  if (wouldOverwrite(entry)) return (status.conflict = entry);
  keep(Object.assign(entry, { attempted: true }));
  const answer = await ask(undo ? "undo" : "change", { space, key, revision: record.revision, ...(undo ? { undo } : { add, remove }) });
  if (!answer.code) return settle(entry, answer);
  keep(Object.assign(entry, { attempted }));
  const hopeless = ["invalid", "too-large"].includes(answer.code) || (answer.code === "unknown" && (undo || !add.length));
  if (hopeless) return refuse(entry, answer);
  if (answer.code !== "changed") throw new Error(answer.code === "token" ? OLD_TOKEN : answer.error);
  stale.add(space);
  entry.conflicts = (entry.conflicts ?? 0) + 1;
  if (entry.conflicts % MOST_CONFLICTS === 0) throw new Error(answer.error);
}

async function takeTurn() {
  const [space = outbox[0].space] = stale;
  if (!stale.delete(space) && records.has(space)) return send(outbox[0]);
  await load(space).catch((error) => (stale.add(space), Promise.reject(error)));
}

async function work() {
  clearTimeout(retry);
  saving = true;
  try {
    while (stale.size || (outbox.length && !status.conflict)) {
      const waiting = outbox.length;
      await takeTurn();
      if (outbox.length < waiting || !outbox.length) status.failure = null;
      announce();
    }
    status.failure = null;
  } catch (error) {
    status.failure = error.message;
    if (outbox.length) retry = setTimeout(save, RETRY_MS);
  }
  saving = false;
  announce();
}

export function save() {
  announce();
  if (!saving) track(work());
}

export function refresh(space) {
  stale.add(space);
  save();
}

/** The edits of a space as they will be once all is saved. One that waits has its `entry`, and no `id`. */
export function editsOf(space) {
  const stands = (entry) => entry.space === space && !entry.reverses && !outbox.some(({ reverses }) => reverses === entry.key);
  const apply = (edits, entry) => [
    ...edits.filter(({ id }) => !entry.remove.includes(id)),
    ...entry.add.map((edit) => ({ ...edit, pending: true, entry })),
  ];
  if (!views.has(space)) views.set(space, outbox.filter(stands).reduce(apply, [...(records.get(space)?.edits ?? [])]));
  return views.get(space);
}

/** `replaces` is a pattern of the edits that this change overrules. It is held back if one of them comes from elsewhere. */
export function submit(space, { add = [], remove = [], replaces }) {
  const guard = replaces && { pattern: replaces, known: rivalsOf(space, replaces).map(({ id }) => id) };
  const entry = enqueue({ space, add, remove, replaces: guard, plain: !remove.length });
  save();
  return entry;
}

/** Takes an entry back, and returns what to reverse in order to have it again. */
export function reverse(entry) {
  let result;
  if (entry.withdrawn) result = enqueue(entry.withdrawn);
  else if (entry.answer) result = enqueue({ space: entry.space, ...oppositeOf(entry) });
  else if (entry.attempted) result = enqueue({ space: entry.space, add: [], remove: [], reverses: entry.key });
  else {
    dequeue(entry);
    if (status.conflict === entry) status.conflict = null;
    result = { withdrawn: entry };
  }
  save();
  return result;
}

export function resolveConflict(keepMine) {
  const entry = status.conflict;
  if (keepMine) entry.replaces.known = rivalsOf(entry.space, entry.replaces.pattern).map(({ id }) => id);
  else discard(entry);
  status.conflict = null;
  save();
}

/** The token is kept for the study, so that other tabs of this browser have it too, and the newest at that. */
export function startJournal(id) {
  study = id;
  if (offeredToken) localStorage.setItem(`bmcr-token/${study}`, offeredToken);
  openOutbox(study);
  otherTabs = new BroadcastChannel(`bmcr-edits/${study}`);
  otherTabs.onmessage = ({ data: space }) => records.has(space) && refresh(space);
  if (outbox.length) inform("Edits that were not saved last time are being saved.");
  save();
}
