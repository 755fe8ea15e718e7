// Which injections reach the cursor.
import { $, element } from "./dom.js";
import { describePoint, toPlane } from "./geometry.js";
import { goToInjection, settingsOf } from "./layers.js";
import { openStack } from "./stacks.js";
import { state, update, watch } from "./state.js";
import { markedName } from "./verdicts.js";
import { reportUnread, track } from "./work.js";

const WIDTH_MM = 0.3;
const SAMPLES = 12;
const LEAST_SEEN = 0.05;
const [NO_MAP, UNREAD] = ["no map", "unread"];
const WITHOUT_A_ROW = [["Could not be read", UNREAD], ["No signal", 0], ["Not examined here", null], ["No map to measure", NO_MAP]];
const panel = $("#reach");
let asked = null;

async function around(id, axis, point) {
  const [u, v] = toPlane(axis, point).map((mm) => mm - WIDTH_MM / 2);
  const frame = { axis, position: point[axis], u, v, pixel: WIDTH_MM / SAMPLES, width: SAMPLES, height: SAMPLES };
  return (await openStack(id)).sample(0, frame);
}

/**
 * The mean in a small square of the section, over what was looked at; null if that is next to nothing.
 * A map of tracer holds means over the imaged part of each voxel, but one of cells counts them against the whole voxel.
 */
async function measure({ signal, seen, leftOf, retrograde }, axis, point) {
  if (point[0] >= (leftOf ?? Infinity)) return null;
  const values = await around(signal, axis, point);
  const weights = seen ? await around(seen, axis, point) : values.map(() => 1);
  const total = weights.reduce((sum, weight) => sum + weight);
  if (total < LEAST_SEEN * weights.length) return null;
  return values.reduce((sum, value, i) => sum + value * (retrograde ? Math.sign(weights[i]) : weights[i]), 0) / total;
}

function row({ injection, value }, most) {
  const amount = Number((injection.retrograde ? value : 100 * value).toPrecision(2)).toLocaleString("en", { maximumSignificantDigits: 2 });
  const words = [markedName(injection), injection.retrograde ? `${amount} cells/mm³` : `${amount}%`];
  const button = element("button", { value: injection.layer, onclick: () => goToInjection(injection, panel) }, ...words.map((text) => element("span", {}, text)));
  button.style.setProperty("--share", `${(100 * value) / most}%`);
  return button;
}

function markShown() {
  for (const button of document.querySelectorAll("#reach button")) button.ariaPressed = String(Boolean(settingsOf(button.value)));
}

/** The list stays while its rows lead to the injections, and its heading leads back. */
function list(point, results, count) {
  const onclick = (event) => (event.preventDefault(), update({ cursor: point }, panel));
  const place = element("a", { href: "", title: "Go back to this point", onclick }, describePoint(point));
  const parts = [element("p", {}, `Within ${WIDTH_MM / 2} mm of `, place)];
  if (results.length < count) parts.push(element("p", {}, `Reading injection ${results.length + 1} of ${count}…`));
  for (const retrograde of [false, true]) {
    const found = results.filter(({ injection, value }) => value > 0 && injection.retrograde === retrograde);
    found.sort((a, b) => b.value - a.value);
    parts.push(...found.map((result) => row(result, found[0].value)));
  }
  for (const [label, value] of WITHOUT_A_ROW) {
    const names = results.filter((result) => result.value === value).map(({ injection }) => markedName(injection));
    if (names.length) parts.push(element("p", {}, `${label}: ${names.join(", ")}`));
  }
  panel.replaceChildren(...parts);
  markShown();
}

async function ask() {
  const { space, cursor } = state;
  const [question, results] = [(asked = {}), []];
  for (const injection of space.injections) {
    list(cursor, results, space.injections.length);
    const unread = (cause) => (reportUnread({ brain: "The map of", name: injection.name }, cause), UNREAD);
    results.push({ injection, value: injection.signal ? await measure(injection, space.axis, cursor).catch(unread) : NO_MAP });
    if (asked !== question) return;
  }
  list(cursor, results, results.length);
}

export function startReach() {
  watch("space cursor", (_, source) => {
    if (source === panel) return;
    asked = null;
    panel.replaceChildren();
    $("#ask").disabled = !state.space.injections.length;
    $("#ask").title = $("#ask").disabled ? "There are no injections in this space." : "";
  });
  watch("layers", markShown);
  $("#ask").onclick = () => track(ask());
}
