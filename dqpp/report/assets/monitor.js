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

  // Unless the stream is live, nothing on the page may pass for the present.
  function showNumbers({ status, sources = [], saturation, source, detectors = [], ecg }) {
    const live = status === "live";
    const number = (label, value, colour, absent, unit) => {
      const shown = live && value !== null
        ? make("p", { className: "number", style: `color: ${colour}` }, value.toFixed(0))
        : make("p", { className: "number absent" }, live ? absent : "no data");
      return make("section", {}, make("h2", {}, label), shown, make("p", { className: "caption" }, unit));
    };
    const tiles = sources.toReversed().map(({ name, bpm, colour }) => number(name, bpm, colour, `no ${name} signal`, "per minute"));
    if (saturation) {
      const { pct, low, high, basis, fault, doubt } = saturation;
      const range = (low.at(-1) ?? null) === null ? null : `${low.at(-1).toFixed(0)} to ${high.at(-1).toFixed(0)}`;
      const why = doubt && doubt[0].toUpperCase() + doubt.slice(1);
      const unit = fault ?? (range ? `%${pct === null ? "" : ` (${range})`}, ${basis}` : why ?? `%, ${basis}`);
      tiles.splice(-1, 0, number(`${source} saturation`, pct, "#1c2430", range ?? "no saturation", live ? unit : "%"));
    }
    element("numbers").replaceChildren(...tiles);
    element("quality-caption").textContent = source ? `How clearly each ${ecg ? "lead" : "detector"} shows the ${source} signal.` : "";
    const bar = (quality) => make("meter", { value: live ? quality : 0, low: 0.15, high: 0.35, optimum: 1 });
    element("detectors").replaceChildren(...detectors.map(({ name, quality }) => make("label", {}, name, bar(quality))));
  }

  function plot(id, x_label, x_range, panel) {
    const { data, layout } = figure({ x_label, x_range, panels: [{ height: 1.2, ...panel }] }, 0);
    Plotly.react(id, data, layout, { staticPlot: true, responsive: true });
  }

  function showEcg({ leads, raw, residual, beats_s }, complex, colour) {
    const top = leads.length - 1, range = [raw.start_s, 0];
    const stacked = ({ start_s, step_s, values }, colour) => values.map((lead, row) => ({
      x: lead.map((_, i) => start_s + i * step_s), y: lead.map((value) => (value === null ? null : 0.9 * value + top - row)), colour,
    }));
    const rows = { y_range: [-0.5, top + 0.7], y_names: leads.toReversed(), height: Math.max(0.8, 0.35 * leads.length) };
    const beats = { x: beats_s, y: beats_s.map(() => top + 0.58), colour, style: "dots" };
    plot("raw", "seconds before the last sample", range, { ...rows, lines: stacked(raw, "#777777") });
    plot("residual", "seconds, 2 s behind the leads above", range, { ...rows, lines: [...stacked(residual), beats] });
    plot("complex", "seconds from the beat", [-0.2, 0.3], { ...rows, lines: complex ? stacked(complex, colour) : [] });
  }

  function showCharts({ time_s = [], sources = [], source, saturation, spectrogram, periods, beat, ecg, normal_bpm }) {
    const x = time_s.map((time) => time / 60), end = Math.max(10, x.at(-1) ?? 0), colour = sources.find(({ name }) => name === source)?.colour;
    const hearts = sources.filter(({ name }) => name !== "respiration").map(({ history, colour }) => ({ x, y: history, colour }));
    const y_range = [30, Math.max(210, ...hearts.flatMap(({ y }) => y).map((bpm) => bpm + 5))];
    const ruled = source === "fetal" ? normal_bpm : [0, 0];
    plot("rates", "minutes", [end - 10, end], { y_label: "bpm", lines: hearts, y_range, ruled, height: 1.6 });
    element("trend-tile").hidden = !saturation;
    const trend = [{ ...saturation, x, y: saturation?.history, colour }];
    if (saturation) plot("trend", "minutes", [end - 10, end], { y_label: "%", lines: trend, y_range: [0, 100], height: 1 });
    for (const tile of document.querySelectorAll(".ecg, .light")) tile.hidden = tile.matches(".ecg") !== Boolean(ecg);
    if (ecg) return showEcg(ecg, beat, colour);
    const { levels: z = [[0]], bin_bpm: bin = 270 } = spectrogram ?? {}, extent = [-z[0].length, 0, -bin / 6, (z.length - 1 / 6) * bin];
    plot("spectrogram", "seconds before the last sample", extent.slice(0, 2), { y_label: "bpm", image: { z, extent } });
    const spectrum = periods ? [{ x: periods.s, y: periods.power }] : [], twice = beat ? [...beat, ...beat] : [];
    plot("periods", "period (s)", [0.2, 1.5], { y_label: "power", lines: spectrum, y_range: [0, 1.05] });
    const pulse = { x: twice.map((_, point) => point / beat.length), y: twice, colour };
    plot("beat", "beats", [0, 2], { lines: [pulse], y_range: [-1.1, 1.1] });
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

  function checkSilence() {
    if (performance.now() - heard < SILENT_MS || last.status === "ended") return;
    show({ ...last, status: "lost", beat: null, periods: null });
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
