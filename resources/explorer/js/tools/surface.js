// A sheet of glass over the section view. Painters draw on it, and the tool in hand gets the pointer's gestures.
// Places are the plane's [u, v] in mm, taken at the moment of each event, so zooming in the middle of a stroke is harmless.
import { $, element, freshContext } from "../dom.js";
import { onDrawn } from "../sections.js";
import { state, update } from "../state.js";

const section = $("#sections");
const glass = element("canvas", { id: "glass" });

/** What the section view shows: `lens`, `position`, `space`, `cells`, whether it is `ready`, and the `pointer`'s pixel. */
export const view = { lens: null, position: null, space: null, cells: [], ready: false, pointer: null };
/** Each is called with a context in CSS pixels. */
export const painters = [];
export const onPlaneChange = [];
export const onPointerMove = [];
export const onToolChange = [];

/** A tool may have `mayBegin()`, `press(at)`, `drag(at)`, `release(at)`, `finish()`, `cancel()` and `paint(context)`. */
let tool = null;
let gesture = null; // {id, grabbed}, where `grabbed` is the place by which the picture is being dragged
let spaceBar = false;

export const toolInHand = () => tool;
export const viewSize = () => [glass.clientWidth, glass.clientHeight];

export function takeTool(next) {
  tool?.finish?.();
  [tool, gesture] = [next, null];
  section.dataset.tool = tool?.name ?? "";
  for (const callback of onToolChange) callback();
  redraw();
}

/** Drops what is half drawn. False if there was nothing. */
export function cancelGesture() {
  gesture = null;
  const cancelled = Boolean(tool?.cancel?.());
  redraw();
  return cancelled;
}

export function redraw() {
  if (!glass.clientWidth) return;
  const { context } = freshContext(glass);
  if (view.space !== state.space) return;
  for (const paint of [...painters, (context) => tool?.paint?.(context)]) {
    context.save();
    paint(context);
    context.restore();
  }
}

/** A canvas is laid out in whole pixels and then stretched to its box, which may have fractions. */
export function pixelOf(canvas, { clientX, clientY }) {
  const { left, top, width, height } = canvas.getBoundingClientRect();
  return [((clientX - left) * canvas.clientWidth) / width, ((clientY - top) * canvas.clientHeight) / height];
}

const placeOf = (event) => view.lens.toPlane(pixelOf(glass, event));

function onDown(event) {
  if (!tool || gesture || spaceBar || view.space !== state.space || !event.target.closest("#tiles")) return;
  event.stopPropagation();
  event.preventDefault();
  section.focus({ preventScroll: true, focusVisible: false });
  section.setPointerCapture(event.pointerId);
  if (event.button !== 0) gesture = { id: event.pointerId, grabbed: placeOf(event) };
  else if (view.ready && (tool.mayBegin?.() ?? true)) {
    gesture = { id: event.pointerId };
    tool.press?.(placeOf(event));
  }
  redraw();
}

function dragPicture(event) {
  const [width, height] = viewSize();
  const [middle, under] = [view.lens.toPlane([width / 2, height / 2]), placeOf(event)];
  update({ field: [...middle.map((mm, i) => mm + gesture.grabbed[i] - under[i]), width / view.lens.scale] });
}

function onMove(event) {
  view.pointer = gesture || event.target.closest("#tiles") ? pixelOf(glass, event) : null;
  if (gesture?.id === event.pointerId) {
    const merged = event.getCoalescedEvents?.() ?? [];
    if (gesture.grabbed) dragPicture(event);
    else for (const one of merged.length ? merged : [event]) tool.drag?.(placeOf(one));
  }
  for (const callback of onPointerMove) callback();
  if (tool) redraw();
}

function onUp(event) {
  if (gesture?.id !== event.pointerId) return;
  const { grabbed } = gesture;
  gesture = null;
  if (event.type === "pointercancel") tool.finish?.(); // it has no place
  else if (!grabbed) tool.release?.(placeOf(event));
  redraw();
}

function onLeave() {
  view.pointer = null;
  for (const callback of onPointerMove) callback();
  redraw();
}

/** While the space bar is held over the section, dragging pans as it does without a tool. */
function onSpaceBar(event) {
  if (event.key !== " " || event.target.matches("textarea, [type=search]")) return;
  const held = event.type === "keydown" && Boolean(tool && view.pointer);
  if (held || spaceBar) event.preventDefault();
  section.classList.toggle("panning", (spaceBar = held));
}

function follow({ lens, position, cells = [], ready = true }) {
  const moved = position !== view.position || state.space !== view.space;
  if (moved) {
    tool?.finish?.(); // on the section where it began
    gesture = null;
  }
  Object.assign(view, { lens, position, cells, ready, space: state.space });
  section.classList.toggle("waiting", !ready);
  if (moved) for (const callback of onPlaneChange) callback();
  for (const callback of onPointerMove) callback();
  redraw();
}

export function startSurface() {
  $("#sections .marks").after(glass);
  section.dataset.tool = "";
  onDrawn.push(follow);
  const handlers = { pointerdown: onDown, pointermove: onMove, pointerup: onUp, pointercancel: onUp };
  for (const [name, handler] of Object.entries(handlers)) section.addEventListener(name, handler, { capture: true });
  section.addEventListener("pointerleave", onLeave);
  section.addEventListener("contextmenu", (event) => tool && event.preventDefault());
  for (const name of ["keydown", "keyup"]) addEventListener(name, onSpaceBar);
  addEventListener("blur", () => section.classList.toggle("panning", (spaceBar = false)));
}
