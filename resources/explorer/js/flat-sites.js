// The injections' marks on the flatmap. Marks that would overlap are moved apart, so that each can be seen and clicked.
import { SIDES } from "./anatomy.js";
import { element, tellAtPointer } from "./dom.js";
import { json } from "./files.js";
import { goToInjection } from "./layers.js";
import { write } from "./marks.js";

const FONT = "600 11px";
const [NAME_HEIGHT, TITLE_HEIGHT] = [12, 30];
const CURSOR_ARM = 13; // a click puts the cursor on the mark, where it must not cover the name

/** Each site is {injection, hemi, at}. Anterograde ones come first, and so keep their places. */
export async function sitesOf(space) {
  const places = space.flat.sites ? await json(`data/${space.flat.sites}/sites.json`) : [];
  const found = space.injections.map((injection, i) => ({ injection, ...places[i] })).filter(({ at }) => at);
  return found.sort((a, b) => a.injection.retrograde - b.injection.retrograde);
}

export function siteButton({ injection, hemi }) {
  const kind = injection.retrograde ? "Retrograde" : "Anterograde";
  return element("button", {
    ariaLabel: `${injection.name}, injected on the ${SIDES[hemi]}`,
    onclick: () => goToInjection(injection),
    onpointermove: (event) => tellAtPointer(event, [injection.name, `${kind} injection. Click to go to it.`]),
    onpointerleave: () => tellAtPointer(),
  });
}

/** The point itself, and then points on ever wider rings around it. */
function* around([x, y], gap) {
  yield [x, y];
  for (let ring = 1; ; ring++) {
    for (let i = 0; i < 6 * ring; i++) {
      const angle = (i * Math.PI) / (3 * ring);
      yield [x + ring * gap * Math.cos(angle), y - ring * gap * Math.sin(angle)];
    }
  }
}

/** Gives each site the pixel of its `centre`, and the nearest free one as the middle `x`, `y` of a mark of that `size`. */
export function spreadMarks(sites, toScreen, size) {
  const marks = [];
  for (const site of sites) {
    const centre = toScreen(site);
    for (const [x, y] of around(centre, size)) {
      if (marks.some((other) => (other.x - x) ** 2 + (other.y - y) ** 2 < 0.99 * size ** 2)) continue;
      marks.push({ ...site, centre, x, y, size });
      break;
    }
  }
  return marks;
}

export const isMoved = ({ centre, x, y }) => centre[0] !== x || centre[1] !== y;

/** A mark is filled with the colour of its layer, if that is among the shown `layers`. */
export function drawMarks(context, marks, layers) {
  context.beginPath();
  for (const { centre, x, y } of marks.filter(isMoved)) {
    context.moveTo(...centre);
    context.lineTo(x, y);
  }
  Object.assign(context, { strokeStyle: "#fff9", lineWidth: 1 }).stroke();
  for (const { injection, x, y, size } of marks) {
    const radius = size / 3;
    context.beginPath();
    if (injection.retrograde) context.rect(x - 0.8 * radius, y - 0.8 * radius, 1.6 * radius, 1.6 * radius);
    else context.arc(x, y, radius, 0, 2 * Math.PI);
    Object.assign(context, { strokeStyle: "#000", lineWidth: 0.8 * radius }).stroke();
    Object.assign(context, { fillStyle: layers.find(({ id }) => id === injection.layer)?.colour ?? "#151a21" }).fill();
    Object.assign(context, { strokeStyle: "#fff", lineWidth: 0.3 * radius }).stroke();
  }
}

/**
 * Names the `wanted` marks in turn, where there is room beside them, and adds the names' places to `taken` as {x, y, half}.
 * A name never covers another, and covers other marks only if there is no other way and `mayCover` allows it.
 */
export function nameMarks(context, marks, wanted, taken, { width, mayCover = () => false }) {
  context.font = `${FONT} system-ui, sans-serif`;
  for (const mark of wanted) {
    const half = context.measureText(mark.injection.name).width / 2 + 1;
    const covers = ({ x, y }, other, across, down) => Math.abs(other.x - x) < across + half && Math.abs(other.y - y) < down + NAME_HEIGHT / 2;
    const [beside, above] = [half + CURSOR_ARM, CURSOR_ARM + NAME_HEIGHT / 2];
    const places = [[beside, 0], [-beside, 0], [0, -above], [0, above]]
      .map(([dx, dy]) => ({ x: mark.x + dx, y: mark.y + dy, half }))
      .filter(({ x, y }) => x > half && x < width - half && y > TITLE_HEIGHT)
      .filter((place) => !taken.some((name) => covers(place, name, name.half, NAME_HEIGHT / 2)));
    const clear = places.find((place) => !marks.some((other) => covers(place, other, other.size / 2, other.size / 2)));
    const place = clear ?? (mayCover(mark) && places[0]);
    if (!place) continue;
    taken.push(place);
    write(context, mark.injection.name, place.x, place.y, { align: "center", font: FONT, colour: "#fff" });
  }
}
