"use strict";
// A chart, as dqpp/report/charts.py describes it, as Plotly's data and layout. The report and the monitor share this.
const figure = (() => {
  const CROWD = 200;
  const INK = "#222222";
  // Plotly reads some tags in its labels.
  const plain = (text = "") => text.replace(/&/g, "&amp;").replace(/</g, "&lt;").replace(/>/g, "&gt;");

  function heatmap({ z, extent: [left, right, bottom, top] }) {
    const dx = (right - left) / z[0].length, dy = (top - bottom) / z.length;
    return {
      type: "heatmap", z, dx, dy, x0: left + dx / 2, y0: bottom + dy / 2, zmin: 0, zmax: 255, zsmooth: "fast",
      colorscale: [[0, "#fff"], [0.5, "#cfcfcf"], [1, "#3c3c3c"]], showscale: false, hoverinfo: "skip",
    };
  }

  // One closed outline for each stretch without a gap.
  function band({ x, low, high, colour }) {
    const outline = [];
    for (let start = 0, end = 0; start < x.length; start = ++end) {
      while (Number.isFinite(low[end])) end++;
      for (let i = start; i < end; i++) outline.push([x[i], high[i]]);
      for (let i = end - 1; i >= start; i--) outline.push([x[i], low[i]]);
      if (end > start) outline.push([null, null]);
    }
    const [xs, ys] = [0, 1].map((axis) => outline.map((point) => point[axis]));
    return { x: xs, y: ys, fill: "toself", fillcolor: `${colour}33`, mode: "none", hoverinfo: "skip" };
  }

  function tracesOf({ image, lines = [], legend }, crowded) {
    return [...(image ? [heatmap(image)] : []), ...lines.flatMap((line) => {
      const { x, y, name, colour: color = INK, style } = line, traces = line.low ? [band(line)] : [];
      if (style === "shade") return traces;
      // A reference is in ink, and an outline would hide the estimate beneath it.
      if (image && color !== INK) traces.push({ x, y, mode: "lines", line: { color: "#fff", width: 4 }, hoverinfo: "skip" });
      return [...traces, {
        x, y, name: plain(name), showlegend: Boolean(legend && name), hovertemplate: "%{x:.2f}, %{y:.4~g}<extra></extra>",
        mode: ["dots", "marks"].includes(style) ? "markers" : "lines",
        marker: style === "marks"
          ? { color, size: 11, symbol: "diamond", line: { color: "#fff", width: 1 } }
          : { color, size: 6, opacity: crowded && x.length > CROWD ? 0.45 : 1 },
        line: { color, width: color === INK ? 1 : image ? 2 : 1.5, dash: style === "dashed" ? "dot" : "solid" },
      }];
    })];
  }

  // A cardiotocogram's paper. It has a line for each minute where those are neither too few nor too many.
  function rule(xaxis, yaxis, narrow) {
    const lines = (major, minor) =>
      ({ gridcolor: "#e8b9b4", dtick: major, minor: { showgrid: true, gridcolor: "#f8e6e4", dtick: minor } });
    const minutes = xaxis.range[1] - xaxis.range[0];
    Object.assign(xaxis, minutes >= 2 && minutes <= (narrow ? 12 : 30) ? lines(1, 0.5) : lines());
    Object.assign(yaxis, lines(30, 10));
  }

  return ({ panels, x_label, x_range, half_width }, top = 26) => {
    const narrow = innerWidth < 650;
    // On a phone a legend goes under the title, and may take two rows.
    const legendRows = ({ lines, title }) => (title ? 1 : 0) + Math.ceil(lines.filter(({ name }) => name).length / 3);
    const above = (panel) => (narrow && panel.legend ? 6 + 20 * legendRows(panel) : panel.legend || panel.title ? 26 : 14);
    const tall = ({ height = 1 }) => (narrow ? 105 : 130) * height;
    const height = panels.reduce((sum, panel) => sum + above(panel) + tall(panel), 0);
    const layout = {
      height: height + top + 40, margin: { l: narrow ? 46 : 60, r: 8, t: top, b: 40 }, font: { size: narrow ? 10 : 12 },
      annotations: [], shapes: [], showlegend: true,
      xaxis: { title: { text: plain(x_label), standoff: 6 }, range: [...x_range], anchor: `y${panels.length}`, zeroline: false },
    };
    let left = height;
    const data = panels.flatMap((panel, index) => {
      const suffix = index ? index + 1 : "", across = { xref: "paper", x0: 0, x1: 1, yref: `y${suffix}` };
      const upper = (left -= above(panel)) / height, lower = Math.max(0, (left -= tall(panel)) / height);
      const yaxis = (layout[`yaxis${suffix}`] = {
        domain: [lower, upper], title: { text: plain(panel.y_label), standoff: 4 }, range: panel.y_range ?? undefined,
        fixedrange: true, zeroline: false, showgrid: !panel.image, exponentformat: "e", automargin: true,
      });
      if (panel.y_names?.length) Object.assign(yaxis, { tickvals: [...panel.y_names.keys()], ticktext: panel.y_names.map(plain) });
      if (panel.ruled?.length) {
        rule(layout.xaxis, yaxis, narrow);
        const [y0, y1] = panel.ruled;
        layout.shapes.push({ ...across, type: "rect", y0, y1, fillcolor: "#00000010", line: { width: 0 } });
      }
      const words = (text, place) => layout.annotations.push({ text, showarrow: false, xref: "paper", yanchor: "bottom", ...place });
      for (const [text, y] of Object.entries(panel.levels ?? {})) {
        layout.shapes.push({ ...across, type: "line", y0: y, y1: y, line: { width: 1, dash: "dash" } });
        words(plain(text), { yref: across.yref, x: 1, y, xanchor: "right", bgcolor: "#ffffffb0", borderpad: 0 });
      }
      if (panel.title) words(`<b>${plain(panel.title)}</b>`, { yref: "paper", x: 0, y: upper, xanchor: "left", yshift: above(panel) - 26 });
      layout[`legend${suffix}`] = { orientation: "h", x: 1, xanchor: "right", y: upper, yanchor: "bottom", bgcolor: "#0000" };
      return tracesOf(panel, half_width).map((trace) => ({ showlegend: false, ...trace, yaxis: across.yref, legend: `legend${suffix}` }));
    });
    return { data, layout };
  };
})();
