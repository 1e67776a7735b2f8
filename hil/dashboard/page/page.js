// Asks the server for news, keeps a bounded history, and says how far it can be trusted.

import { charts, windowOf } from "./charts.js";
import { beginControls, credentials, showControls } from "./controls.js";
import { beginGlobe, boresightsOf, drawGlobe } from "./globe.js";
import { chunks } from "./space.js";
import { byId, element, figure, say } from "./words.js";

const POLL_MS = 200, LOST_MS = 1500;
const LEAST_REST_MS = 150, MOST_REST_MS = 400, CHART_SHARE = 0.08; // of a processor: a slow host draws less often
const CONDITIONS = [["good", "good"], ["doubtful", "warn"], ["failing", "bad"], ["dropped", "bad"]];
const MODE_TONES = { disarmed: "", armed: "good", stopping: "warn", faulted: "bad" };
const EVENT_TONES = new Map([["fault", "bad"], ["degraded", "warn"], ["warning", "warn"], ["stop", "warn"], ["operator", "blue"]]);

let news = { phase: "waiting", obstacle: "not connected", server: "", revision: 0, directions: [] };
let run = null, rows = [], plan = [], heardMs = performance.now(), drawn = "";
const outdated = new Set();

function begin(next) {
  [run, rows, plan] = [next, [], []];
  const setup = run?.setup;
  const details = setup ? [setup.title && setup.scenario, setup.bench, setup.backend, `${setup.rate_hz} Hz`, `run ${setup.run_id}`] : [];
  byId("title").title = say(byId("title"), setup ? setup.title || setup.scenario : "gyrostat-hil").textContent;
  byId("details").title = say(byId("details"), details.filter(Boolean).join(" · ")).textContent;
  say(byId("source"), !setup?.watched ? "estimated" : setup.backend === "hardware" ? "measured" : "true");
  byId("events").replaceChildren();
  byId("devices").replaceChildren(...(setup?.device_names ?? []).map((name) => element("li", element("span", name), element("span"))));
  for (const chart of charts) chart.begin(run);
  beginControls(setup && boresightsOf(setup)[0]);
  beginGlobe(setup);
}

function take(next) {
  if ("run" in next) begin(next.run);
  if (next.plan) plan = chunks(next.plan, 4);
  if (next.rows.length) rows = rows.concat(next.rows).slice(-run.most_rows);
  if (next.rows.length || next.run) charts.forEach((chart) => outdated.add(chart));
  for (const { t_s, kind, text } of next.events) {
    byId("events").prepend(element("li", element("time", figure(t_s, 1, " s")), say(element("span"), text, EVENT_TONES.get(kind))));
    byId("events").children[run.most_events]?.remove();
  }
  news = next;
}

// A headline, the rest of the story, and a tone.
function statusOf(phase, lost_s) {
  const { now, result } = news, replay = run?.setup.replay;
  switch (phase) {
    case "lost":
      return ["No connection", `dashboard silent for ${figure(lost_s, 0)} s. To stop a run, use: hil send abort`];
    case "stale":
      return ["No data", `nothing for ${figure(news.silence_s, 0)} s. These values are old, and the rig's state is unknown`];
    case "waiting":
      return ["Waiting", news.telemetry ? `for a run on ${news.telemetry}` : ""];
    case "starting":
      return ["Starting", run.setup.watched && run.setup.backend !== "hardware" ? "waiting for the firmware to arm a wheel" : "waiting for the devices and a first attitude", "blue"];
    case "stopped":
      return ["Stopped", `the run ended ${figure(news.silence_s, 0)} s ago; waiting for its verdict`];
    case "ended": {
      const closed = lost_s ? ". The dashboard has closed" : "";
      return [result.verdict, `${replay ? "replay: " : ""}${result.reason}${closed}`, result.verdict === "pass" ? "good" : "bad"];
    }
  }
  const ailing = run.setup.device_names.filter((_, i) => news.health?.condition[i] > 1);
  const story = [replay ? now.mode : "live", now.step >= 0 && `step ${now.step}`, now.guarding && "the guard is acting", ailing.length && `trouble with ${ailing.join(", ")}`];
  const tone = ailing.length && now.mode === "armed" ? "warn" : MODE_TONES[now.mode];
  return [replay ? "Replay" : now.mode, story.filter(Boolean).join(" · "), replay ? "blue" : tone];
}

function showStatus() {
  const silent_ms = performance.now() - heardMs, lost = silent_ms > LOST_MS;
  const phase = lost && !(news.one_run && news.phase === "ended") ? "lost" : news.phase;
  const [headline, story, tone = ""] = statusOf(phase, lost ? silent_ms / 1000 : 0);
  say(byId("headline"), headline);
  say(byId("story"), story);
  byId("status").className = tone;
  document.body.classList.toggle("stale", phase === "lost" || phase === "stale");
  const title = `${headline.toUpperCase()} · ${byId("title").textContent}`;
  if (document.title !== title) document.title = title;
  showControls(news, run?.setup, phase);
}

function showValues() {
  const { now, health } = news, setup = run?.setup;
  say(byId("clock"), now ? figure(now.t_s, 1, " s") : "");
  for (const chart of charts) chart.showNow(now);
  [...byId("devices").children].forEach((row, i) => {
    const [word, tone] = CONDITIONS[health?.condition[i]] ?? ["unknown", ""];
    say(row.lastChild, word + (tone !== "good" && health?.silence_s[i] >= 1 ? `, ${figure(health.silence_s[i], 0)} s` : ""), tone);
  });
  for (const [id, count] of Object.entries({ missed: now?.missed, lost: news.lost, ignored: news.ignored })) {
    say(byId(id), figure(count, 0), count ? "warn" : "");
  }
  const version = [news.server, news.revision, now?.t_s].join();
  if (version === drawn) return;
  drawn = version;
  const trail = [...rows, now].filter(Boolean).map((row) => row.attitude);
  drawGlobe({ setup, plan, trail, attitude: now?.attitude, directions: news.directions, boresights: setup ? boresightsOf(setup) : [[0, 0, 1]] });
}

async function poll() {
  const askedMs = performance.now();
  try {
    const response = await fetch(`news?server=${news.server}&since=${news.revision}`, {
      headers: credentials(), cache: "no-store", signal: AbortSignal.timeout(5000),
    });
    take(await response.json());
    showValues();
    heardMs = askedMs; // only now: news that could not be shown is no news
  } catch (error) {
    console.debug(error);
  }
  showStatus();
  setTimeout(poll, POLL_MS);
}

// One chart at a time, so that a click never waits for all six.
function drawNextChart() {
  const beganMs = performance.now(), [chart] = outdated;
  try {
    if (chart && run && !document.hidden) {
      outdated.delete(chart);
      chart.draw(...windowOf(run, rows));
    }
  } finally {
    const restMs = (performance.now() - beganMs) / CHART_SHARE;
    // When the time axis steps, and when there is no run left to disturb.
    const behind = [...outdated][0]?.end_s !== chart?.end_s || news.phase === "ended";
    const hurry = behind && run && outdated.size && !document.hidden;
    setTimeout(drawNextChart, hurry ? 0 : Math.min(MOST_REST_MS, Math.max(LEAST_REST_MS, restMs)));
  }
}

addEventListener("resize", () => {
  drawn = "";
  showValues();
  charts.forEach((chart) => outdated.add(chart));
});
setInterval(showStatus, 500);
poll();
// Plotly is large, and Abort must not wait for it.
document.head.append(Object.assign(element("script"), { src: "plotly.min.js", onload: drawNextChart }));
