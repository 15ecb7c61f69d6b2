// Train: training on the recorded runs, and the held-out score.

import { describe } from "./calibrate.js";
import { reportOf } from "./decoders.js";
import { byId, element, fill, onSubmit, remember, say, show } from "./dom.js";
import { ask } from "./link.js";
import { drawFigures, drawVerdict } from "./score.js";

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

function drawScore(trained, use) {
  const isInUse = trained.name === use?.name;
  say("score-title", `${trained.name}, on signal that it was not trained on`);
  drawVerdict("judgement", trained);
  drawFigures("figures", trained.figures);
  say("sentence", trained.sentence);
  fill("warnings", trained.warnings, () => trained.warnings.map((text) => element("p", { className: "warning" }, text)));
  say("kept", isInUse || !use ? "" : `${use.name} scored better, and stays in use.`);
  say("after-training", isInUse ? "Next: use it" : `Next: use ${use?.name}`);
  say("use-trained", `Use ${trained.name} instead`);
  show("use-trained", !isInUse);
  byId("use-trained").onclick = () => ask("choose", { name: trained.name });
  byId("report").href = reportOf(trained);
  show("report", trained.has_report);
}

export function draw({ recordings: every, ticks, priors, busy, use, decoders, trained: last }) {
  const recordings = every.filter((run) => Object.keys(run.trials).length);
  if (String(priors) !== shownPriors) drawPriors(priors);
  shownPriors = String(priors);
  const isSimulated = recordings.at(-1)?.simulated;
  const ticked = recordings.map((run) => ticks[run.name] ?? run.simulated === isSimulated);
  fill("runs", recordings, () => recordings.map((run, i) => tickBox(run, ticked[i])));
  // Another tab may have changed them.
  if (String(ticked) !== shownTicks) byId("runs").querySelectorAll("input").forEach((box, i) => (box.checked = ticked[i]));
  shownTicks = String(ticked);
  show("no-runs", !recordings.length);
  byId("start-training").disabled = byId("update").disabled = Boolean(busy) || !recordings.length;
  say("update", `Update ${use?.name}`);
  ["update", "update-hint"].forEach((id) => show(id, use && recordings.length));
  const trained = decoders.find((decoder) => decoder.name === last?.name);
  show("score", trained);
  if (trained) drawScore({ ...trained, ...last }, use);
}

onSubmit("training", () => train(false));
byId("update").onclick = byId("update-here").onclick = () => train(true);
