// The legend of a saved picture: the space, every layer with its colour and range of values, and what the marks mean.
import { regionsOf } from "./anatomy.js";
import { blankCanvas } from "./dom.js";
import { fullName, hasOwnColours, shownLayers } from "./layers.js";
import { write } from "./marks.js";
import { brief, isDrawnIn, scaleOf } from "./scales.js";
import { currentAtlas } from "./state.js";

const [LINE, MARGIN, SWATCH, GAP] = [18, 14, 44, 8];
const FAINT = "#b8c3d1";
const DIRECTIONS = "red left–right, green anterior–posterior, blue dorsal–ventral";

/** A row is {text, colour, opacity, ramp}. One with a `ramp` runs from black to its colour. */
async function layerRow(view, layer) {
  const scale = await scaleOf(view, layer);
  const ownColours = hasOwnColours(layer) && view !== "flatmap";
  const facts = [
    scale && `${brief(layer.low * scale.window)} to ${brief(layer.high * scale.window)} (${scale.unit})`,
    ownColours && (layer.directions ? DIRECTIONS : "in its own colours"),
    layer.opacity < 1 && `opacity ${Math.round(100 * layer.opacity)}%`,
  ].filter(Boolean);
  const text = facts.length ? `${fullName(layer)}: ${facts.join("; ")}` : fullName(layer);
  return ownColours ? { text, indented: true } : { text, colour: layer.colour, opacity: layer.opacity, ramp: Boolean(scale) };
}

async function atlasNotes(view) {
  const atlas = view.view !== "3d" && currentAtlas(view);
  if (!atlas) return [];
  const region = (await regionsOf(atlas)).find(({ id }) => view.region && id === view.region);
  return [view.outlines && `Thin lines: borders of the atlas ${atlas.name}.`, region && `Orange line: ${region.name}.`];
}

function wrap(text, room) {
  const context = Object.assign(blankCanvas(1, 1), { font: "12px system-ui, sans-serif" });
  const lines = [];
  for (const word of text.split(" ")) {
    if (lines.length && context.measureText(`${lines.at(-1)} ${word}`).width <= room) lines.push(`${lines.pop()} ${word}`);
    else lines.push(word);
  }
  return lines;
}

/** `notes` are the view's own sentences, and may hold gaps. */
export async function legendOf(view, notes, width) {
  const layers = shownLayers(view).filter((layer) => isDrawnIn(view.view, layer));
  const sentences = [...notes, ...(await atlasNotes(view))].filter(Boolean);
  const rows = [
    ...(await Promise.all(layers.map((layer) => layerRow(view.view, layer)))),
    { text: [`Space: ${view.space.name} (RAS).`, ...sentences].join(" "), ink: FAINT },
  ];
  for (const row of rows) {
    row.left = MARGIN + (row.colour || row.indented ? SWATCH + GAP : 0);
    row.lines = wrap(row.text, width - row.left - MARGIN);
  }
  return { rows, height: MARGIN + LINE * rows.flatMap(({ lines }) => lines).length };
}

function drawSwatch(context, { colour, opacity, ramp }, y) {
  const fill = context.createLinearGradient(MARGIN, 0, MARGIN + SWATCH, 0);
  fill.addColorStop(0, ramp ? "#000" : colour);
  fill.addColorStop(1, colour);
  const box = [MARGIN, y - 5, SWATCH, 10];
  Object.assign(context, { fillStyle: fill, globalAlpha: opacity }).fillRect(...box);
  Object.assign(context, { strokeStyle: "#5b6675", globalAlpha: 1, lineWidth: 1 }).strokeRect(...box);
}

export function drawLegend(context, { rows }, top) {
  let y = top + (MARGIN + LINE) / 2;
  for (const row of rows) {
    if (row.colour) drawSwatch(context, row, y);
    for (const line of row.lines) {
      write(context, line, row.left, y, { colour: row.ink });
      y += LINE;
    }
  }
}
