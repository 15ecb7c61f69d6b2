// Step 3: training, and the held-out score.

import { describe } from "./cues.js";
import { byId, counted, element, fill, onSubmit, remember, say, show } from "./dom.js";
import { ask } from "./link.js";

let shownPriors, shownTicks;

function train(update) {
  const runs = [...byId("runs").querySelectorAll(":checked")].map((box) => box.value);
  ask("train", { runs, prior: byId("prior").value || null, update });
}

function tickBox(run, checked) {
  const box = element("input", { type: "checkbox", value: run.name, checked });
  box.onchange = () => ask("tick", { kind: "runs", name: run.name, on: box.checked });
  return element("label", {}, box, ` ${describe(run)}`);
}

function drawPriors(priors) {
  const options = [["", "These runs alone"], ...priors.map((path) => [path, `The prior ${path}`])];
  fill("prior", options, () => options.map(([value, text]) => element("option", { value }, text)));
  remember("prior");
  byId("prior").selectedIndex = Math.max(0, byId("prior").selectedIndex);
  show("prior-field", priors.length);
}

function drawScore({ name, score, channels, has_report }) {
  say("score-title", `${name}, on signal that it was not trained on`);
  show("judgement", score.above_chance);
  const tile = ([term, value]) => element("div", {}, element("dt", {}, term), element("dd", {}, value));
  fill("figures", score.figures, () => score.figures.map(tile));
  say("sentence", score.sentence);
  say("reads", `It reads ${counted(channels.length, "electrode")}: ${channels.join(", ")}.`);
  fill("warnings", score.warnings, () => score.warnings.map((text) => element("p", { className: "warning" }, text)));
  show("report", has_report);
}

export function draw({ recordings, ticks, priors, training, use }) {
  if (String(priors) !== shownPriors) drawPriors(priors);
  shownPriors = String(priors);
  const isSimulated = recordings.at(-1)?.simulated;
  const ticked = recordings.map((run) => ticks[run.name] ?? run.simulated === isSimulated);
  fill("runs", recordings, () => recordings.map((run, i) => tickBox(run, ticked[i])));
  // Another tab may have changed them.
  if (String(ticked) !== shownTicks) byId("runs").querySelectorAll("input").forEach((box, i) => (box.checked = ticked[i]));
  shownTicks = String(ticked);
  show("no-runs", !recordings.length);
  byId("start-training").disabled = training || !recordings.length;
  show("busy", training);
  show("score", use?.score && !training);
  if (use?.score) drawScore(use);
}

onSubmit("training", () => train(false));
byId("update").onclick = () => train(true);
