// Quiet: 30 seconds of rest, which start a new decoder or re-centre the one in use.

import { suggestMovements } from "./calibrate.js";
import { byId, onSubmit, remember, say, show } from "./dom.js";
import { ask } from "./link.js";
import { doubtOf } from "./signal.js";

export function draw(state) {
  const { use, busy } = state;
  const goesOn = use && !use.why_not_recentred;
  say("quiet-doubt", doubtOf(state));
  show("recentre", goesOn);
  say("start-recentring", `Re-centre ${use?.name}, and go on with it`);
  say("why-new", goesOn ? "Or begin again, for instance with other movements. Earlier decoders are kept." : (use?.why_not_recentred ?? ""));
  suggestMovements("new-movements", state);
  byId("start-quiet").className = goesOn ? "" : "primary";
  ["start-recentring", "start-quiet"].forEach((id) => (byId(id).disabled = Boolean(busy)));
}

remember("new-movements");
onSubmit("recentre", () => ask("quiet", { movements: null }));
onSubmit("start-anew", () => ask("quiet", { movements: byId("new-movements").value }));
