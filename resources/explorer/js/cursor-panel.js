// The cursor's coordinates and region.
import { regionAt } from "./anatomy.js";
import { $ } from "./dom.js";
import { currentAtlas, state, update, watch } from "./state.js";
import { complain, serial } from "./work.js";

const inputs = ["#x", "#y", "#z"].map($);

const nameRegion = serial(async () => {
  const region = await regionAt(state.cursor).catch((error) => (complain(error), "The atlas could not be read"));
  $("#region").textContent = region || (currentAtlas() ? "No region" : "");
});

function showCoordinates() {
  inputs.forEach((input, axis) => (input.value = Number(state.cursor[axis].toFixed(3)).toFixed(3)));
}

export function startCursorPanel() {
  watch("cursor", showCoordinates);
  watch("space cursor atlas", () => nameRegion());
  inputs.forEach((input, axis) => {
    input.onchange = () => (Math.abs(input.valueAsNumber) < 1e6 ? update({ cursor: state.cursor.with(axis, input.valueAsNumber) }) : showCoordinates());
  });
}
