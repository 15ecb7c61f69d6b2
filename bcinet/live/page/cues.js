// Step 2, and the stage on which any cued run is shown.

import { byId, counted, element, fill, onSubmit, remember, say, show } from "./dom.js";
import { drawBars, faultOf } from "./feedback.js";
import { ask, serverTime } from "./link.js";

// A cue, and the usual cross after it.
const SECONDS_A_TRIAL = 7.25;
const ARROWS = { left: "←", right: "→", down: "↓", up: "↑" };
let run = null;
let speed = 1;
let screen = null;

export function describe({ name, trials, channels, simulated }) {
  const counts = Object.entries(trials).map(([own, count]) => `${count} ${own}`);
  return `${name}: ${counts.join(", ")}${simulated ? " (simulated)" : ""}, on ${counted(channels.length, "electrode")}`;
}

// A browser allows it only after a click or a key. Without it, the stage still fills the window.
const fillScreen = () => document.documentElement.requestFullscreen?.().catch(() => {});

function start(movements, each) {
  fillScreen();
  ask("record", { movements, each: Number(byId(each).value) });
}

// What one frame draws reaches the screen when the next begins, and that time is the marker's.
function present({ screen: number, cue, arrow }) {
  requestAnimationFrame(() => {
    say("symbol", cue === null ? "+" : (ARROWS[arrow] ?? ""));
    say("word", cue ?? "");
    requestAnimationFrame((frame) => {
      const time = serverTime(frame);
      if (time !== null) ask("shown", { screen: number, time });
    });
  });
}

function drawLength() {
  const classes = byId("movements").value.split(",").filter((name) => name.trim()).length + 1;
  const minutes = (classes * byId("each").value * SECONDS_A_TRIAL) / 60 / speed;
  say("length", `It takes about ${minutes < 1.5 ? `${Math.round(minutes * 12) * 5} seconds` : `${Math.round(minutes)} minutes`}.`);
}

function drawStage({ use, source, left_out }) {
  const key = `${run.file} ${run.screen}`;
  if (key !== screen && !run.paused) present(run);
  if (run.paused) ["symbol", "word"].forEach((id) => say(id, ""));
  screen = key;
  byId("stage").className = run.paused ? "" : "running";
  show("cue", !run.paused);
  show("keys", !run.paused);
  show("paused", run.paused);
  show("stage-bars", run.feedback && !run.paused);
  say("why", run.paused ?? "");
  say("flow", source.trouble ? "Waiting for the signal to come back…" : "The signal is arriving.");
  byId("resume").disabled = Boolean(source.trouble);
  say("count", `${run.done} of ${run.total}`);
  say("stage-label", source.simulated ? "SIMULATED" : "");
  const faulty = (source.verdicts ?? []).flatMap((mark, i) => (["flat", "railed"].includes(mark) ? [source.channels[i]] : []));
  const names = faulty.filter((name) => !left_out.includes(name)).slice(0, 6).join(", ");
  say("stage-fault", run.paused ? "" : (run.feedback && faultOf(use)) || (names && `Flat or railed: ${names}.`));
  if (run.feedback) drawBars("stage-bars", use);
}

export function draw(state) {
  if (!state.run && (run || state.error) && document.fullscreenElement) document.exitFullscreen();
  [run, speed] = [state.run, state.source?.speed ?? 1];
  show("stage", run);
  byId("main").inert = Boolean(run);
  if (run) drawStage(state);
  const latest = Object.keys(state.recordings.at(-1)?.trials ?? {}).filter((name) => name !== "rest");
  // It shows until the user types something else.
  if (latest.length) byId("movements").defaultValue = latest.join(", ");
  drawLength();
  show("recorded", state.recordings.length);
  fill("recorded-runs", state.recordings, () => state.recordings.map((own) => element("li", {}, describe(own))));
  say("folder", state.folder);
}

function resume() {
  fillScreen();
  ask("resume");
}

["movements", "each", "practice-each"].forEach(remember);
onSubmit("record", () => start(byId("movements").value, "each"));
onSubmit("practise", () => start(null, "practice-each"));
byId("record").oninput = drawLength;
byId("resume").onclick = resume;
byId("end").onclick = () => ask("end");
document.addEventListener("keydown", (event) => {
  if (!run || event.repeat || event.ctrlKey || event.metaKey || event.altKey) return;
  if (event.key === " " && run.paused) resume();
  else if (event.key === " " || event.key === "Escape") ask("pause", { hidden: false });
  else if (event.key.toLowerCase() === "e" && run.paused) ask("end");
  else return;
  event.preventDefault();
});
// In full screen, the browser keeps Escape to itself.
document.addEventListener("fullscreenchange", () => {
  if (run && !document.fullscreenElement) ask("pause", { hidden: false });
});
document.addEventListener("visibilitychange", () => {
  if (run && document.hidden) ask("pause", { hidden: true });
});
