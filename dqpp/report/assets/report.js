"use strict";
addEventListener("DOMContentLoaded", async () => {
  const MOST_POINTS = 3000;
  const GAP = 65535;
  const RULED_MINUTES = 30;
  const CROWD = 200;
  const INK = "#222222";
  const given = (id) => JSON.parse(document.getElementById(id).textContent);
  const bytes = (text) => {
    const letters = atob(text);
    const all = new Uint8Array(letters.length);
    for (let i = 0; i < all.length; i++) all[i] = letters.charCodeAt(i);
    return all;
  };
  // Plotly reads some tags in its labels.
  const plain = (text) => text.replace(/&/g, "&amp;").replace(/</g, "&lt;").replace(/>/g, "&gt;");
  const values = ({ low, step, levels }) =>
    Float64Array.from(new Uint16Array(bytes(levels).buffer), (level) => (level === GAP ? NaN : low + step * level));

  function unpack(line) {
    const y = values(line.y);
    const { first, last } = line.x;
    const x = Array.isArray(line.x) ? line.x : y.map((_, i) => first + ((last - first) * i) / (y.length - 1));
    return { ...line, x, y, spread: line.spread && values(line.spread) };
  }

  // What is in view of a long line, as the least and the greatest of each stretch, so that no peak is lost.
  function inView({ x, y, style }, [from, to]) {
    if (x.length <= MOST_POINTS) return { x: Array.from(x), y: Array.from(y) };
    const start = Math.max(0, x.findLastIndex((at) => at <= from));
    const end = Math.min(x.length, x.findLastIndex((at) => at <= to) + 2);
    const run = style === "dots" ? 1 : Math.ceil((2 * (end - start)) / MOST_POINTS);
    if (run <= 2) return { x: Array.from(x.slice(start, end)), y: Array.from(y.slice(start, end)) };
    const shown = { x: [], y: [] };
    for (let i = start; i < end; i += run) {
      let least = i, greatest = i;
      for (let j = i; j < Math.min(i + run, end); j++) {
        if (y[j] < y[least] || isNaN(y[least])) least = j;
        if (y[j] > y[greatest] || isNaN(y[greatest])) greatest = j;
      }
      for (const j of [Math.min(least, greatest), Math.max(least, greatest)]) {
        shown.x.push(x[j]);
        shown.y.push(y[j]);
      }
    }
    return shown;
  }

  function heatmap({ rows, levels, extent: [left, right, bottom, top] }) {
    const all = bytes(levels);
    const columns = all.length / rows, dx = (right - left) / columns, dy = (top - bottom) / rows;
    const z = Array.from({ length: rows }, (_, row) => all.subarray(row * columns, (row + 1) * columns));
    return {
      type: "heatmap", z, dx, dy, x0: left + dx / 2, y0: bottom + dy / 2, zmin: 0, zmax: 255, zsmooth: "fast",
      colorscale: [[0, "#fff"], [0.5, "#cfcfcf"], [1, "#3c3c3c"]], showscale: false, hoverinfo: "skip",
    };
  }

  // One closed outline for each stretch without a gap.
  function band({ x, y, spread, colour }) {
    const outline = [];
    for (let start = 0, end = 0; start < y.length; start = ++end) {
      while (end < y.length && Number.isFinite(y[end] + spread[end])) end++;
      for (let i = start; i < end; i++) outline.push([x[i], y[i] + spread[i]]);
      for (let i = end - 1; i >= start; i--) outline.push([x[i], y[i] - spread[i]]);
      if (end > start) outline.push([null, null]);
    }
    return {
      x: outline.map(([at]) => at), y: outline.map(([, value]) => value),
      fill: "toself", fillcolor: `${colour}33`, mode: "none", hoverinfo: "skip", showlegend: false,
    };
  }

  // A cardiotocogram's paper, as the monitor has it.
  function rule(layout, suffix, minutes, [y0, y1]) {
    const lines = (major, minor) =>
      ({ gridcolor: "#e8b9b4", dtick: major, minor: { showgrid: true, gridcolor: "#f8e6e4", dtick: minor } });
    Object.assign(layout[`yaxis${suffix}`], lines(30, 10));
    Object.assign(layout.xaxis, minutes <= RULED_MINUTES ? lines(1, 0.5) : lines());
    layout.shapes.push({ ...across(suffix), type: "rect", y0, y1, fillcolor: "#00000010", line: { width: 0 } });
  }

  const across = (suffix) => ({ xref: "paper", x0: 0, x1: 1, yref: `y${suffix}` });

  async function draw(chart) {
    const element = document.getElementById(`chart-${chart.name}`);
    const narrow = innerWidth < 650;
    const above = (panel) => (narrow && panel.legend && panel.title ? 50 : 30);
    const tall = (panel) => (narrow ? 105 : 130) * panel.height;
    const height = chart.panels.reduce((sum, panel) => sum + above(panel) + tall(panel), 0);
    const panels = chart.panels.map((panel) => ({ ...panel, lines: panel.lines.map(unpack) }));
    const ends = panels.flatMap(({ image, lines }) =>
      image ? image.extent.slice(0, 2) : lines.flatMap(({ x }) => [x[0], x[x.length - 1]]));
    const whole = [Math.min(...ends), Math.max(...ends)];
    const range = chart.x_range ?? [...whole];
    whole.splice(0, 2, Math.min(whole[0], range[0]), Math.max(whole[1], range[1]));
    const layout = {
      height: height + 70, margin: { l: narrow ? 50 : 64, r: 8, t: 26, b: 44 }, font: { size: narrow ? 10 : 12 },
      dragmode: matchMedia("(pointer: coarse)").matches ? false : "zoom", annotations: [], shapes: [], showlegend: true,
      xaxis: { title: { text: chart.x_label }, range: [...range], anchor: `y${panels.length}`, zeroline: false },
    };
    const traces = [], long = [];
    let top = height;
    panels.forEach((panel, index) => {
      const suffix = index ? index + 1 : "";
      const upper = (top -= above(panel)) / height, lower = Math.max(0, (top -= tall(panel)) / height);
      layout[`yaxis${suffix}`] = {
        domain: [lower, upper], title: { text: plain(panel.y_label), standoff: 4 }, range: panel.y_range ?? undefined,
        fixedrange: true, zeroline: false, showgrid: !panel.image, exponentformat: "e", automargin: true,
      };
      if (panel.ruled.length) rule(layout, suffix, whole[1], panel.ruled);
      if (panel.y_names.length) {
        const names = { tickvals: [...panel.y_names.keys()], ticktext: panel.y_names.map(plain) };
        Object.assign(layout[`yaxis${suffix}`], names);
      }
      for (const [text, y] of Object.entries(panel.levels)) {
        layout.shapes.push({ ...across(suffix), type: "line", y0: y, y1: y, line: { width: 1, dash: "dash" } });
        layout.annotations.push({
          text: plain(text), showarrow: false, xref: "paper", yref: `y${suffix}`, x: 1, y, xanchor: "right",
          yanchor: "bottom", bgcolor: "#ffffffb0", borderpad: 0,
        });
      }
      layout[`legend${suffix}`] = {
        orientation: "h", x: 1, xanchor: "right", y: upper, yanchor: "bottom", bgcolor: "rgba(0,0,0,0)",
      };
      layout.annotations.push({
        text: `<b>${plain(panel.title)}</b>`, showarrow: false, xref: "paper", yref: "paper", x: 0, y: upper,
        xanchor: "left", yanchor: "bottom", yshift: above(panel) - 30,
      });
      const crowded = chart.half_width && panel.lines.some(({ x }) => x.length > CROWD);
      const add = (trace) => traces.push({ ...trace, yaxis: `y${suffix}`, legend: `legend${suffix}` });
      if (panel.image) add(heatmap(panel.image));
      for (const line of panel.lines) {
        if (line.spread) add(band(line));
        if (line.style === "shade") continue;
        // A reference is in ink, and an outline would hide the estimate beneath it.
        if (panel.image && line.colour !== INK && line.x.length <= MOST_POINTS) {
          const outline = { mode: "lines", line: { color: "#fff", width: 4 }, showlegend: false, hoverinfo: "skip" };
          add({ ...inView(line, range), ...outline });
        }
        if (line.x.length > MOST_POINTS) long.push([traces.length, line]);
        add({
          ...inView(line, range), name: plain(line.name), showlegend: panel.legend && line.name !== "",
          mode: ["dots", "marks"].includes(line.style) ? "markers" : "lines",
          marker: line.style === "marks"
            ? { color: line.colour, size: 11, symbol: "diamond", line: { color: "#fff", width: 1 } }
            : { color: line.colour, size: 6, opacity: crowded ? 0.45 : 1 },
          line: { color: line.colour, width: panel.image ? 2 : 1.3, dash: line.style === "dashed" ? "dot" : "solid" },
          hovertemplate: "%{x:.2f}, %{y:.4~g}<extra></extra>",
        });
      }
    });
    const showAll = () => Plotly.relayout(element, { "xaxis.range": [...whole] });
    await Plotly.newPlot(element, traces, layout, {
      responsive: true, displaylogo: false, displayModeBar: true, doubleClick: false,
      modeBarButtons: [["zoom2d", "pan2d", "zoomIn2d", "zoomOut2d",
        { name: "all", title: "Show all", icon: Plotly.Icons.home, click: showAll }]],
    });
    element.on("plotly_doubleclick", showAll);
    element.on("plotly_relayout", () => {
      const shown = long.map(([, line]) => inView(line, element.layout.xaxis.range));
      const update = { x: shown.map(({ x }) => x), y: shown.map(({ y }) => y) };
      if (long.length) Plotly.restyle(element, update, long.map(([index]) => index));
    });
  }

  const library = document.createElement("script");
  const unzipped = new Blob([bytes(given("plotly"))]).stream().pipeThrough(new DecompressionStream("gzip"));
  library.textContent = await new Response(unzipped).text();
  document.head.append(library);
  for (const chart of given("charts")) await draw(chart);
  document.body.dataset.ready = "true";
});
