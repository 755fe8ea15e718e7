// Work in progress, and telling the reader what went wrong.
import { $, element } from "./dom.js";

const MOST_NOTICES = 4;
let running = 0;

function count(change) {
  running += change;
  document.body.ariaBusy = String(running > 0);
}

/** Keeps the page marked as busy until the promise settles. A failure becomes a notice. */
export async function track(promise) {
  count(1);
  try {
    return await promise;
  } catch (error) {
    complain(error);
  } finally {
    count(-1);
  }
}

/**
 * A job that never overlaps itself. However often it is asked for meanwhile, it runs once more, with the last words.
 * Each call, and `done`, promises the end of the last run.
 */
export function serial(job) {
  let next = null;
  let active = null;
  const run = async () => {
    while (next) {
      await track(
        new Promise(requestAnimationFrame).then(() => {
          const latest = next;
          next = null;
          return job(...latest);
        }),
      );
    }
    active = null;
  };
  const ask = (...words) => {
    next = words;
    return (active ??= run());
  };
  return Object.assign(ask, { done: async () => active });
}

/** Takes the place of the last such notice, and goes by itself. */
export function inform(text) {
  $("#notices .passing")?.remove();
  const notice = element("p", { className: "passing" }, text);
  $("#notices").append(notice);
  setTimeout(() => notice.remove(), 4000);
}

/** Stays until it is dismissed, since a layer that failed looks like one that is empty. A `topic` has one notice. */
export function complain(error, topic = error.topic) {
  const text = error.message ?? String(error);
  const shown = [...document.querySelectorAll("#notices .problem")];
  const earlier = shown.find((notice) => notice.topic === (topic ?? text));
  if (earlier) return void (earlier.lastChild.data = text);
  if (shown.length >= MOST_NOTICES) shown[0].remove();
  const close = element("button", { ariaLabel: "Dismiss", onclick: () => close.parentNode.remove() }, "×");
  $("#notices").append(element("p", { className: "problem", topic: topic ?? text }, close, text));
}

/** Reports that a layer could not be read, and returns that as an error. */
export function reportUnread({ brain, name }, cause) {
  const topic = `${brain} ${name} could not be read.`;
  const error = Object.assign(new Error(`${topic} ${cause.message}`), { topic });
  complain(error);
  return error;
}
