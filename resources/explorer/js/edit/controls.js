// Small parts of the panels.
import { $, element } from "../dom.js";

/** `key` is shown on it. */
export function button(id, label, onclick, { key, ...more } = {}) {
  return element("button", { id, onclick, ...more }, label, ...(key ? [element("kbd", {}, key)] : []));
}

export const row = (...children) => element("div", { className: "row" }, ...children);

/** Leaves a menu alone if its entries are the same, so that an open one stays open. */
export function fillMenu(menu, labels, index) {
  if (String([...menu.options].map(({ text }) => text)) !== String(labels)) menu.replaceChildren(...labels.map((label) => new Option(label)));
  menu.selectedIndex = index;
}

/** A dialog that covers the views and the layers, and leaves the panel of corrections and the notices in reach. */
export function workbench(id, title, ...children) {
  const dialog = element("dialog", { id, className: "workbench", ariaLabel: title });
  dialog.append(element("h2", {}, title, button(`${id}-done`, "Done", () => dialog.close(), { key: "Esc" })), ...children);
  $("main").append(dialog);
  return dialog;
}

export const openWorkbench = () => $(".workbench[open]");
