// The figures and the lists.

import { fill, html, number, section, when, words } from "./dom.js";

const FRESH = 30_000; // milliseconds for which a road reading is shown as the present one
const TONES = { up: "good", normal: "good", opening: "warn", idle: "warn", silent: "warn", ended: "warn" };

const state = (word, tone = TONES[word] ?? "bad") => html("span", { class: tone }, word);

const row = (name, value, note) =>
  html("div", { class: "row" }, html("b", {}, name), html("span", {}, value), note && html("small", {}, note));

const figure = (name, value, unit) =>
  html("div", { class: "figure" }, html("h2", {}, name), html("b", {}, value, unit && html("small", {}, ` ${unit}`)));

const size = (bytes) =>
  bytes >= 1e9 ? `${number(bytes / 1e9, 1)} GB` : `${number(bytes / 1e6, 1)} MB`;

const list = (id, items, make) => section(id, items.length, () => items.map(make));

// The newest record of a type from each device that is configured.
const newest = (status, live, type) =>
  Object.keys(status.devices).map((name) => live.latest[name]?.[type]).filter(Boolean);

function figures(status, live) {
  const speed = status.position?.speed_mps;
  const shown = speed == null ? [] : [figure("Speed", number(speed * 3.6), "km/h")];
  for (const { data, time } of newest(status, live, "md30.reading").slice(0, 1)) {
    const now = Math.abs(new Date(status.time) - new Date(time)) < FRESH ? data : {};
    shown.unshift(
      figure("Surface", words(now.surface_state)),
      figure("Grip", number(now.grip, 2)),
      figure("Road", number(now.surface_temp_c, 1), "°C"),
      figure("Air", number(now.air_temp_c, 1), "°C"),
    );
  }
  fill(document.getElementById("figures"), shown);
}

function device([name, each]) {
  const damaged = each.bad_frames && `${number(each.bad_frames)} damaged frames`;
  const news = each.reason ?? each.latest ?? `${number(each.records)} records`;
  const notes = new Set([news, each.advice, damaged].filter(Boolean));
  return row(name, state(each.state), [...notes].join(" · "));
}

function alarm({ type, device: source, time, data }, now) {
  const titles = {
    "adec.wrong_way": "Wrong-way driver",
    "sunguide.event": "Barrier hit",
    "md30.slippery": "Slippery road",
    "vbs.event": "Interlock",
    "gateway.spool_damaged": "Spool rebuilt",
  };
  const detail = [
    source,
    type === "vbs.event" ? words(data.name) : data.name,
    data.plc != null && !data.name && `station ${data.plc}/${data.unit}`,
    data.address != null && !data.name && `detector ${data.address}`,
    data.grip != null && `grip ${number(data.grip, 2)}`,
    data.alcohol_mg_l != null && `${number(data.alcohol_mg_l, 2)} mg/l`,
    data.reason,
  ];
  const title = state(titles[type] ?? data.message ?? type, "warn");
  return row(title, when(time, now), detail.filter(Boolean).join(" · "));
}

function text(value) {
  if (typeof value === "boolean") return value ? "yes" : "no";
  if (typeof value !== "number") return value ?? "–";
  return value.toLocaleString([], { maximumFractionDigits: 7 }); // it may be a latitude
}

function spreader(record, status, live) {
  const grants = live.latest[record.device]["clearroads.configuration"]?.data.parameters ?? [];
  const units = new Map(grants.map(({ name, unit }) => [name, unit]));
  const values = Object.entries(record.data.values).map(([name, value]) =>
    row(name, [text(value), units.get(name) && html("small", {}, ` ${units.get(name)}`)]),
  );
  return [html("small", {}, `${record.device}, at ${when(record.time, status.time)}`), ...values];
}

function storage({ spool, uplinks, time }) {
  const condition = state(spool.fault ? "failing" : spool.full ? "full" : "ok", spool.fault || spool.full ? "bad" : "good");
  const use = `${number(spool.last_seq)} records · ${size(spool.size)} of ${size(spool.max_size)}`;
  const rows = Object.entries(uplinks).map(([name, each]) => {
    const notes = [
      each.backlog ? `${number(each.backlog)} to send` : "all sent",
      each.oldest && `the oldest from ${when(each.oldest, time)}`,
      each.set_aside && `${number(each.set_aside)} set aside`,
      each.state !== "up" && each.last_error,
    ];
    return row(name, state(each.state), notes.filter(Boolean).join(" · "));
  });
  const none = row("uplinks", "none", "Records stay on this computer.");
  return [row("spool", condition, spool.fault ?? use), ...(rows.length ? rows : [none])];
}

function lane(each, linked) {
  const flowing = each.queue ? state("queue", "warn") : state(each.count ? "flowing" : "empty", "good");
  const speed = each.count ? ` · mean ${number(each.mean_speed_kmh)} km/h` : "";
  const condition = linked && each.answering ? flowing : state("no answer");
  return row(each.name ?? `${each.device} ${each.address}`, condition, `${number(each.count)} vehicles${speed}`);
}

function station(each, linked) {
  const parts = [each.switch, each.lamp];
  const word = each.switch === "event" ? "tripped" : parts.includes("failed") ? "needs repair" : words(each.switch);
  const name = each.name ?? `${each.device} ${each.plc}/${each.unit}`;
  const condition = state(linked && each.answering ? word : "no answer");
  return row(name, condition, each.switch && `switch ${each.switch} · lamp ${each.lamp}`);
}

function picture({ seq, time, data }, now) {
  const caption = `${data.name ?? `detector ${data.address}`} · ${words(data.trigger)} · ${when(time, now)}`;
  const src = `api/pictures/${seq}.jpg`;
  const image = html("a", { href: src }, html("img", { src, alt: caption }));
  return html("figure", {}, image, html("figcaption", {}, caption));
}

export function showPanels(status, live) {
  const configured = (each) => Object.hasOwn(status.devices, each.device);
  const linked = (each) => status.devices[each.device].state === "up";
  const spreaders = newest(status, live, "clearroads.event");
  figures(status, live);
  list("devices", Object.entries(status.devices), device);
  section("alarms", true, () =>
    live.alarms.length ? live.alarms.map((each) => alarm(each, status.time)) : [state("none", "good")],
  );
  section("spreader", spreaders.length, () => spreaders.flatMap((each) => spreader(each, status, live)));
  section("storage", true, () => storage(status));
  list("lanes", live.lanes.filter(configured), (each) => lane(each, linked(each)));
  list("stations", live.stations.filter(configured), (each) => station(each, linked(each)));
  list("pictures", live.pictures, (each) => picture(each, status.time));
}
