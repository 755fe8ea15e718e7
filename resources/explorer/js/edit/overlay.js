// The edits of the section in view, drawn over it. Those that the results hold already are fainter.
import { blankCanvas } from "../dom.js";
import { rulers, toPlane } from "../geometry.js";
import { write } from "../marks.js";
import { state } from "../state.js";
import { drawRing, strokeClearly, trace } from "../tools/pen.js";
import { view, viewSize } from "../tools/surface.js";
import { choice, COLOURS } from "./choice.js";
import { editsOf } from "./journal.js";
import { clearsSection, currentSection, currentSheet } from "./sheet.js";

const THINNEST = 1.5; // pixels of the screen, so that a stroke shows from afar
const paths = new WeakMap();
const scratch = blankCanvas(1, 1);

/** Each is a list of pixel places. A MultiPolygon's polygons are apart, since only a polygon's own rings cancel. */
export function partsOf({ type, coordinates }) {
  const depths = { Point: [[[coordinates]]], LineString: [[coordinates]], MultiLineString: [coordinates], Polygon: [coordinates] };
  return type === "MultiPoint" ? [coordinates.map((point) => [point])] : (depths[type] ?? coordinates);
}

function pathsOf(geometry) {
  const pathOf = (lines) => {
    const path = new Path2D();
    for (const line of lines) trace(path, [line[0], ...line], geometry.type.endsWith("Polygon"));
    return path;
  };
  if (!paths.has(geometry)) paths.set(geometry, partsOf(geometry).map(pathOf));
  return paths.get(geometry);
}

/** What is taken away is hatched, so that colour alone need not tell it. */
function hatching(context, colour, matrix = new DOMMatrix()) {
  const tile = blankCanvas(8, 8);
  Object.assign(tile, { fillStyle: `${colour}55` }).fillRect(0, 0, 8, 8);
  for (const shift of [-8, 0, 8]) trace(tile, [[shift - 1, 9], [shift + 9, -1]]);
  Object.assign(tile, { strokeStyle: colour, lineWidth: 2 }).stroke();
  const pattern = context.createPattern(tile.canvas, "repeat");
  pattern.setTransform(matrix.inverse());
  return pattern;
}

/** A later shape covers an earlier one, as it does in the run. `styles` are by action, and null leaves a hole. */
function drawShapes(context, edits, matrix, styles) {
  if (!edits.length) return;
  const { width, height } = context.canvas;
  if (scratch.canvas.width !== width || scratch.canvas.height !== height) Object.assign(scratch.canvas, { width, height });
  scratch.reset();
  scratch.setTransform(context.getTransform().multiply(matrix));
  const thinnest = THINNEST / Math.hypot(matrix.a, matrix.b);
  for (const { geometry, width: brush, action, pending } of edits) {
    const cover = (globalCompositeOperation, style, globalAlpha) => {
      Object.assign(scratch, { globalCompositeOperation, globalAlpha, fillStyle: style, strokeStyle: style });
      Object.assign(scratch, { lineWidth: Math.max(brush ?? 0, thinnest), lineCap: "round", lineJoin: "round" });
      for (const path of pathsOf(geometry)) geometry.type.endsWith("Polygon") ? scratch.fill(path, "evenodd") : scratch.stroke(path);
    };
    cover("destination-out", "#000", 1);
    if (styles[action]) cover("source-over", styles[action], pending ? 0.55 : 0.25);
  }
  context.drawImage(scratch.canvas, 0, 0, width / context.getTransform().a, height / context.getTransform().d);
}

function drawCell(context, { action, point, pending }) {
  const [x, y] = view.lens.toScreen(toPlane(state.space.axis, point));
  context.globalAlpha = pending ? 1 : 0.55;
  if (action === "add") return drawRing(context, [x, y], 7, COLOURS.add);
  context.beginPath();
  for (const side of [6, -6]) trace(context, [[x - 6, y - side], [x + 6, y + side]]);
  strokeClearly(context, "#ffffff");
}

export function drawLandmark(context, [x, y], name) {
  context.beginPath();
  trace(context, [[x - 7, y], [x, y - 7], [x + 7, y], [x, y + 7]], true);
  strokeClearly(context, COLOURS.landmark);
  write(context, name, x + 10, y - 9, { colour: COLOURS.landmark, font: "600 13px" });
}

function drawCheckedView(context, { column, row, width, height, outdated }, sheet) {
  const corners = [[0, 0], [width, 0], [width, height], [0, height]].map(([x, y]) => view.lens.toScreen(sheet.toPlane([column + x, row + y])));
  const colour = outdated ? COLOURS.site : "#ffffff";
  context.beginPath();
  trace(context, corners, true);
  strokeClearly(context, colour, [6, 4]);
  const [left, right, bottom] = [Math.min(corners[0][0], corners[2][0]), Math.max(corners[0][0], corners[2][0]), Math.max(corners[0][1], corners[2][1])];
  write(context, outdated ? "Changed since it was checked" : "✓ Checked", (left + right) / 2, bottom - 32, { colour, align: "center" });
}

function drawSection(context, edits, sheet) {
  const section = currentSection();
  const here = (kind) => edits.filter((edit) => edit.kind === kind && edit.section <= section && section <= (edit.last_section ?? edit.section));
  const matrix = sheet.toScreen(view.lens);
  const [erased, excluded] = [COLOURS.erase, COLOURS.exclude].map((colour) => hatching(scratch, colour, matrix));
  const sites = here("site").map((edit) => (clearsSection(edit) ? { ...edit, action: "clear" } : edit));
  drawShapes(context, sites, matrix, { add: `${COLOURS.site}a0`, erase: hatching(scratch, COLOURS.site, matrix) });
  drawShapes(context, here("tracer"), matrix, { add: COLOURS.add, erase: erased });
  drawShapes(context, here("exclude"), matrix, { add: excluded });
  for (const checked of here("view")) drawCheckedView(context, checked, sheet);
  if (!here("section").length) return;
  const [width, height] = viewSize();
  Object.assign(context, { fillStyle: hatching(context, COLOURS.exclude), globalAlpha: 0.2 }).fillRect(0, 0, width, height);
  context.globalAlpha = 1;
  write(context, `Section ${section} is excluded`, width / 2, 44, { align: "center", font: "600 16px" });
}

/** Whether a point lies in the plane that is shown. */
export function isInPlane(point) {
  const { axis, overview } = state.space;
  const across = currentSheet()?.across ?? rulers(overview)[axis];
  return Math.abs(point[axis] - view.position) <= across.size / 2;
}

export function drawEdits(context) {
  if (choice.hidden) return;
  const ofOtherChannel = ({ kind, stain }) => choice.open && ["tracer", "site", "cell", "view"].includes(kind) && (stain ?? null) !== choice.stain;
  const edits = editsOf(state.space.id).filter((edit) => !ofOtherChannel(edit));
  if (currentSheet()) drawSection(context, edits, currentSheet());
  edits.filter(({ kind }) => kind === "landmark").forEach(({ point }, i) => {
    if (isInPlane(point)) drawLandmark(context, view.lens.toScreen(toPlane(state.space.axis, point)), String(i + 1));
  });
  for (const cell of edits.filter(({ kind, point }) => kind === "cell" && isInPlane(point))) drawCell(context, cell);
}
