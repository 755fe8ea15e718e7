// Starts the page.
import { startAddress } from "./address.js";
import { startAlike } from "./alike.js";
import { startCursorPanel } from "./cursor-panel.js";
import { $ } from "./dom.js";
import { json } from "./files.js";
import { startFlatmap } from "./flatmap.js";
import { startHeader } from "./header.js";
import { startKeys } from "./keys.js";
import { startLayerPanel } from "./layer-panel.js";
import { startReach } from "./reach.js";
import { startSearch } from "./search.js";
import { startSections } from "./sections.js";
import { startTools } from "./tools/start.js";
import { startVerdicts } from "./verdicts.js";
import { startVolumes } from "./volumes.js";
import { complain, track } from "./work.js";

async function start() {
  $("#not-started").remove();
  const catalogue = await json("data/catalogue.json");
  const parts = [startVerdicts, startHeader, startSections, startFlatmap, startVolumes, startLayerPanel, startCursorPanel, startReach, startAlike, startSearch];
  for (const part of parts) part(catalogue);
  startTools(catalogue);
  startKeys();
  for (const problem of catalogue.problems) complain(`A space is left out, because none of its images could be read. ${problem}`);
  await startAddress(catalogue);
}

track(start());
