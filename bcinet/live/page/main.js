// The server holds all the state. The page draws it, and passes on what the user does.

import * as calibrate from "./calibrate.js";
import * as decoders from "./decoders.js";
import { byId, counted, element, fill, say, sentence, show } from "./dom.js";
import { ask, open } from "./link.js";
import * as quiet from "./quiet.js";
import * as signal from "./signal.js";
import * as stage from "./stage.js";
import * as train from "./train.js";
import * as use from "./use.js";

const OFFLINE = {
  stopped: "bcinet-live is not running, so there are no commands. Start it again, and open the address that it shows.",
  stale: "bcinet-live was started again, at a new address. Close this tab, and open the address that its terminal shows.",
};
const state = {};

function statusOf(source) {
  if (!source) return "No source is chosen.";
  if (source.trouble) return sentence(source.trouble);
  const speed = source.speed === 1 ? "" : `, at ${source.speed} times its pace`;
  return `Reading ${source.name}: ${counted(source.channels.length, "channel")}, ${+source.sfreq.toFixed(2)} Hz${speed}`;
}

function drawInterruption({ recordings, step, busy, use }) {
  const { name, kind, lacking = [] } = recordings.at(-1) ?? {};
  show("interrupted", lacking.length && !busy && ["signal", kind === "feedback" ? "use" : "calibrate"].includes(step));
  const needsQuiet = kind === "feedback" && use?.can_learn && !use.is_centred;
  const lack = `The interrupted ${name} still lacks ${counted(lacking.length, "trial")}.`;
  byId("interrupted").firstChild.textContent = needsQuiet ? `${lack} Sit quietly first, and then go on with it.` : lack;
  show("repeat", !needsQuiet);
}

function draw() {
  for (const button of document.querySelectorAll("nav button")) {
    const { step } = button.dataset;
    button.ariaCurrent = step === state.step ? "step" : null;
    show(step, step === state.step);
  }
  say("status", statusOf(state.source));
  byId("status").className = state.source?.trouble ? "bad" : "";
  const shown = { use: state.use, train: state.decoders.find(({ name }) => name === state.trained?.name) };
  show("simulated", state.source?.simulated || shown[state.step]?.simulated);
  show("error", state.error);
  byId("error").firstChild.textContent = state.error;
  show("busy", state.busy);
  byId("busy").lastChild.textContent = state.busy;
  fill("notes", state.notes, () => state.notes.map((text) => element("p", {}, text.replace(/^the /, "The "))));
  drawInterruption(state);
  for (const part of [signal, quiet, use, calibrate, train, decoders, stage]) part.draw(state);
}

function hear({ choices, streams, state: changes, traces }) {
  if (choices) signal.hearChoices(choices);
  if (streams) signal.hearStreams(streams);
  if (changes) {
    Object.assign(state, changes);
    draw();
    if (changes.error) byId("error").scrollIntoView({ block: "nearest" });
  }
  if (traces) signal.hearTraces(traces);
}

function hearLink(trouble) {
  show("offline", trouble);
  byId("main").inert = Boolean(trouble);
  byId("main").classList.toggle("offline", Boolean(trouble));
  if (!trouble) return;
  say("offline", OFFLINE[trouble]);
  say("status", "");
  stage.leave();
}

for (const button of document.querySelectorAll("[data-step], #after-signal, #no-decoder button")) {
  button.onclick = () => ask("step", { step: button.dataset.step });
}
byId("dismiss").onclick = () => ask("dismiss");
byId("repeat").onclick = () => ask("repeat");
// The second half of a double click would land on whatever the first has brought up.
document.addEventListener("click", (event) => {
  if (event.detail < 2 || !event.target.closest("button")) return;
  event.preventDefault();
  event.stopPropagation();
}, { capture: true });
open(hear, hearLink);
