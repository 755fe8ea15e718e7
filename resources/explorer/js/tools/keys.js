// The tools' keys. They are seen before the page's own, and not while something is typed or a dialog is open.
import { $ } from "../dom.js";

const TYPED_INTO = "textarea, input:is([type=search], [type=number], [type=text])";
const actions = [];

/** `name` is in lower case, such as "b", "escape" or "ctrl+shift+z". An action that returns false passes the key on. */
export const bindKey = (name, action) => actions.unshift({ name, action });

function nameOf({ key, ctrlKey, metaKey, shiftKey, altKey }) {
  const command = (ctrlKey || metaKey) && !altKey; // both together are AltGr, by which some keyboards type [ and ]
  return `${command ? (shiftKey ? "ctrl+shift+" : "ctrl+") : ""}${key.toLowerCase()}`;
}

function onKey(event) {
  if (!event.key || event.target.matches(TYPED_INTO) || $("dialog:modal")) return;
  if (event.altKey && /^[a-z]$/i.test(event.key)) return;
  if (event.key === "Enter" && event.target.matches("button, a, summary, select")) return;
  if (!actions.some(({ name, action }) => name === nameOf(event) && action() !== false)) return;
  event.preventDefault();
  event.stopPropagation();
}

export const startKeys = () => addEventListener("keydown", onKey, { capture: true });
