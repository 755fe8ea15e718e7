// Changes that the server has not confirmed yet. Each is also kept by the browser, so it outlives the tab and the server.
// An entry is {key, made, space, add, remove}, and `attempted` once it may have reached the server.

export const outbox = [];
let prefix = null;
let made = 0;

/** Another study may later be served at the same address, and must not be given these. */
export function openOutbox(study) {
  prefix = `bmcr-unsaved/${study}/`;
  const kept = Object.keys(localStorage).filter((name) => name.startsWith(prefix));
  outbox.push(...kept.map((name) => JSON.parse(localStorage.getItem(name))).sort((a, b) => a.made - b.made));
}

export function keep(entry) {
  try {
    localStorage.setItem(prefix + entry.key, JSON.stringify({ ...entry, kept: true }));
    entry.kept = true;
  } catch {
    localStorage.removeItem(prefix + entry.key); // the browser's store is full, and an older form of the entry would mislead
    entry.kept = false;
  }
}

export function enqueue(entry) {
  made = Math.max(made + 1, Date.now());
  Object.assign(entry, { key: crypto.randomUUID(), made });
  outbox.push(entry);
  keep(entry);
  return entry;
}

export function dequeue(entry) {
  if (outbox.includes(entry)) outbox.splice(outbox.indexOf(entry), 1);
  localStorage.removeItem(prefix + entry.key);
}

/** A tab that is opened takes over what is waiting, and may have saved it. */
export const wasTakenOver = (entry) => entry.kept && localStorage.getItem(prefix + entry.key) === null;
