// The server holds all the state. The page draws it, and passes on what the user does.

import * as cues from "./cues.js";
import { byId, counted, element, fill, say, sentence, show } from "./dom.js";
import * as feedback from "./feedback.js";
import { ask, open } from "./link.js";
import * as signal from "./signal.js";
import * as training from "./training.js";

function statusOf(source) {
  if (!source) return "No source is chosen.";
  if (source.trouble) return sentence(source.trouble);
  const speed = source.speed === 1 ? "" : `, at ${source.speed} times its pace`;
  return `Reading ${source.name}: ${counted(source.channels.length, "channel")}, ${+source.sfreq.toFixed(2)} Hz${speed}`;
}

function draw(state) {
  for (const button of document.querySelectorAll("nav button")) {
    const { step } = button.dataset;
    button.ariaCurrent = step === state.step ? "step" : null;
    show(step, step === state.step);
  }
  say("status", statusOf(state.source));
  byId("status").className = state.source?.trouble ? "bad" : "";
  const showsDecoder = state.step === "train" || state.step === "use";
  show("simulated", state.source?.simulated || (showsDecoder && state.use?.simulated));
  show("error", state.error);
  byId("error").firstChild.textContent = state.error;
  fill("notes", state.notes, () => state.notes.map((text) => element("p", { className: "warning" }, text.replace(/^the /, "The "))));
  for (const step of [signal, cues, training, feedback]) step.draw(state);
}

function hear({ choices, streams, state, traces }) {
  if (choices) signal.hearChoices(choices);
  if (streams) signal.hearStreams(streams);
  if (state) draw(state);
  if (traces) signal.hearTraces(traces);
}

function hearOnline(isOnline) {
  show("offline", !isOnline);
  byId("main").inert = !isOnline;
  if (isOnline) return;
  show("stage", false);
  say("status", "");
}

for (const button of document.querySelectorAll("[data-step]")) {
  button.onclick = () => ask("step", { step: button.dataset.step });
}
byId("dismiss").onclick = () => ask("dismiss");
open(hear, hearOnline);
