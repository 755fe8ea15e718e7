// What is drawn over a picture. It goes on a canvas, so that a saved picture has all that the screen has.
import { LETTERS } from "./geometry.js";

export function write(context, text, x, y, { align = "left", font = "12px", colour = "#e7ecf3" } = {}) {
  context.save();
  Object.assign(context, { font: `${font} system-ui, sans-serif`, textAlign: align, textBaseline: "middle" });
  Object.assign(context, { fillStyle: colour, strokeStyle: "#000b", lineWidth: 3, lineJoin: "round" });
  context.strokeText(text, x, y);
  context.fillText(text, x, y);
  context.restore();
}

/** A bar of 1, 2 or 5 times a power of ten, at the bottom left of a box. `scale` is in pixels to the mm. */
export function drawScaleBar(context, [left, top, width, height], scale, prefix = "") {
  const most = Math.min(150, width / 4) / scale;
  const power = 10 ** Math.floor(Math.log10(most));
  const mm = power * ([5, 2].find((step) => step * power <= most) ?? 1);
  const [x, y] = [Math.round(left + 14), Math.round(top + height - 14)];
  context.fillStyle = "#000b";
  context.fillRect(x - 1, y - 1, mm * scale + 2, 6);
  context.fillStyle = "#fff";
  context.fillRect(x, y, mm * scale, 4);
  const [length, unit] = mm < 0.999 ? [mm * 1000, "µm"] : [mm, "mm"];
  write(context, `${prefix}${Number(length.toPrecision(3))} ${unit}`, x, y - 10);
}

/** The anatomical directions, strongest first, in which a vector points. */
function lettersOf(vector) {
  const strong = [0, 1, 2].filter((i) => Math.abs(vector[i]) > 0.3).sort((a, b) => Math.abs(vector[b]) - Math.abs(vector[a]));
  return strong.map((i) => LETTERS[i][Number(vector[i] > 0)]).join("");
}

/** Names the edges of a box, given the world directions that run to its right and up. */
export function drawDirections(context, [left, top, width, height], right, up) {
  const opposite = (vector) => vector.map((part) => -part);
  const font = `600 ${width < 400 ? 12 : 15}px`;
  write(context, lettersOf(opposite(right)), left + 8, top + height / 2, { font });
  write(context, lettersOf(right), left + width - 8, top + height / 2, { font, align: "right" });
  write(context, lettersOf(up), left + width / 2, top + 14, { font, align: "center" });
  write(context, lettersOf(opposite(up)), left + width / 2, top + height - 12, { font, align: "center" });
}

/** Arrows from a corner: anterior to the right (1) or the left (-1), and dorsal up. */
export function drawFrontAndTop(context, [x, y], forward) {
  for (const [letter, dx, dy] of [["A", forward, 0], ["D", 0, -1]]) {
    const at = (along, aside = 0) => [x + along * dx + aside * dy, y + along * dy + aside * dx];
    context.beginPath();
    for (const point of [at(0), at(16), at(12, 3), at(16), at(12, -3)]) context.lineTo(...point);
    Object.assign(context, { strokeStyle: "#b8c3d1", lineWidth: 1.2, lineJoin: "round" }).stroke();
    write(context, letter, ...at(23), { align: "center", font: "10px", colour: "#b8c3d1" });
  }
}

export function drawCursor(context, [x, y]) {
  context.beginPath();
  for (const [dx, dy] of [[1, 0], [-1, 0], [0, 1], [0, -1]]) {
    context.moveTo(x + 5 * dx, y + 5 * dy);
    context.lineTo(x + 13 * dx, y + 13 * dy);
  }
  Object.assign(context, { strokeStyle: "#000c", lineWidth: 4 }).stroke();
  Object.assign(context, { strokeStyle: "#ffb020", lineWidth: 2 }).stroke();
}
