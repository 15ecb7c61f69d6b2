// Calibrate: recording cued runs without feedback.

import { byId, counted, element, fill, onSubmit, remember, say, show } from "./dom.js";
import { ask } from "./link.js";
import { doubtOf } from "./signal.js";

// A cue, and the usual cross after it.
const SECONDS_A_TRIAL = 7.25;
let source = null;

export function describe({ name, trials, channels, simulated, interrupted }) {
  const counts = Object.entries(trials).map(([cue, count]) => `${count} ${cue}`).join(", ") || "no whole trial";
  const end = interrupted ? ", interrupted" : "";
  return `${name}: ${counts}${simulated ? " (simulated)" : ""}, on ${counted(channels.length, "electrode")}${end}`;
}

export function lengthOf(trials, source) {
  const minutes = (trials * SECONDS_A_TRIAL) / 60 / (source?.speed ?? 1);
  return `It takes about ${minutes < 1.5 ? `${Math.max(1, Math.round(minutes * 12)) * 5} seconds` : `${Math.round(minutes)} minutes`}.`;
}

// They show until the user types something else.
export function suggestMovements(id, { recordings, use }) {
  const classes = use?.classes ?? Object.keys(recordings.at(-1)?.trials ?? {});
  byId(id).defaultValue = classes.filter((name) => name !== "rest").join(", ") || "left, right";
}

function drawLength() {
  const classes = byId("movements").value.split(",").filter((name) => name.trim()).length + 1;
  say("length", lengthOf(classes * byId("each").value, source));
}

export function draw(state) {
  source = state.source;
  suggestMovements("movements", state);
  drawLength();
  say("calibrate-doubt", doubtOf(state));
  byId("start-run").disabled = Boolean(state.busy);
  show("recorded", state.recordings.length);
  fill("recorded-runs", state.recordings, () => state.recordings.map((run) => element("li", {}, describe(run))));
  say("folder", state.folder);
}

["movements", "each"].forEach(remember);
byId("record").oninput = drawLength;
onSubmit("record", () => ask("record", { movements: byId("movements").value, each: Number(byId("each").value) }));
