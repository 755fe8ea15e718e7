// The tools that correct a two-photon section, and what each saves.
// A tool's `channels` are those that it can correct in a record, and its `layers` the kinds that it needs to be seen.
import { toPlane } from "../geometry.js";
import { settingsOf } from "../layers.js";
import { state } from "../state.js";
import { distance } from "../tools/pen.js";
import { CELL_PIXELS, cellAt } from "../tools/readout.js";
import { view, viewSize } from "../tools/surface.js";
import { inform } from "../work.js";
import { layerOf, showChannel, siteImage } from "./channels.js";
import { choice, choose, COLOURS } from "./choice.js";
import { addEdits, removeEdit } from "./history.js";
import { editsOf, rerun } from "./journal.js";
import { isInPlane } from "./overlay.js";
import { ShapeTool } from "./shapes.js";
import { currentRecord, currentSection, currentSheet } from "./sheet.js";

const SAME_CELL_MM = 0.002;
const LEAST_VIEW_PIXELS = 64;

const channelsOf = (names, more) => (names ?? []).map((stain) => ({ stain, ...more }));
const tracers = (record) => channelsOf(record.tracers);
const sites = (record) => channelsOf(record.sites);

function shapeTool(kind, action, properties) {
  const deep = kind !== "tracer";
  return new ShapeTool({
    name: `${action}-${kind}`,
    kind,
    deep,
    shaped: true,
    brushWidth: () => (choice.outline ? null : choice.width),
    circumstances: () => ({ stain: choice.stain, through: deep ? choice.through : null }),
    deliver: (shape, draft) => addEdits(draft.space, [{ ...placed(kind, draft), action, ...shape }]),
    ...properties,
  });
}

function placed(kind, { stain, section, through }) {
  const [first, last] = [Math.min(section, through ?? section), Math.max(section, through ?? section)];
  return { kind, ...(kind === "exclude" ? {} : { stain }), section: first, ...(last > first ? { last_section: last } : {}) };
}

function redrawSite(shape, draft) {
  const all = { type: "Polygon", coordinates: [draft.sheet.outline] };
  const common = placed("site", draft);
  addEdits(draft.space, [{ ...common, action: "erase", geometry: all }, { ...common, action: "add", ...shape }], { kind: "site", stain: draft.stain });
}

const cellKind = () => (choice.of === "labelled" ? "labelled" : "infected");
const cellEdit = (action, point) => ({ kind: "cell", of: choice.of, stain: choice.stain, action, point: point.map((mm) => Number(mm.toFixed(5))) });

function addCell(at) {
  const [sheet, section] = [currentSheet(), currentSection()];
  if (section === undefined || !sheet.meets([sheet.toPixel(at)])) return inform("That lies outside the imaged sections.");
  const edit = cellEdit("add", sheet.toWorld(sheet.toPixel(at), section));
  const isTwin = ({ action, point }) => action === "add" && distance(point, edit.point) < SAME_CELL_MM;
  if (cellEdits().some(isTwin)) inform("You have added that cell already."); // a double click
  else addEdits(state.space.id, [edit]);
}

const cellEdits = () => editsOf(state.space.id).filter(({ kind, of, stain }) => kind === "cell" && of === choice.of && (stain ?? null) === choice.stain);

/** A cell that has an edit loses that edit instead: the run deletes the nearest cell, so a second deletion would take a neighbour. */
function deleteCell(at) {
  const away = ({ point }) => distance(at, toPlane(state.space.axis, point));
  const found = cellAt(at, ({ layer }) => layer.id === layerOf(cellKind())?.id);
  const edits = cellEdits();
  const marks = edits.filter((edit) => isInPlane(edit.point) && away(edit) * view.lens.scale < CELL_PIXELS);
  const [nearest] = [...marks, ...(found ? [found] : [])].sort((a, b) => away(a) - away(b));
  if (!nearest) return inform("Click on a cell's mark to delete it.");
  const own = nearest.kind ? nearest : edits.find(({ point }) => distance(point, nearest.point) < SAME_CELL_MM);
  if (own) removeEdit(state.space.id, own);
  else addEdits(state.space.id, [cellEdit("delete", nearest.point)]);
}

/** A link or the list of layers may have put another channel on show since the tool was taken. */
function mayBegin() {
  if (this.layers().some((kind) => settingsOf(layerOf(kind)?.id))) return true;
  showChannel(this.layers());
  inform("Nothing was changed, because the channel that you correct was not shown. It is now.");
  return false;
}

/** A channel of cells has a site too. Unless another channel shows that site, its cells would be taken for the labelled ones. */
const showsInfectedCells = (stain) => ["injection", "tracer", "infected"].some((kind) => layerOf(kind, stain));

const cellTool = {
  mayBegin,
  kind: "cell",
  channels: (record) => [...channelsOf(record.sites?.filter(showsInfectedCells), { of: "injection" }), ...channelsOf(record.cellChannels, { of: "labelled" })],
  layers: () => [choice.of === "labelled" ? "cells" : siteImage(), cellKind()],
};
const tracerTool = { mayBegin, channels: tracers, layers: () => ["tracer", "mask"] };
const siteTool = { mayBegin, channels: sites, layers: () => [siteImage(), "site"], colour: COLOURS.site };

export const TOOLS = {
  Tracer: [
    shapeTool("tracer", "add", { ...tracerTool, label: "Add", key: "B", colour: COLOURS.add, hint: "Mark axons that the mask misses." }),
    shapeTool("tracer", "erase", { ...tracerTool, label: "Erase", key: "E", colour: COLOURS.erase, hint: "Take out of the mask what is not tracer." }),
  ],
  Cells: [
    { ...cellTool, name: "add-cell", label: "Add", key: "C", hint: "Click the middle of a cell that has no mark.", press: addCell },
    { ...cellTool, name: "delete-cell", label: "Delete", key: "D", hint: "Click a cell's mark. Click its cross to bring it back.", press: deleteCell },
  ],
  Site: [
    shapeTool("site", "add", {
      ...siteTool,
      name: "redraw-site",
      label: "Redraw",
      key: "S",
      hint: "The outline replaces all of the injection site in this section.",
      shaped: false,
      brushWidth: () => null,
      deliver: redrawSite,
    }),
    shapeTool("site", "add", { ...siteTool, label: "Add", hint: "Widen the injection site." }),
    shapeTool("site", "erase", { ...siteTool, label: "Erase", hint: "Trim the injection site." }),
  ],
  Exclude: [
    shapeTool("exclude", "add", { label: "Region", key: "X", colour: COLOURS.exclude, hint: "A fold, a tear or a bubble will count as not imaged." }),
    shapeTool("exclude", "erase", { label: "Restore", colour: COLOURS.exclude, hint: "Take part of an excluded region in again." }),
  ],
};

export const exclusionOfSection = () => editsOf(state.space.id).find(({ kind, section }) => kind === "section" && section === currentSection());

export function toggleSection() {
  if (exclusionOfSection()) removeEdit(state.space.id, exclusionOfSection());
  else addEdits(state.space.id, [{ kind: "section", section: currentSection() }]);
}

/** Only whole pixels that are on the screen are vouched for. */
export function checkView() {
  const [sheet, section, { viewPixels }] = [currentSheet(), currentSection(), currentRecord().limits];
  if (!view.ready || choice.hidden || !["tracer", "mask"].every((kind) => settingsOf(layerOf(kind)?.id))) {
    choose({ hidden: false });
    showChannel(["tracer", "mask"]);
    return inform("Not marked yet. Look at the tracer, its mask and the edits, then mark the view again.");
  }
  if (rerun.has(currentRecord().subject)) return inform("A run has changed the mask since this page was loaded. Reload it, then check the view.");
  const corners = [[0, 0], viewSize()].map((pixel) => sheet.toPixel(view.lens.toPlane(pixel)));
  const [column, row] = [0, 1].map((i) => Math.max(0, Math.ceil(Math.min(corners[0][i], corners[1][i]))));
  const [width, height] = [column, row].map((first, i) => Math.min(sheet.size[i], Math.floor(Math.max(corners[0][i], corners[1][i]))) - first);
  if (Math.max(width, height) > viewPixels) return inform(`Zoom in first: a checked view has at most ${viewPixels} pixels a side.`);
  if (Math.min(width, height) < LEAST_VIEW_PIXELS) return inform(`Zoom out first: a checked view has at least ${LEAST_VIEW_PIXELS} pixels a side.`);
  addEdits(state.space.id, [{ kind: "view", stain: choice.stain, section, row, column, height, width }]);
}
