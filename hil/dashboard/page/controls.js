// The buttons. Each command names the run that was on the screen when it was pressed.

import { byId, say } from "./words.js";

const TONES = { accepted: "blue", refused: "bad", unknown: "bad" };
let shown = null, presses = 0;

// Out of the address bar, where a projector would show it.
function takeToken() {
  const token = location.hash.match(/^#token=([\w-]+)$/)?.[1];
  if (!token) return;
  sessionStorage.setItem("token", token);
  history.replaceState(null, "", location.pathname);
}
takeToken();
addEventListener("hashchange", takeToken);

export const credentials = () => ({ Authorization: `Bearer ${sessionStorage.getItem("token")}` });

async function send(verb, step = null) {
  const press = ++presses;
  say(byId("reply"), verb === "slew" ? "planning the slew…" : `sending ${verb}…`);
  let outcome;
  try {
    const response = await fetch("command", {
      method: "POST", headers: credentials(), body: JSON.stringify({ verb, step, ...shown }),
      signal: AbortSignal.timeout(verb === "slew" ? 35000 : 7000), priority: "high",
    });
    outcome = await response.json();
  } catch {
    outcome = { kind: "unknown", text: `the dashboard does not answer, so the ${verb} may not have gone. Use hil send ${verb}` };
  }
  const text = outcome.kind === "refused" ? `${verb} not done: ${outcome.text}` : outcome.text;
  // A slew's late answer must not hide what became of an abort.
  if (press === presses) say(byId("reply"), text, TONES[outcome.kind]);
}

function numbers(id, count, complaint) {
  const values = byId(id).value.split(/[\s,]+/).filter(Boolean).map(Number);
  if (values.length !== count || !values.every(Number.isFinite)) throw new Error(complaint);
  return values;
}

for (const verb of ["abort", "hold", "resume"]) byId(verb).onclick = () => send(verb);
byId("slew-form").onsubmit = (event) => {
  event.preventDefault();
  try {
    const boresight = numbers("boresight", 3, "the axis needs three numbers, like 0, 0, 1");
    const step = { to: { boresight, direction: numbers("direction", 3, "the direction needs three numbers, like 1, 0, 0") } };
    if (byId("max-rate").value.trim()) [step.max_rate_deg_s] = numbers("max-rate", 1, "the rate needs one number, or none");
    send("slew", step);
  } catch (error) {
    say(byId("reply"), error.message, "bad");
  }
};

// A goal that was typed for one run is not left ready for the next.
export function beginControls(boresight) {
  presses++;
  say(byId("reply"), "");
  byId("slew-form").reset();
  if (boresight) byId("boresight").value = boresight.map((x) => Number(x?.toFixed(6))).join(", ");
}

// Without fresh data only Abort is offered: the run may be alive, though we cannot see it.
export function showControls(news, setup, phase) {
  shown = { run_id: setup?.run_id, seen_s: news.clock_s };
  byId("buttons").disabled = Boolean(news.obstacle);
  for (const id of ["hold", "resume", "slew"]) byId(id).disabled = phase !== "live" || setup.watched;
  const powerless = setup?.watched && setup.backend === "hardware" && "Firmware flies this table. Abort ends the run, but cannot stop the table";
  say(byId("obstacle"), news.obstacle || powerless || news.doubt, news.obstacle ? "" : "warn");
}
