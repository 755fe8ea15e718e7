// The guided review: a tour of the flagged sections, the sites, the registration and some crops, which ends in a verdict.
// The tools stay in reach at every stop.
import { element } from "../dom.js";
import { describePoint, middleOf, rulers } from "../geometry.js";
import { goToInjection } from "../layers.js";
import { currentAtlas, state, update, watch } from "../state.js";
import { bindKey } from "../tools/keys.js";
import { takeTool } from "../tools/surface.js";
import { inform, track } from "../work.js";
import { presentChannel, siteImage } from "./channels.js";
import { choice, choose } from "./choice.js";
import { button, openWorkbench, row } from "./controls.js";
import { addEdits } from "./history.js";
import { editsOf } from "./journal.js";
import { showMounted } from "./mounted.js";
import { goTo, reviewOf } from "./places.js";
import { currentRecord, currentSheet } from "./sheet.js";
import { counted, stainName } from "./wording.js";

const FLAGS = {
  dead: "a channel has no signal",
  gap: "tiles are missing",
  dead_injection: "the injection channel has no signal",
  excluded: "it is excluded",
  dim: "it is dim",
  blurred: "it is blurred",
  unlike_neighbours: "its tracer is unlike its neighbours'",
};
const CROPS = { Dense: "Dense tracer", Middling: "Middling tracer", Sparse: "Sparse tracer", Empty: "No tracer found" };
const SITE_VIEW_IN_DIAMETERS = 3;
const REGISTRATION_PLANES = [0.3, 0.5, 0.7];
let tour = null; // {space, stops, index, seen}

const progress = element("progress", { ariaLabel: "Progress of the review" });
const [stage, title, text] = [element("small"), element("h3", { id: "stop" }), element("p", { id: "question" })];
const note = element("textarea", { id: "verdict-note", rows: 3, placeholder: "A note for whoever uses these results", ariaLabel: "Note" });
const verdicts = ["Accept", "Reject"].map((word) => button(word.toLowerCase(), word, () => decide(word.toLowerCase())));
const verdict = element("div", {}, note, row(...verdicts));
const back = button("review-back", "Back", () => goToStop(tour.index - 1), { key: "P" });
const next = button("review-next", "Next", () => goToStop(tour.index + 1), { key: "N" });
const skip = button("review-skip", "Skip this part", () => goToStop(tour.stops.findIndex(({ part }, i) => i > tour.index && part !== tour.stops[tour.index].part)));
export const reviewCard = element("section", { id: "review", ariaLabel: "Guided review", hidden: true });
reviewCard.append(row(stage, progress), element("div", { ariaLive: "polite" }, title, text), verdict, row(back, skip, next));

const named = (words, stain) => (stain ? `${words}, ${stain}` : words);
const inPlane = (position) => middleOf(rulers(state.space.overview)).with(state.space.axis, position);

function lookAt(point, width, kinds, stain = choice.stain) {
  choose({ stain, hidden: false });
  goTo(point, width);
  presentChannel(kinds);
}

function flaggedStops({ flagged, mounted }) {
  const sheet = currentSheet();
  const imaged = flagged.filter(({ section }) => sheet?.slots.has(section)).map(({ section, stain, flags }) => ({
    title: named(`Section ${section}`, stain),
    text: `It was flagged: ${flags.map((flag) => FLAGS[flag] ?? flag).join(", ")}. Compare it with its neighbours, and exclude what cannot be trusted.`,
    show: () => lookAt(inPlane(sheet.positionOf(section)), null, ["tracer", "mask"], stain),
  }));
  const stained = mounted.flatMap(({ stain, sections }) =>
    sections.filter(({ flags }) => flags.length).map(({ section, flags }) => ({
      title: `${stainName(stain)} section ${section}`,
      text: `It was flagged: ${flags.join(", ")}. Flip, turn or exclude it if it was mounted wrongly.`,
      show: () => showMounted(stain, section),
    })),
  );
  const stops = [...imaged, ...stained];
  return stops.length || !(sheet || mounted.length) ? stops : [{ title: "No section was flagged", text: "Step through a few all the same, with the comma and full stop keys.", show: () => update({ field: null }) }];
}

function siteStops({ sites }) {
  const stops = sites.map(({ stain, point, volume, cells }) => ({
    title: named("Injection site", stain),
    text: `${Number(volume.toPrecision(2))} mm³${cells ? ` with ${counted(cells, "cell")}` : ""}. Does the blue cover the labelled cell bodies, in the area that you injected?`,
    show() {
      choose({ stain });
      lookAt(point, Math.max(1, SITE_VIEW_IN_DIAMETERS * Math.cbrt((6 * volume) / Math.PI)), [siteImage(), "site", "infected"]);
    },
  }));
  const lacking = (currentRecord().tracers ?? []).filter((stain) => !sites.some((site) => site.stain === stain));
  const retrograde = state.space.injections.filter((one) => one.retrograde && one.centre && !sites.length);
  return [
    ...stops,
    ...lacking.map((stain) => ({
      title: named("No injection site was found", stain),
      text: "If this brain was injected, find the place and draw the site.",
      show: () => (choose({ stain }), lookAt(state.cursor, null, [siteImage()])),
    })),
    ...retrograde.map(({ name, centre, layer }) => ({
      title: `Injection of ${name}`,
      text: `It lies at ${describePoint(centre)} mm. Is that the area that you injected?`,
      show: () => (goTo(centre), goToInjection({ layer })),
    })),
  ];
}

function registrationStops() {
  const { axis, overview, template } = state.space;
  const { low, high } = rulers(overview)[axis];
  if (!currentAtlas()) return [{ title: "No atlas to compare with", text: state.space.noAtlas, show: () => update({ field: null }) }];
  return REGISTRATION_PLANES.map((share, i) => ({
    title: `Registration to ${template}, ${i + 1} of ${REGISTRATION_PLANES.length}`,
    text: `Do the atlas's outlines follow the edges of the tissue?${currentRecord().kinds.includes("landmark") ? " Where they do not, add landmarks." : ""}`,
    show: () => (update({ outlines: true }), lookAt(inPlane(low + share * (high - low)), null, [])),
  }));
}

function cropStops({ crops }) {
  const unless = currentRecord().tracers.length > 1 ? " unless it is the other tracer's" : "";
  return crops.map(({ stain, name, point, width }) => ({
    title: named(CROPS[name], stain),
    text: `Axons should be white or pink. A green one is missing from the mask${unless}, and magenta on anything else is false.`,
    show: () => lookAt(point, width, ["tracer", "mask"], stain),
  }));
}

function describeReview() {
  const unseen = tour.stops.length - tour.seen.size;
  const { count } = currentRecord().pending;
  return [
    `If you reject sub-${currentRecord().subject}, the group level leaves it out.`,
    unseen && `You skipped ${counted(unseen, "stop")}.`,
    count && "Apply the pending edits first: a run that changes the results marks the verdict as outdated.",
  ].filter(Boolean).join(" ");
}

function goToStop(index) {
  const stop = tour.stops[index];
  if (!stop) return;
  const last = index === tour.stops.length - 1;
  tour.index = index;
  tour.seen.add(index);
  takeTool(null);
  openWorkbench()?.close();
  [stage.textContent, title.textContent, text.textContent] = [`${stop.part} · ${index + 1} of ${tour.stops.length}`, stop.title, stop.text ?? describeReview()];
  Object.assign(progress, { max: tour.stops.length, value: index + 1 });
  [back.disabled, next.disabled, skip.disabled, verdict.hidden] = [!index, last, last, !last];
  reviewCard.classList.toggle("last", last);
  stop.show?.();
}

function setTour(value) {
  tour = value;
  reviewCard.hidden = !tour;
  choose({});
}

function decide(word) {
  if (word === "reject" && !note.value.trim()) return note.focus(), inform("Say in the note why the brain is rejected.");
  addEdits(tour.space.id, [{ kind: "verdict", verdict: word, note: note.value.trim() }], { kind: "verdict" });
  setTour(null);
}

async function begin() {
  const { space } = state;
  const review = await reviewOf(space);
  if (space !== state.space) return;
  const parts = { Sections: flaggedStops(review), Site: siteStops(review), Registration: registrationStops(), Crops: cropStops(review) };
  const stops = Object.entries({ ...parts, Verdict: [{ title: "Accept or reject" }] }).flatMap(([part, own]) => own.map((stop) => ({ ...stop, part })));
  Object.assign(note, { value: editsOf(space.id).findLast(({ kind }) => kind === "verdict")?.note ?? "", maxLength: currentRecord().limits.noteCharacters });
  setTour({ space, stops, index: 0, seen: new Set() });
  goToStop(0);
}

export const isReviewing = () => Boolean(tour);
export const toggleReview = () => void (tour ? setTour(null) : track(begin()));

export function startReview() {
  note.onkeydown = (event) => event.stopPropagation(); // or a full stop would step to the next section
  watch("space", () => tour && tour.space !== state.space && setTour(null));
  for (const [key, own] of [["n", next], ["p", back]]) bindKey(key, () => (tour && choice.open ? own.click() : false));
}
