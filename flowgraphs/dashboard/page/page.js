// Asks the receiver for its state twice a second, and shows it.
// Anyone can transmit a payload, so all text goes in through textContent.

import { Plot, ceilingOf, rangeOf } from "./plots.js";

const PERIOD_MS = 500, TIMEOUT_MS = 5000;
const SILENCE_DB = -200;

const element = (id) => document.getElementById(id);
const whole = (value) => Math.round(value).toLocaleString("en");
const signed = (value, digits) => (value >= 0 ? "+" : "") + value.toFixed(digits);
const decibels = (tenths) => tenths.map((value) => value / 10);
const audible = (levels) => levels.filter((level) => level > SILENCE_DB);

let run = null, lastSpectrum = 0, spectra = [], earlierTotals = [];

function showStatus(text, kind) {
  Object.assign(element("status"), { textContent: text, className: kind });
}

function showTile(id, value, detail, fault = false) {
  element(id).querySelector("strong").textContent = value;
  element(id).querySelector("small").textContent = detail;
  element(id).classList.toggle("fault", fault);
}

function showTotals({ totals, simulated }) {
  earlierTotals = [...earlierTotals.slice(-9), totals];
  const [first] = earlierTotals, { counters, latency_ms: latency } = totals;
  const rate = (name) => (totals[name] - first[name]) / (totals.seconds - first.seconds) || 0;
  const score = totals.pupe === null ? "" : `, PUPE ${totals.pupe.toFixed(4)}`;
  const refused = totals.refused ? `, ${whole(totals.refused)} words refused` : "";
  showTile("decoded", whole(totals.messages), `${whole(rate("messages"))} a second${score}`);
  showTile("frames", whole(totals.frames), `${rate("frames").toFixed(1)} a second${refused}`);
  showTile("delay", latency.max ? `${latency.p50.toFixed(1)} ms` : "–", `median; p99 ${latency.p99.toFixed(1)} ms`);
  const reduced = totals.reduced ? `, ${whole(totals.reduced)} with less effort` : "";
  showTile("dropped", whole(totals.dropped), `of ${whole(totals.slots)}${reduced}`, totals.dropped > 0);

  if (simulated) {
    showTile("lock", "Known", "from the simulation");
    showTile("carrier", "None", "from the simulation");
    return;
  }
  const losses = `${whole(counters.locks_lost ?? 0)} jumps, ${whole(counters.lost_samples ?? 0)} samples lost`;
  showTile("lock", counters.locked ? "Locked" : "Searching", losses, !counters.locked);
  const { carrier_offset_hz: hertz, carrier_offset_ppm: ppm = 0, clock_drift_ppm: drift = 0 } = counters;
  const offset = hertz === undefined ? `${signed(ppm / 1e4, 3)}%` : `${signed(hertz, 0)} Hz`;
  showTile("carrier", counters.locked ? offset : "–", counters.locked ? `clock drift ${signed(drift, 0)} ppm` : "");
}

function frequencyAxis({ sample_rate: rate, frequency }) {
  if (!rate) return { across: [-0.5, 0.5], unit: "parts of the sample rate" };
  const centre = frequency ? ` from ${Number((frequency / 1e6).toFixed(6))} MHz` : "";
  return { across: [-rate / 2e3, rate / 2e3], unit: `kHz${centre}` };
}

function showSignal(state) {
  spectra = [...state.spectra.map(decibels).reverse(), ...spectra].slice(0, state.kept_spectra);
  if (!spectra.length) return;
  const { across, unit } = frequencyAxis(state), [newest] = spectra;
  element("axis").textContent = `dBFS, against ${unit}`;
  const range = rangeOf(audible(spectra.slice(0, 25).flat()), 5), step = (across[1] - across[0]) / newest.length;
  const trace = newest.map((power, bin) => [across[0] + bin * step, Math.max(power, range[0])]);
  new Plot("spectrum", across, range).area(trace, "signal");
  new Plot("waterfall", across, null).image(spectra, state.kept_spectra, range);

  const levels = decibels(state.levels), [low, high] = rangeOf(audible(levels), 5);
  const plot = new Plot("levels", [-0.5, levels.length - 0.5], [low - 10, high], { whole: true });
  const points = levels.map((level, antenna) => [antenna, level]);
  plot.bars(points.filter(([, level]) => level > SILENCE_DB), 1, "signal");
  plot.bars(points.filter(([, level]) => level <= SILENCE_DB).map(([antenna]) => [antenna, low - 9]), 1, "fault");
}

function showSlots({ slots, kept_slots: kept }) {
  const across = [0.5 - kept, 0.5], aged = slots.map((slot, index) => [index + 1 - slots.length, slot]);
  const most = ceilingOf(slots.map((slot) => slot.users), 4), plot = new Plot("slots", across, [0, most]);
  plot.bars(aged.map(([age, slot]) => [age, slot.users]), 1, "users");
  plot.bars(aged.filter(([, slot]) => slot.dropped).map(([age]) => [age, most]), 1, "fault");
  const delays = aged.filter(([, slot]) => slot.latency !== null).map(([age, slot]) => [age, 1e3 * slot.latency]);
  new Plot("latency", across, [0, ceilingOf(delays.map(([, delay]) => delay), 1)]).area(delays, "delay");
}

function showUsers({ users }) {
  const ratios = users.map(([snr]) => snr), range = rangeOf(ratios, 5), width = (range[1] - range[0]) / 20;
  const counts = new Array(20).fill(0);
  for (const snr of ratios) counts[Math.floor((snr - range[0]) / width)]++;
  const bars = counts.map((count, bin) => [range[0] + (bin + 0.5) * width, count]);
  new Plot("snr", range, [0, ceilingOf(counts, 4)]).bars(bars, width, "users");

  const points = users.map(([, carrier, timing]) => [timing, 100 * carrier]);
  const [late, high] = [1, 0.05].map((least, axis) => ceilingOf(points.map((point) => Math.abs(point[axis])), least));
  new Plot("offsets", [-late, late], [-high, high]).dots(points, "users");
}

function showMessages({ messages }) {
  element("when").textContent = messages[0]?.time ? "Time (UTC)" : "Sample";
  const rows = messages.map((message) => {
    const { carrier_offset: carrier = 0, timing_offset: timing = 0 } = message, row = document.createElement("tr");
    const cells = [
      message.time?.slice(11, 23) ?? message.sample,
      message.frame,
      message.slot,
      message.snr_db.toFixed(1),
      signed(100 * carrier, 3),
      signed(timing, 2),
      message.payload,
      (message.text ?? "").replace(/\p{C}/gu, "\ufffd"),
    ];
    for (const text of cells) row.insertCell().textContent = text;
    return row;
  });
  element("messages").replaceChildren(...rows);
}

function show(state) {
  if (state.run !== run) {
    const restarted = run !== null;
    [run, lastSpectrum, spectra, earlierTotals] = [state.run, 0, [], []];
    if (restarted) return; // these spectra were chosen by the last run's numbers
  }
  lastSpectrum = state.last_spectrum;
  element("heading").textContent = state.heading;
  if (state.totals) showTotals(state);
  for (const showPart of [showSignal, showSlots, showUsers, showMessages]) showPart(state);
  showStatus(...(state.totals?.seconds ? ["Live", "live"] : ["Starting", ""]));
}

async function poll() {
  const state = await fetch(`state?after=${lastSpectrum}`, { signal: AbortSignal.timeout(TIMEOUT_MS) })
    .then((response) => response.json())
    .catch(() => showStatus("The receiver has ended, or does not answer", "fault"));
  // A hidden tab gets no animation frames, and so asks for nothing.
  setTimeout(() => requestAnimationFrame(poll), PERIOD_MS);
  if (state) show(state);
}

poll();
