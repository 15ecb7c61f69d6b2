// Step 3: training, and the held-out score.

import { describe } from "./cues.js";
import { byId, element, fill, onSubmit, remember, say, show } from "./dom.js";
import { ask } from "./link.js";

// The user's own ticks, by run, which outlast a reload.
const ticks = new Map(JSON.parse(sessionStorage.getItem("ticks") ?? "[]"));
let shownPriors;

function train(update) {
  const runs = [...byId("runs").querySelectorAll(":checked")].map((box) => box.value);
  ask("train", { runs, prior: byId("prior").value || null, update });
}

function tickBox(run, folder, isSimulated) {
  const key = `${folder}/${run.name}`;
  const checked = ticks.get(key) ?? run.simulated === isSimulated;
  const box = element("input", { type: "checkbox", value: run.name, checked });
  box.onchange = () => sessionStorage.setItem("ticks", JSON.stringify([...ticks.set(key, box.checked)]));
  return element("label", {}, box, ` ${describe(run)}`);
}

function drawPriors(priors) {
  const options = [["", "These runs alone"], ...priors.map((path) => [path, `The prior ${path}`])];
  fill("prior", options, () => options.map(([value, text]) => element("option", { value }, text)));
  remember("prior");
  byId("prior").selectedIndex = Math.max(0, byId("prior").selectedIndex);
  show("prior-field", priors.length);
}

function drawScore({ name, score, has_report }) {
  say("score-title", `${name}, on signal that it was not trained on`);
  show("judgement", score.above_chance);
  const tile = ([term, value]) => element("div", {}, element("dt", {}, term), element("dd", {}, value));
  fill("figures", score.figures, () => score.figures.map(tile));
  say("sentence", score.sentence);
  fill("warnings", score.warnings, () => score.warnings.map((text) => element("p", { className: "warning" }, text)));
  show("report", has_report);
}

export function draw({ recordings, folder, priors, training, use }) {
  if (String(priors) !== shownPriors) drawPriors(priors);
  shownPriors = String(priors);
  const isSimulated = recordings.at(-1)?.simulated;
  fill("runs", [recordings, folder], () => recordings.map((run) => tickBox(run, folder, isSimulated)));
  show("no-runs", !recordings.length);
  byId("start-training").disabled = training || !recordings.length;
  show("busy", training);
  show("score", use?.score && !training);
  if (use?.score) drawScore(use);
}

onSubmit("training", () => train(false));
byId("update").onclick = () => train(true);
