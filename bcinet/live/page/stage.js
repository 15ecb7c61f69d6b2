// The stage, on which a run fills the screen.

import { drawBars, faultOf, untaughtOf } from "./bars.js";
import { byId, say, sentence, show } from "./dom.js";
import { ask, serverTime } from "./link.js";
import { drawCurve } from "./score.js";

const ARROWS = { left: "←", right: "→", down: "↓", up: "↑" };
const NAMED = 6;
let run = null;
let screen = null;
let isCueing = false;

function drawCue({ cue, arrow, kind }) {
  const isCross = cue === null || kind === "quiet";
  say("symbol", isCross ? "+" : (ARROWS[arrow] ?? ""));
  say("word", isCross ? "" : cue);
}

// What one frame draws reaches the screen when the next begins, and that time is the marker's.
function present(due) {
  requestAnimationFrame(() => {
    drawCue(due);
    requestAnimationFrame((frame) => {
      const time = serverTime(frame);
      if (time !== null) ask("shown", { screen: due.screen, time });
    });
  });
}

function drawPause({ unfit }) {
  say("why", run.paused);
  say("flow", unfit && unfit !== run.paused ? sentence(unfit) : unfit ? "" : "The signal is arriving.");
  byId("resume").disabled = Boolean(unfit);
  say("kept-so-far", run.kind === "quiet"
    ? "The 30 seconds start again when you resume."
    : "The trials so far are saved, and one that was cut short comes again.");
  say("stage-verdict", run.score?.verdict ?? "");
}

function troubleOf({ use, source, left_out }) {
  const isFaulty = (name, i) => ["flat", "railed"].includes(source.verdicts?.[i]) && !left_out.includes(name);
  const names = source.channels.filter(isFaulty).slice(0, NAMED).join(", ");
  const fault = run.score && faultOf(use);
  return fault || (names && `Flat or railed: ${names}.`) || (run.score ? untaughtOf(use) : "");
}

function drawStage(state) {
  const key = isCueing ? `${run.file} ${run.screen}` : null;
  if (isCueing && key !== screen) present(run);
  if (!isCueing) ["symbol", "word"].forEach((id) => say(id, ""));
  screen = key;
  byId("stage").className = isCueing ? "running" : "";
  ["cue", "keys", "stage-fault"].forEach((id) => show(id, isCueing));
  show("paused", run.paused);
  show("elsewhere", !isCueing && !run.paused);
  show("countdown", isCueing && run.kind === "quiet");
  show("stage-bars", isCueing && run.score);
  if (run.paused) drawPause(state);
  say("count", run.kind === "quiet" ? "" : `${run.done} of ${run.total}`);
  say("countdown", run.cue === null ? "" : `Sit still, with your eyes open. ${run.seconds_left} s`);
  say("running-score", run.score?.running ?? "");
  say("stage-label", state.source.simulated ? "SIMULATED" : "");
  say("stage-fault", troubleOf(state));
  drawCurve("stage-curve", run.score?.outcomes ?? []);
  if (run.score) drawBars("stage-bars", state.use);
}

export function leave() {
  [run, screen, isCueing] = [null, null, false];
  show("stage", false);
  if (document.fullscreenElement) document.exitFullscreen().catch(() => {});
}

export function draw(state) {
  const wasCueing = isCueing;
  byId("main").inert = Boolean(state.run);
  if (!state.run) return run && leave();
  [run, isCueing] = [state.run, state.is_stage && !state.run.paused];
  // A browser allows it only soon after a click or a key. Without it, the stage fills the window.
  if (isCueing && !wasCueing) document.documentElement.requestFullscreen?.().catch(() => {});
  show("stage", true);
  drawStage(state);
}

byId("resume").onclick = () => ask("resume");
byId("end").onclick = () => ask("end");
document.addEventListener("keydown", (event) => {
  if (!run || event.repeat || event.ctrlKey || event.metaKey || event.altKey) return;
  // The space bar presses the button that has the focus.
  if (event.key === " " && run.paused && event.target.closest("#paused button")) return;
  if (event.key === " " && run.paused) ask("resume");
  else if (event.key === " " || event.key === "Escape") ask("pause", { hidden: false });
  else if (event.key.toLowerCase() === "e" && run.paused) ask("end");
  else return;
  event.preventDefault();
});
// In full screen, the browser keeps Escape to itself.
document.addEventListener("fullscreenchange", () => {
  if (!run) leave();
  else if (!document.fullscreenElement) ask("pause", { hidden: false });
});
document.addEventListener("visibilitychange", () => {
  if (run && document.hidden) ask("pause", { hidden: true });
});
