// Starts the tools that lie over the section view. Those that correct a brain are loaded only if the server can save.
import "./token.js";
import { $, element } from "../dom.js";
import { state, update, watch } from "../state.js";
import { track } from "../work.js";
import { bindKey, startKeys } from "./keys.js";
import { startReadout } from "./readout.js";
import { ruler } from "./ruler.js";
import { cancelGesture, onToolChange, startSurface, takeTool, toolInHand } from "./surface.js";

function toggleRuler() {
  if (state.view !== "sections") update({ view: "sections" });
  takeTool(toolInHand() === ruler ? null : ruler);
}

export function startTools(catalogue) {
  startSurface();
  startReadout();
  startKeys();
  const button = element("button", { id: "ruler", title: `${ruler.hint} (M)`, ariaPressed: "false", onclick: toggleRuler }, "Ruler");
  $("#sections .stepper").append(button);
  onToolChange.push(() => (button.ariaPressed = String(toolInHand() === ruler)));
  $("#help dl").append(element("dt", {}, element("kbd", {}, "M")), element("dd", {}, `Ruler. ${ruler.hint}`));
  bindKey("m", toggleRuler);
  bindKey("escape", () => cancelGesture() || (toolInHand() ? takeTool(null) : false));
  watch("view", () => state.view === "sections" || takeTool(null));
  if (catalogue.editable) track(import("../edit/start.js").then(({ startEditing }) => startEditing(catalogue)));
}
