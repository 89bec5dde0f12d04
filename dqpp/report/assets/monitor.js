"use strict";
(() => {
  const EVERY_MS = 500;
  const SILENT_MS = 2500;
  const element = (id) => document.getElementById(id);
  const make = (name, properties, ...children) => {
    const made = Object.assign(document.createElement(name), properties);
    made.append(...children);
    return made;
  };
  let last = { title: "dqpp monitor" }, heard = performance.now(), drawn = "";

  function number(label, value, colour, absent, unit) {
    const className = value === null ? "number absent" : "number";
    const shown = make("p", { className }, value === null ? absent : value.toFixed(0));
    shown.style.color = colour;
    return make("section", {}, make("h2", {}, label), shown, make("p", { className: "caption" }, unit));
  }

  function showNumbers({ status, sources = [], saturation, source, detectors = [], ecg }) {
    const absent = (words) => (status === "live" ? words : "no data");
    const tiles = [...sources].reverse().map(({ name, bpm, colour }) =>
      number(name, bpm, colour, absent(`no ${name} signal`), "per minute"));
    if (saturation) {
      const { pct, low, high, basis, fault, doubt } = saturation;
      const range = (low.at(-1) ?? null) === null ? null : `${low.at(-1).toFixed(0)} to ${high.at(-1).toFixed(0)}`;
      const why = doubt && doubt[0].toUpperCase() + doubt.slice(1);
      const unit = fault ?? (range ? `%${pct === null ? "" : ` (${range})`}, ${basis}` : why ?? `%, ${basis}`);
      tiles.splice(-1, 0, number(`${source} saturation`, pct, "#1c2430", absent(range ?? "no saturation"), unit));
    }
    element("numbers").replaceChildren(...tiles);
    element("quality-caption").textContent = source ? `How clearly each ${ecg ? "lead" : "detector"} shows the ${source} signal.` : "";
    const bar = (quality) => make("meter", { value: quality ?? 0, low: 0.15, high: 0.35, optimum: 1 });
    element("detectors").replaceChildren(...detectors.map(({ name, quality }) => make("label", {}, name, bar(quality))));
  }

  function plot(id, traces, height, xaxis, yaxis, more = {}) {
    const axis = ({ title, ...rest }) => ({ title: { text: title, standoff: 4 }, zeroline: false, ...rest });
    const layout = {
      height, margin: { l: 46, r: 10, t: 6, b: 36 }, font: { size: 11 }, showlegend: false,
      xaxis: axis(xaxis), yaxis: axis(yaxis), ...more,
    };
    Plotly.react(id, traces, layout, { staticPlot: true, responsive: true });
  }

  // One closed outline for each stretch without a gap.
  function band(x, low, high, colour) {
    const outline = [];
    for (let start = 0, end = 0; start < x.length; start = ++end) {
      while (end < x.length && low[end] !== null) end++;
      for (let i = start; i < end; i++) outline.push([x[i], high[i]]);
      for (let i = end - 1; i >= start; i--) outline.push([x[i], low[i]]);
      if (end > start) outline.push([null, null]);
    }
    const [xs, ys] = [0, 1].map((axis) => outline.map((point) => point[axis]));
    return { x: xs, y: ys, mode: "none", fill: "toself", fillcolor: `${colour}33` };
  }

  function showEcg({ leads, raw, residual, beats_s }, complex, colour) {
    const stacked = ({ start_s, step_s, values }, color) => values.map((lead, row) => ({
      x0: start_s, dx: step_s, y: lead.map((value) => (value === null ? null : 0.9 * value - row)),
      mode: "lines", line: { color, width: 1 },
    }));
    // Plotly reads tags in a label, and a lead's name is only text.
    const ticktext = leads.map((name) => name.replaceAll("&", "&amp;").replaceAll("<", "&lt;"));
    const rows = { title: "", range: [0.5 - leads.length, 0.7], tickvals: leads.map((_, row) => -row), ticktext, automargin: true };
    const height = Math.max(150, 60 + 45 * leads.length), range = [raw.start_s, 0];
    const beats = { x: beats_s, y: beats_s.map(() => 0.58), mode: "markers", marker: { color: colour, symbol: "triangle-down" } };
    plot("raw", stacked(raw, "#555555"), height, { title: "seconds before the last sample", range }, rows);
    plot("residual", [...stacked(residual, "#1c2430"), beats], height, { title: "seconds, 2 s behind the leads above", range }, rows);
    plot("complex", complex ? stacked(complex, colour) : [], height, { title: "seconds from the beat", range: [-0.2, 0.3] }, rows);
  }

  function showCharts({ time_s = [], sources = [], source, saturation, spectrogram, periods, beat, ecg, normal_bpm: [y0, y1] = [] }) {
    const line = (x, y, color) => ({ x, y, mode: "lines", line: { color, width: 2 } });
    const minutes = time_s.map((time) => time / 60), end = Math.max(10, minutes.at(-1) ?? 0);
    const hearts = sources.filter(({ name }) => name !== "respiration");
    const colour = sources.find(({ name }) => name === source)?.colour;
    const top = Math.max(210, ...hearts.flatMap(({ history }) => history).map((bpm) => bpm + 5));
    const paper = { gridcolor: "#e8b9b4", minor: { showgrid: true, gridcolor: "#f8e6e4" } };
    const usual = { type: "rect", xref: "paper", x0: 0, x1: 1, y0, y1, fillcolor: "#00000010", line: { width: 0 } };
    plot("rates", hearts.map(({ history, colour }) => line(minutes, history, colour)), 250,
      { title: "minutes", range: [end - 10, end], dtick: 1, ...paper, minor: { ...paper.minor, dtick: 0.5 } },
      { title: "bpm", range: [30, top], dtick: 30, ...paper, minor: { ...paper.minor, dtick: 10 } },
      { shapes: source === "fetal" ? [usual] : [] });
    element("trend-tile").hidden = !saturation;
    if (saturation) {
      const traces = [band(minutes, saturation.low, saturation.high, colour), line(minutes, saturation.history, colour)];
      plot("trend", traces, 170, { title: "minutes", range: [end - 10, end], dtick: 1 }, { title: "%", range: [0, 100], dtick: 20 });
    }
    for (const tile of document.querySelectorAll(".ecg, .light")) tile.hidden = tile.matches(".ecg") !== Boolean(ecg);
    if (ecg) return showEcg(ecg, beat, colour);
    const heatmap = spectrogram && {
      type: "heatmap", z: spectrogram.levels, x0: 1 - spectrogram.levels[0].length, dy: spectrogram.bin_bpm,
      y0: spectrogram.bin_bpm / 3, zmin: 0, zmax: 255, colorscale: "Viridis", showscale: false, zsmooth: "fast",
    };
    plot("spectrogram", heatmap ? [heatmap] : [], 200, { title: "seconds before the last sample" }, { title: "bpm" });
    plot("periods", periods ? [line(periods.s, periods.power, "#1c2430")] : [], 200,
      { title: "period (s)", range: [0.2, 1.5] }, { title: "power", range: [0, 1.05] });
    const twice = beat ? [...beat, ...beat] : [];
    plot("beat", [line(twice.map((_, point) => point / beat.length), twice, colour)], 200,
      { title: "beats", range: [0, 2] }, { title: "", range: [-1.1, 1.1], showticklabels: false });
  }

  function show(state) {
    const what = state.replay ? "replay" : "stream";
    const words = {
      live: state.replay ? "Replay" : "Live",
      waiting: "Waiting for samples",
      stalled: `The ${what} has stalled: nothing new for ${Math.round(state.age_s)} s`,
      ended: `The ${what} has ended`,
      lost: "The monitor does not answer",
    };
    element("title").textContent = state.title;
    Object.assign(element("status"), { textContent: words[state.status], className: state.status });
    element("status").style.background = state.replay && state.status === "live" ? "#0072b2" : "";
    showNumbers(state);
    const shown = `${state.status} ${state.time_s?.at(-1)}`;
    if (shown !== drawn) showCharts(state);
    drawn = shown;
    document.body.dataset.ready = "true";
  }

  // Without word from the monitor, nothing on the page may pass for the present.
  function checkSilence() {
    if (performance.now() - heard < SILENT_MS || last.status === "ended") return;
    show({
      ...last, status: "lost", beat: null, periods: null,
      sources: last.sources?.map((source) => ({ ...source, bpm: null })),
      detectors: last.detectors?.map((detector) => ({ ...detector, quality: null })),
      saturation: last.saturation && { ...last.saturation, pct: null, fault: null, doubt: null },
    });
  }

  async function ask() {
    try {
      const asked = performance.now();
      last = await (await fetch("state", { signal: AbortSignal.timeout(SILENT_MS) })).json();
      heard = asked;
      show(last);
    } catch {
      checkSilence();
    }
    if (last.status !== "ended") setTimeout(ask, EVERY_MS);
  }

  setInterval(checkSilence, EVERY_MS);
  document.addEventListener("visibilitychange", checkSilence);
  ask();
})();
