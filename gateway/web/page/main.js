// Polls the daemon, and runs the header, the banners and the sound.

import { map, plot } from "./charts.js";
import { clock, fill, html, section } from "./dom.js";
import { showPanels } from "./panels.js";

const POLL_INTERVAL = 1000;
const HISTORY_EVERY = 3; // polls
const PATIENCE = 4000;
const BEEP_EVERY = 4; // polls

const element = (id) => document.getElementById(id);
let status, live, history, heardAt, audio;
let layer = "grip";

async function get(name) {
  // Not a relative address: fetch refuses one if the page's own has a password in it.
  const address = new URL(`api/${name}`, location.origin + location.pathname);
  const timeout = new AbortController();
  setTimeout(() => timeout.abort(), PATIENCE);
  const response = await fetch(address, { signal: timeout.signal });
  if (!response.ok) throw new Error(response.statusText);
  return response.json();
}

function showHeader() {
  const place = status.position;
  const sources = { gps: "GPS time", ntp: "network time", unverified: "unverified time" };
  document.title = element("name").textContent = status.id;
  const fix = place ? `${place.lat.toFixed(5)}, ${place.lon.toFixed(5)}` : "no position";
  element("fix").textContent = `${fix} · ${clock(status.time)} ${sources[status.clock]}`;
}

function showCharts() {
  if (!history) return;
  const { track, road } = history;
  const moving = status.devices.position && track.length;
  section("track", moving, (width) => map(track, layer, status.position?.heading_deg, width));
  const sensors = road.filter((sensor) => status.devices[sensor.device]);
  const temperatures = {
    solid: ["surface_temp_c", "road °C"],
    dashed: ["air_temp_c", "air"],
    dotted: ["dew_point_c", "dew point"],
  };
  section("road", sensors.length, (width) =>
    sensors.flatMap((sensor) => [
      ...(sensors.length > 1 ? [html("b", {}, `${sensor.device}, unit ${sensor.unit}`)] : []),
      ...plot(sensor, status.time, { solid: ["grip", "grip"] }, width, [0, 0.5, 1]),
      ...plot(sensor, status.time, temperatures, width),
    ]),
  );
}

const lostSpreaders = () =>
  Object.entries(status?.devices ?? {})
    .filter(([, { driver }]) => driver === "clearroads")
    .filter(([name, { state }]) => state === "down" || live.lost_spreaders.includes(name))
    .map(([name]) => name);

function showBanners(connected) {
  const since = heardAt ? ` What is shown is from ${clock(heardAt)}.` : "";
  const texts = connected
    ? [
        ...lostSpreaders().map((name) => `SPREADER COM LOST: ${name}`),
        status.spool.fault && `NOT RECORDING: ${status.spool.fault}`,
      ]
    : [`No contact with the gateway.${since}`];
  document.body.classList.toggle("stale", !connected);
  fill(element("banners"), texts.filter(Boolean).map((text) => html("p", { class: "banner" }, text)));
}

function beep() {
  const tone = new OscillatorNode(audio, { type: "triangle", frequency: 880 });
  tone.connect(audio.destination);
  tone.start();
  tone.stop(audio.currentTime + 0.3);
}

async function poll(round) {
  try {
    await show(round);
  } finally {
    setTimeout(poll, POLL_INTERVAL, round + 1);
  }
}

async function show(round) {
  const charted = round % HISTORY_EVERY === 0 || !history;
  try {
    [status, live, history] = await Promise.all([get("status"), get("live"), charted ? get("history") : history]);
  } catch {
    showBanners(false);
    return;
  }
  heardAt = status.time;
  showBanners(true);
  showHeader();
  showPanels(status, live);
  if (charted) showCharts();
  if (audio && lostSpreaders().length && round % BEEP_EVERY === 0) beep();
}

function setNight(night) {
  document.documentElement.classList.toggle("night", night);
  element("theme").textContent = night ? "Day" : "Night";
}

const darkness = matchMedia("(prefers-color-scheme: dark)");
darkness.onchange = () => setNight(darkness.matches);
setNight(darkness.matches);
element("theme").onclick = () => setNight(!document.documentElement.classList.contains("night"));

// A browser allows sound only after a touch, so this cannot be remembered.
element("sound").onclick = ({ target }) => {
  audio?.close();
  audio = audio ? null : new AudioContext();
  target.setAttribute("aria-pressed", Boolean(audio));
  target.textContent = audio ? "Sound on" : "Sound off";
  if (audio) beep();
};

const layerButtons = document.querySelectorAll("[data-layer]");
for (const button of layerButtons) {
  button.onclick = () => {
    layer = button.dataset.layer;
    for (const each of layerButtons) each.setAttribute("aria-pressed", each === button);
    showCharts();
  };
}

addEventListener("resize", showCharts);
poll(0);
