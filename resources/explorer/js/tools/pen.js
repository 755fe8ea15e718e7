// Lines and marks that show on a dark picture and on a pale one.

export const distance = (a, b) => Math.hypot(...a.map((part, i) => part - b[i]));

export function describeLength(mm) {
  return mm < 0.9995 ? `${(1000 * mm).toFixed(mm < 0.1 ? 1 : 0)} µm` : `${mm.toFixed(3)} mm`;
}

export function trace(context, points, closed = false) {
  points.forEach((point, i) => context[i ? "lineTo" : "moveTo"](...point));
  if (closed) context.closePath();
}

/** Strokes the present path over a dark edge. */
export function strokeClearly(context, colour, dash = []) {
  Object.assign(context, { strokeStyle: "#0009", lineWidth: 4, lineJoin: "round" }).setLineDash([]);
  context.stroke();
  Object.assign(context, { strokeStyle: colour, lineWidth: 2 }).setLineDash(dash);
  context.stroke();
  context.setLineDash([]);
}

export function drawRing(context, [x, y], radius, colour, dash = []) {
  context.beginPath();
  context.arc(x, y, radius, 0, 2 * Math.PI);
  strokeClearly(context, colour, dash);
}
