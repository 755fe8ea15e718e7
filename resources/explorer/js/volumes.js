// The 3D view. The shown layers are mixed into one volume, which NiiVue shows as three planes and a rendering.
import { $, element, freshContext, showReason } from "./dom.js";
import { json, numbers } from "./files.js";
import { describePoint, dot, middleOf, PLANES, rulers } from "./geometry.js";
import { shownLayers } from "./layers.js";
import { drawCursor, drawDirections, drawScaleBar, write } from "./marks.js";
import { Cut } from "./oblique.js";
import { Mixer } from "./paint.js";
import { state, update, watch } from "./state.js";
import { reportUnread, serial } from "./work.js";

const RGBA32 = 2304; // NIfTI's code
const [AXIAL, CORONAL, SAGITTAL, RENDER] = [0, 1, 2, 4]; // NiiVue's
const SPLIT = 0.4;
const LAYOUT = [
  { sliceType: CORONAL, position: [0, 0, 1 / 3, SPLIT], axis: 1, right: [1, 0, 0], up: [0, 0, 1] },
  { sliceType: SAGITTAL, position: [1 / 3, 0, 1 / 3, SPLIT], axis: 0, right: [0, 1, 0], up: [0, 0, 1] },
  { sliceType: AXIAL, position: [2 / 3, 0, 1 / 3, SPLIT], axis: 2, right: [1, 0, 0], up: [0, 1, 0] },
  { sliceType: RENDER, position: [0, SPLIT, 0.5, 1 - SPLIT] },
];
const NO_CLIP = [2, 0, 0];
const CROSSHAIR = { crosshairWidth: 0.6, show3Dcrosshair: true };
const NO_WEBGL = "The 3D view needs WebGL 2, which this browser lacks or has switched off.";
const marks = $("#volumes .marks");
let viewer = null;
let mixed = null; // {space, layers, clip, rgba, failures}
let oblique = null; // {cut, lens}

async function startViewer() {
  if (!document.createElement("canvas").getContext("webgl2")) return null;
  await new Promise((onload, reject) => {
    const onerror = () => reject(new Error("The 3D viewer could not be loaded."));
    document.head.append(element("script", { src: "vendor/niivue/niivue.umd.js", onload, onerror }));
  });
  const made = new niivue.Niivue({
    backColor: [0, 0, 0, 1],
    crosshairColor: [1, 0.69, 0.125, 0.7],
    crosshairGap: 1,
    ...CROSSHAIR,
    crosshairWidthUnit: "percent",
    clipPlaneColor: [0, 0, 0, 0],
    dragMode: niivue.DRAG_MODE.none,
    dragAndDropEnabled: false,
    isOrientationTextVisible: false,
    isOrientCube: true,
    isRadiologicalConvention: false,
    isResizeCanvas: false,
    isSliceMM: true,
    loadingText: "",
    logLevel: "error",
    clipPlaneHotKey: "",
    cycleClipPlaneHotKey: "",
    viewModeHotKey: "",
  });
  await made.attachToCanvas($("#planes"), false);
  made.setCustomLayout(LAYOUT.map(({ sliceType, position }) => ({ sliceType, position })));
  made.onLocationChange = ({ mm }) => update({ cursor: [mm[0], mm[1], mm[2]] }, made);
  made.onAzimuthElevationChange = (...turn) => update({ turn }, made);
  return made;
}

async function mix(space, layers, solid) {
  const count = space.overview.shape.reduce((product, size) => product * size);
  const mixer = new Mixer(count);
  const add = async (layer) => {
    const { window, scale } = await json(`data/${layer.volume}/about.json`);
    const roots = await numbers(`data/${layer.volume}/volume.bin`, "uint16");
    const channels = Array.from({ length: roots.length / count }, () => new Float32Array(count));
    channels.forEach((values, c) => values.forEach((_, i) => (values[i] = roots[c * count + i] ** 2 * scale)));
    mixer.add(channels, layer, layer.window ?? window);
  };
  const failures = [];
  for (const layer of layers.filter(({ volume }) => volume)) await add(layer).catch((cause) => failures.push(reportUnread(layer, cause)));
  // Anatomy is glass, equally thick whatever the number of voxels, unless it is cut open.
  const glass = Math.max(3.5, 1000 / Math.max(...space.overview.shape));
  const rgba = mixer.finish((anatomy, signal) => Math.max(signal, anatomy < 24 ? 0 : solid ? Math.min(200, 4 * (anatomy - 24)) : glass));
  return { rgba, failures };
}

async function showVolume() {
  const { space, layers, clip } = state;
  if (mixed?.space === space && mixed.layers === layers && mixed.clip === clip) return;
  const { rgba, failures } = await mix(space, shownLayers(), clip);
  const { shape, affine } = space.overview;
  const file = niivue.NVImage.createNiftiArray(shape, shape.map(() => affine[0][0]), affine.flat(), RGBA32, rgba);
  const volume = await niivue.NVImage.new(file.buffer, "layers.nii");
  if (viewer.volumes.length) viewer.removeVolume(viewer.volumes[0]);
  viewer.addVolume(volume);
  mixed = { space, layers, clip, rgba, failures };
}

/** As NiiVue's depth, azimuth and elevation, in shares of the volume's box about its middle. The side that faces the viewer is cut away. */
function clipPlane(cut, axes) {
  const [azimuth, elevation] = state.turn.map((degrees) => (degrees * Math.PI) / 180);
  const towardsViewer = [-Math.sin(azimuth) * Math.cos(elevation), -Math.cos(azimuth) * Math.cos(elevation), Math.sin(elevation)];
  const normal = cut.normal.map((part, i) => part * (axes[i].high - axes[i].low));
  const length = Math.hypot(...normal) * (dot(cut.normal, towardsViewer) > 0 ? -1 : 1);
  const [x, y, z, depth] = [...normal, dot(cut.normal, middleOf(axes)) - cut.offset].map((part) => part / length);
  return [depth, (Math.atan2(y, x) * 180) / Math.PI - 90, (-Math.asin(z) * 180) / Math.PI];
}

/** All but the cursor, over a scene that NiiVue drew with `ratio` pixels to a CSS pixel. Returns the oblique plane's lens. */
function drawMarks(context, cut, { width, height, ratio }) {
  const boxOf = (shares) => shares.map((share, i) => share * (i % 2 ? height : width));
  const box = boxOf([0.5, SPLIT, 0.5, 1 - SPLIT]);
  const lens = cut.draw(context, mixed.rgba, box);
  const views = [{ box, scale: lens.scale, right: cut.right, up: cut.up, name: "Oblique" }];
  for (const { sliceType, position, axis, right, up } of LAYOUT.slice(0, 3)) {
    const { leftTopWidthHeight, fovMM } = viewer.screenSlices.find(({ axCorSag }) => axCorSag === sliceType);
    const scale = Math.abs(leftTopWidthHeight[2]) / fovMM[0] / ratio;
    views.push({ box: boxOf(position), scale, right, up, name: PLANES[axis] });
  }
  views.push({ box: boxOf(LAYOUT[3].position), name: "Rendering" });
  for (const { box, scale, right, up, name } of views) {
    Object.assign(context, { strokeStyle: "#303a48", lineWidth: 1 }).strokeRect(...box);
    write(context, name, box[0] + 12, box[1] + 16, { colour: "#b8c3d1" });
    if (!scale) continue;
    drawDirections(context, box, right, up);
    drawScaleBar(context, box, scale);
  }
  return lens;
}

/** Has NiiVue draw the planes and the rendering. Returns the oblique cut. */
function drawScene({ width, height, ratio }) {
  const axes = rulers(state.space.overview);
  const cut = new Cut(axes, state.cursor, state.cut);
  const size = { width: Math.round(width * ratio), height: Math.round(height * ratio) };
  if (viewer.canvas.width !== size.width || viewer.canvas.height !== size.height) Object.assign(viewer.canvas, size);
  viewer.uiData.dpr = ratio;
  viewer.scene.crosshairPos = viewer.mm2frac(state.cursor);
  Object.assign(viewer.scene.sceneData, { azimuth: state.turn[0], elevation: state.turn[1] });
  viewer.setClipPlane(state.clip ? clipPlane(cut, axes) : NO_CLIP); // which draws the scene
  return cut;
}

const refresh = serial(async () => {
  [$("#swing").value, $("#tilt").value, $("#clip").checked] = [...state.cut, state.clip];
  if (state.view !== "3d") return;
  viewer ??= await startViewer();
  showReason($("#volumes"), viewer ? null : NO_WEBGL);
  if (!viewer) return;
  await showVolume();
  if (state.view !== "3d" || mixed.space !== state.space) return;
  const { context, width, height } = freshContext(marks);
  const size = { width, height, ratio: devicePixelRatio };
  const cut = drawScene(size);
  oblique = { cut, lens: drawMarks(context, cut, size) };
  drawCursor(context, oblique.lens.toScreen(cut.toPlane(state.cursor)));
  if (mixed.failures.length) write(context, "Incomplete: a layer could not be read", 12, 34, { colour: "#ff9d9d" });
});

/** WebGL keeps no picture, so the scene is drawn again at the picture's size, and copied at once. */
export async function volumePicture(context, view, size) {
  if (mixed?.failures.length) mixed = null;
  await refresh();
  if (!viewer) throw new Error(NO_WEBGL);
  if (mixed?.space !== view.space || mixed.layers !== view.layers || state.view !== "3d") throw new Error("The view changed while it was being read.");
  if (mixed.failures.length) throw mixed.failures[0];
  Object.assign(viewer.opts, { crosshairWidth: 0, show3Dcrosshair: false });
  const cut = drawScene(size);
  const fits = viewer.gl.drawingBufferWidth === viewer.canvas.width;
  context.drawImage(viewer.canvas, 0, 0, size.width, size.height);
  drawMarks(context, cut, size);
  Object.assign(viewer.opts, CROSSHAIR);
  refresh();
  if (!fits) throw new Error("This browser cannot render a picture of that size. Choose a smaller one.");
  const voxel = Number((1000 * view.space.overview.affine[0][0]).toPrecision(3));
  return [`The planes meet at ${describePoint(state.cursor)} mm. The oblique one has a yaw of ${state.cut[0]}° and a pitch of ${state.cut[1]}°. Voxels are ${voxel} µm wide.`];
}

function onPointer(event) {
  if (event.buttons !== 1 || !oblique) return;
  const { left, top } = marks.getBoundingClientRect();
  update({ cursor: oblique.cut.toWorld(oblique.lens.toPlane([event.clientX - left, event.clientY - top])) });
}

export function startVolumes() {
  watch("space view cursor layers cut clip turn", () => refresh());
  new ResizeObserver(() => state.space && refresh()).observe(marks);
  Object.assign($("#oblique"), { onpointerdown: onPointer, onpointermove: onPointer });
  $("#swing").oninput = $("#tilt").oninput = () => update({ cut: [Number($("#swing").value), Number($("#tilt").value)] });
  $("#clip").onchange = ({ target }) => update({ clip: target.checked });
}
