// One hemisphere's flatmap at one depth, read and mixed into a picture.
import { heightOf, regionsOf } from "./anatomy.js";
import { cached, json } from "./files.js";
import { boundsOf, turned } from "./geometry.js";
import { hasFlatmap } from "./layers.js";
import { outlinesOf } from "./outlines.js";
import { frameOf, paint } from "./paint.js";
import { flatScale } from "./scales.js";
import { openStack } from "./stacks.js";
import { currentAtlas } from "./state.js";

const AXIS = 2;
const CORTEX = { brain: "The template's", name: "flatmap", base: true, binary: true, colour: "#27303c", opacity: 1 };
const UNSEEN = { ...CORTEX, brain: "The map of what was", name: "examined", colour: "#4b453c" }; // on the cortex's colour, it makes grey
const FULLY_GREY = 0.5; // the examined fraction
const NOTICED = 0.25; // the greyness that is worth a word
const UNTURNED = [[1, 0], [0, 1]];

/** The part of the turned plane that a map fills. */
function filledBounds(mask, turn) {
  return cached(`bounds ${mask.id} ${turn}`, async () => {
    const frame = frameOf(AXIS, 0.5, boundsOf(mask.axes, AXIS), mask.pixel);
    const { u, v, pixel, width } = frame;
    let [left, top, right, bottom] = [Infinity, Infinity, -Infinity, -Infinity];
    (await mask.sample(0, frame)).forEach((inside, i) => {
      if (!inside) return;
      const [x, y] = turned(turn, [u + ((i % width) + 0.5) * pixel, v + (Math.floor(i / width) + 0.5) * pixel]);
      [left, top, right, bottom] = [Math.min(left, x), Math.min(top, y), Math.max(right, x), Math.max(bottom, y)];
    });
    return { u: left - pixel / 2, v: top - pixel / 2, width: right - left + pixel, height: bottom - top + pixel };
  });
}

/** Those of some layers that have a flatmap, each with the one window of its two hemispheres. */
export function flatLayers(layers) {
  const withWindow = async (layer) => ({ ...layer, window: (await flatScale(layer)).window, channels: [0], binary: false });
  return Promise.all(layers.filter(hasFlatmap).map(withWindow));
}

/**
 * How grey cortex is, from the fraction of it that was examined. Averaging and interpolation smear one excluded
 * section over the pixels around it, so that hardly any of them is left wholly unexamined.
 */
const greyness = (fraction) => Math.min(1, (1 - fraction) / (1 - FULLY_GREY));

/** Turns a mask's values into the greyness of the least examined layer. A layer without this hemisphere was not examined. */
async function keepUnseen(values, layers, hemi, frame) {
  if (layers.some(({ flat }) => !flat[hemi])) return;
  const stacks = new Set(layers.map(({ flatSeen }) => flatSeen[hemi]).filter(Boolean));
  const seen = await Promise.all([...stacks].map(async (id) => (await openStack(id)).sample(0, frame)));
  values.forEach((inside, i) => inside && (values[i] = greyness(seen.reduce((least, fractions) => Math.min(least, fractions[i]), 1))));
}

/** A line for each brain, among those of some layers, that makes a place of the flatmap grey. */
export async function describeGaps(layers, { hemi, at }, depth) {
  const describe = async ({ brain, flat, flatSeen }) => {
    const found = flatSeen[hemi] && (await (await openStack(flatSeen[hemi])).nearest([...at, heightOf(depth)]));
    const fraction = flat[hemi] ? (found?.[0] ?? 1) : 0;
    return greyness(fraction) > NOTICED && `${brain}: ${fraction ? `${Math.round(100 * fraction)}%` : "not"} examined here`;
  };
  return [...new Set(await Promise.all(layers.filter(hasFlatmap).map(describe)))];
}

/** `layers` are from `flatLayers`. The map's `hasGaps` says whether any of it is grey. */
export async function loadMap(view, hemi, layers) {
  const [files, atlas, position] = [view.space.flat.hemispheres[hemi], currentAtlas(view), heightOf(view.depth)];
  const [mask, turn] = await Promise.all([openStack(files.mask), json(`data/${files.turn}/turn.json`)]);
  const [stored, bounds] = await Promise.all([filledBounds(mask, UNTURNED), filledBounds(mask, turn)]);
  const frame = frameOf(AXIS, position, stored, mask.pixel);
  let hasGaps = false;
  const keep = async (values) => {
    await keepUnseen(values, layers, hemi, frame);
    hasGaps = values.some((grey) => grey > NOTICED);
  };
  const signals = layers.map((layer) => ({ ...layer, stack: layer.flat[hemi] }));
  const picture = await paint([{ ...CORTEX, stack: files.mask }, { ...UNSEEN, stack: files.mask, keep }, ...signals], frame);
  const outlines = atlas && (await outlinesOf(atlas.flat[hemi], AXIS, position));
  const names = new Map((atlas ? await regionsOf(atlas) : []).map(({ id, name, short }) => [id, short || name]));
  return { hemi, frame, turn, stored, bounds, picture, hasGaps, outlines, names, depth: view.depth, depths: mask.across.count };
}
