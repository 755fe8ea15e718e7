// What is being looked at. Views change it through `update`, and follow it through `watch`.

export const state = {
  space: null, // an entry of the catalogue
  view: "sections",
  cursor: [0, 0, 0],
  field: null, // of the section: [u, v] of its middle and its width, in mm; null shows all of it
  layers: [], // each {id, colour, opacity, low, high}; contrast is in multiples of the image's usual window
  atlas: null,
  outlines: true,
  region: 0, // the id that is highlighted
  depth: 0.5, // of the flatmap, from 0 at the pia to 1 at the white matter
  flat: [0.5, 0.5, 1], // the large flatmap's middle, in shares of the whole, and its magnification
  flatAsStored: false, // `flat` is from a link that was made when maps were shown unturned
  cut: [30, 20], // the oblique plane's swing and tilt from the coronal one, in degrees
  clip: false,
  turn: [125, 25], // the rendering's azimuth and elevation
  trip: null, // what is remembered of the spaces that were visited on the way here: see spaces.js
};

const watchers = [];

/** Calls back with the changes, and with who made them, whenever one of the keys is set. */
export function watch(keys, callback) {
  watchers.push({ keys: keys.split(" "), callback });
}

export function update(changes, source = null) {
  Object.assign(state, changes);
  for (const { keys, callback } of watchers) if (keys.some((key) => key in changes)) callback(changes, source);
}

export const currentAtlas = ({ space, atlas } = state) => space.atlases.find(({ id }) => id === atlas);
