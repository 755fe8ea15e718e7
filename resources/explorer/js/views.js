// The parts of the page that each of the three views has when it is the large one.
import { $ } from "./dom.js";
import { state } from "./state.js";

const PANELS = { sections: "#sections", flatmap: "#flatmap", "3d": "#volumes" };
const TAKES_KEYS = { sections: "#sections", flatmap: "#flatmap .marks", "3d": "#planes" };

/** Width and height in CSS pixels. */
export function sizeOf(view) {
  const { clientWidth: width, clientHeight: height } = $(`${PANELS[view]} .marks`);
  return { width, height };
}

/** Hands the keys back to the picture, after a search or a menu. */
export const focusView = () => $(TAKES_KEYS[state.view]).focus({ preventScroll: true });
