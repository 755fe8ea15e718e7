// Saving the large view as a PNG file, with a legend below it.
// The picture is drawn afresh from the data, so it does not depend on what the screen has loaded so far.
import { blankCanvas, element } from "./dom.js";
import { depthFollowed, flatmapPicture } from "./flatmap.js";
import { drawLegend, legendOf } from "./legend.js";
import { sectionPicture } from "./section-picture.js";
import { changeSpace } from "./spaces.js";
import { state } from "./state.js";
import { sizeOf } from "./views.js";
import { volumePicture } from "./volumes.js";
import { complain } from "./work.js";

/** Each draws a view without its cursor, fails if any of it cannot be read, and promises the lines that explain it. */
const PICTURES = { sections: sectionPicture, flatmap: flatmapPicture, "3d": volumePicture };
const KEPT_MS = 60_000;

/** A black canvas's context, on which a CSS pixel is `ratio` pixels wide. */
function blackCanvas(width, height, ratio) {
  const context = blankCanvas(Math.round(width * ratio), Math.round(height * ratio));
  context.fillRect(0, 0, context.canvas.width, context.canvas.height);
  context.scale(ratio, ratio);
  return context;
}

async function pictureOf(view, pixels) {
  const { width, height } = sizeOf(view.view);
  const ratio = pixels ? pixels / width : devicePixelRatio;
  const scene = blackCanvas(width, height, ratio);
  const notes = await PICTURES[view.view](scene, view, { width, height, ratio });
  const legend = await legendOf(view, notes, width);
  const whole = blackCanvas(width, height + legend.height, ratio);
  drawLegend(whole, legend, height);
  whole.resetTransform();
  whole.drawImage(scene.canvas, 0, 0);
  const file = await new Promise((resolve) => whole.canvas.toBlob(resolve));
  if (!file) throw new Error("This browser cannot hold a picture of that size. Choose a smaller one.");
  return file;
}

/** `pixels` is its width, or 0 for that of the screen. */
export async function savePicture(pixels) {
  await changeSpace.done();
  await depthFollowed();
  const view = { ...state };
  try {
    const href = URL.createObjectURL(await pictureOf(view, pixels));
    element("a", { href, download: `${view.space.id}_${view.view}.png`.replaceAll(/[^\w.-]+/g, "_") }).click();
    setTimeout(() => URL.revokeObjectURL(href), KEPT_MS);
  } catch (error) {
    complain(`The picture was not saved. ${error.message}`, "picture");
  }
}
