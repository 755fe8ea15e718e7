// What the user has chosen for correcting. It is no part of the view's address.

export const COLOURS = { add: "#35d6ff", erase: "#ff7a45", site: "#ffd60a", exclude: "#c9d2de", landmark: "#ffe14d" };

export const choice = {
  open: false, // the panel
  stain: null, // the name of the channel that is corrected
  of: "injection", // the cells that are corrected: those of the injection, or the labelled ones
  outline: false, // or else the brush
  width: 8, // of the brush, in pixels of the section
  through: null, // the last section that a site's or an exclusion's shape reaches; null for the one in view
  hidden: false, // the edits that are drawn over the picture
};

export const onChoice = [];

export function choose(changes) {
  Object.assign(choice, changes);
  for (const callback of onChoice) callback();
}
