// Signal: choosing a person's folder and a source, and looking at the electrodes.

import { byId, element, fill, onSubmit, remember, say, sentence, show } from "./dom.js";
import { ask } from "./link.js";

const MICROVOLTS = 50;
const NAMED = 8;
const ADVICE = {
  flat: "Check the cable and the plug.",
  railed: "Check the contact, the reference and the ground.",
  quiet: "Check the contact, and that no gel bridges it to the reference.",
  noisy: "Add gel or saline, move the hair aside, and relax the face.",
};
let choices = { boards: [] };
let streams = null;
let recordings = [];
let rows = [];
let length = 1;
let isDrawn = true;

function offered(kind) {
  if (kind === "lsl") return (streams ?? []).map(([name, about]) => [name, `${name} (${about})`]);
  return { brainflow: choices.boards, file: recordings }[kind]?.map((name) => [name, name]) ?? [];
}

function hint(kind, isEmpty) {
  const where = choices.network ? "on the network" : "on this machine (--network looks further)";
  if (kind === "simulated") return "It follows the cues, and plays the game by itself.";
  if (kind === "lsl" && !streams) return `Search lists the streams ${where}.`;
  if (!isEmpty) return "";
  return {
    lsl: `No stream was found ${where}. Start the amplifier's program, and search again.`,
    brainflow: 'BrainFlow is not installed. In the bcinet folder, run: pip install ".[brainflow]"',
    file: "No run is recorded yet. For another file, start bcinet-live with --source file:PATH.",
  }[kind] ?? "";
}

function drawForm() {
  const kind = byId("kind").value;
  const options = offered(kind);
  fill("name", options, () => options.map(([value, text]) => element("option", { value }, text)));
  show("name-field", options.length);
  show("search", kind === "lsl");
  show("port-field", kind === "brainflow" && options.length);
  show("config-field", kind === "brainflow" && options.length);
  show("channels-field", kind !== "simulated" && !(kind === "given" && choices.given === "simulated"));
  say("source-hint", hint(kind, !options.length));
}

export function hearChoices(news) {
  const isFirst = !("given" in choices);
  choices = news;
  const given = byId("kind").options[0];
  Object.assign(given, { hidden: !news.given, textContent: news.given ?? "" });
  if (isFirst) byId("kind").value = news.given ? "given" : "lsl";
  drawForm();
}

export function hearStreams(news) {
  streams = news;
  byId("search").disabled = false;
  drawForm();
}

export function hearTraces(news) {
  length = news.length;
  rows = news.rows.map((row, i) => (news.anew ? row : rows[i].concat(row)).slice(-length));
  if (isDrawn) requestAnimationFrame(drawTraces);
  isDrawn = false;
}

function drawTraces() {
  isDrawn = true;
  const canvas = byId("traces");
  canvas.style.height = `${byId("electrodes").offsetHeight}px`;
  const width = (canvas.width = canvas.clientWidth * devicePixelRatio);
  const height = (canvas.height = canvas.clientHeight * devicePixelRatio) / rows.length;
  const pen = Object.assign(canvas.getContext("2d"), { strokeStyle: "#0b63a5", lineWidth: devicePixelRatio });
  rows.forEach((row, number) => {
    pen.beginPath();
    row.forEach((value, i) => {
      const share = Math.max(-1, Math.min(1, value / MICROVOLTS));
      pen.lineTo(((length - row.length + i) / length) * width, (number + 0.5 - share / 2) * height);
    });
    pen.stroke();
  });
}

function electrode(name) {
  const box = element("input", { type: "checkbox" });
  box.onchange = () => ask("tick", { kind: "electrodes", name, on: box.checked });
  const label = element("span", { className: "name", title: name }, name);
  return element("label", {}, box, label, element("span"));
}

function advice(channels, verdicts, leftOut) {
  const doubts = Object.entries(ADVICE).flatMap(([mark, remedy]) => {
    const names = channels.filter((name, i) => verdicts[i] === mark && !leftOut.includes(name));
    const more = names.length > NAMED ? ` and ${names.length - NAMED} more` : "";
    return names.length ? [`${names.slice(0, NAMED).join(", ")}${more} ${names.length === 1 ? "is" : "are"} ${mark}. ${remedy}`] : [];
  });
  if (channels.every((name) => /^ch\d+$/.test(name))) doubts.push("The channels have no names. Give them under Signal, so that the decoder can find the motor cortex.");
  return doubts.join(" ");
}

// What a user should know before starting a run.
export function doubtOf({ source, left_out, unfit }) {
  return unfit ?? advice(source.channels, source.verdicts, left_out);
}

function drawFolders({ folders, folder, busy }) {
  show("person", folders.length > 1);
  fill("folders", [folders, folder], () => folders.map(([value, text]) => element("option", { value, selected: value === folder }, text)));
  say("this-folder", `Recordings and decoders go into ${folder}`);
  byId("folders").disabled = Boolean(busy);
}

function drawNext({ use, can_cue }) {
  const isReady = use && (!can_cue || use.is_centred || !use.can_learn);
  byId("after-signal").dataset.step = isReady ? "use" : "quiet";
  say("after-signal", isReady ? "Next: use the decoder" : "Next: sit quietly");
}

let shownLeftOut;

export function draw(state) {
  const { source, left_out, recordings: runs } = state;
  drawFolders(state);
  drawNext(state);
  recordings = runs.map((run) => run.name);
  drawForm();
  show("check", source?.channels);
  if (!source?.channels) return;
  const { channels, verdicts, unit, read_as, trouble } = source;
  byId("electrodes").style.setProperty("--row", `${Math.max(20, Math.min(56, Math.floor(380 / channels.length)))}px`);
  fill("electrodes", channels, () => channels.map(electrode));
  const ticks = JSON.stringify([channels, left_out]);
  [...byId("electrodes").children].forEach(({ firstChild: box, lastChild: mark }, i) => {
    if (ticks !== shownLeftOut) box.checked = !left_out.includes(channels[i]);
    Object.assign(mark, { className: `mark ${verdicts?.[i] ?? ""}`, textContent: verdicts?.[i] ?? "…" });
  });
  shownLeftOut = ticks;
  const guess = verdicts && unit !== read_as ? ` Its size suggests that the signal is in ${read_as.replace("u", "µ")}.` : "";
  const isEmpty = channels.every((name) => left_out.includes(name));
  const doubt = isEmpty ? "No electrode is ticked." : verdicts ? advice(channels, verdicts, left_out) : trouble ? sentence(trouble) : "Judging the electrodes…";
  say("verdict", (doubt || "Every ticked electrode looks good.") + guess);
  byId("verdict").className = doubt ? "warning" : "fine";
}

["port", "channels", "config"].forEach(remember);
byId("folders").onchange = () => ask("folder", { path: byId("folders").value });
byId("kind").onchange = drawForm;
byId("search").onclick = () => {
  byId("search").disabled = true;
  ask("search");
};
onSubmit("connect", () => {
  const value = (id) => (byId(id).closest("label").hidden ? "" : byId(id).value);
  ask("connect", Object.fromEntries(["kind", "name", "port", "channels", "config"].map((id) => [id, value(id)])));
});
