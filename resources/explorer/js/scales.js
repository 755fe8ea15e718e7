// What a layer's brightness stands for. That depends on the view: cells are marks in a section, and a density elsewhere.
// A scale is {window, top, unit}: the value at full brightness for a contrast of 1, the highest value, and their unit.
import { json } from "./files.js";
import { hasFlatmap } from "./layers.js";
import { openStack } from "./stacks.js";

export const isDrawnIn = (view, layer) =>
  ({ sections: Boolean(layer.stack || layer.cells), flatmap: hasFlatmap(layer), "3d": Boolean(layer.volume) })[view];

/** The value of a layer's sections that its contrast is relative to. */
export const windowOf = (layer, stack) => layer.window ?? stack.window(layer.channels ?? [0]);

async function inSections(layer) {
  if (layer.binary || !layer.stack) return null;
  const stack = await openStack(layer.stack);
  return { window: windowOf(layer, stack), top: stack.about.top, unit: layer.unit };
}

/** One scale serves both hemispheres: that of the brighter. Drawing reports a hemisphere that cannot be read. */
export async function flatScale(layer) {
  const opened = await Promise.allSettled(Object.values(layer.flat).map(openStack));
  const sides = opened.filter(({ value }) => value && !value.about.empty).map(({ value }) => value.about);
  const [window, top] = ["window", "top"].map((key) => Math.max(0, ...sides.map((about) => about[key])) || 1);
  return { window: layer.window ?? window, top, unit: layer.flatUnit };
}

async function inVolume(layer) {
  const { window, top } = await json(`data/${layer.volume}/about.json`);
  return { window: layer.window ?? window, top, unit: layer.unit };
}

/** Null for a layer that is either on or off in this view, or not drawn in it. */
export async function scaleOf(view, layer) {
  return isDrawnIn(view, layer) && !layer.mask ? { sections: inSections, flatmap: flatScale, "3d": inVolume }[view](layer) : null;
}

/** A value to three digits, or as a whole number. */
export const brief = (value) => String(value >= 100 ? Math.round(value) : Number(value.toPrecision(3)));
