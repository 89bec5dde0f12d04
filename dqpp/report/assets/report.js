addEventListener("DOMContentLoaded", async () => {
  const MOST_POINTS = 3000;
  const GAP = 65535;
  const given = (id) => JSON.parse(document.getElementById(id).textContent);
  const bytes = (text) => {
    const letters = atob(text), all = new Uint8Array(letters.length);
    for (let i = 0; i < all.length; i++) all[i] = letters.charCodeAt(i);
    return all;
  };
  const whole16 = (text) => new Uint16Array(bytes(text).buffer);
  const values = ({ low, step, levels }) => Array.from(whole16(levels), (level) => (level === GAP ? NaN : low + step * level));

  function places({ x, first, dx, skips }, y) {
    let sample = 0;
    return x ?? (skips ? Array.from(whole16(skips), (skip) => first + dx * (sample += skip)) : y.map((_, i) => first + dx * i));
  }

  function unpackLine({ pieces, spread, ...line }) {
    const ys = pieces.map(values), x = pieces.flatMap((piece, i) => places(piece, ys[i])), y = ys.flat();
    const edge = (sign) => values(spread).map((reach, i) => y[i] + sign * reach);
    return { ...line, x, y, ...(spread && { low: edge(-1), high: edge(1) }) };
  }

  function unpackImage({ rows, levels, extent }) {
    const all = bytes(levels), columns = all.length / rows;
    return { extent, z: Array.from({ length: rows }, (_, row) => all.subarray(row * columns, (row + 1) * columns)) };
  }

  // What is in view of a long line, as the least and the greatest of each stretch, so that no peak is lost.
  function inView(line, [from, to]) {
    const { x, y, style, low } = line, kept = [];
    if (x.length <= MOST_POINTS || low) return line;
    const start = Math.max(0, x.findLastIndex((at) => at <= from));
    const end = Math.min(x.length, x.findLastIndex((at) => at <= to) + 2);
    const run = style === "dots" || end - start <= MOST_POINTS ? 1 : Math.ceil((2 * (end - start)) / MOST_POINTS);
    for (let i = start; i < end; i += run) {
      let least = i, greatest = i;
      for (let j = i; j < Math.min(i + run, end); j++) {
        if (y[j] < y[least] || isNaN(y[least])) least = j;
        if (y[j] > y[greatest] || isNaN(y[greatest])) greatest = j;
      }
      kept.push(...new Set([Math.min(least, greatest), Math.max(least, greatest)]));
    }
    return { ...line, x: kept.map((i) => x[i]), y: kept.map((i) => y[i]) };
  }

  async function draw(element, chart) {
    const panels = chart.panels.map(({ image, lines, ...panel }) =>
      ({ ...panel, image: image && unpackImage(image), lines: lines.map(unpackLine) }));
    const ends = panels.flatMap(({ image, lines }) => (image ? image.extent.slice(0, 2) : lines.flatMap(({ x }) => [x[0], x.at(-1)])));
    const whole = [Math.min, Math.max].map((extreme) => extreme(...ends, ...(chart.x_range ?? [])));
    const home = { name: "all", title: "Show all", icon: Plotly.Icons.home, click: () => show(whole) };
    const config = {
      responsive: true, displaylogo: false, displayModeBar: true, doubleClick: false,
      modeBarButtons: [["zoom2d", "pan2d", "zoomIn2d", "zoomOut2d", home]],
    };

    function show(x_range) {
      const shown = panels.map((panel) => ({ ...panel, lines: panel.lines.map((line) => inView(line, x_range)) }));
      const { data, layout } = figure({ ...chart, panels: shown, x_range });
      const dragmode = element.layout?.dragmode ?? (matchMedia("(pointer: coarse)").matches ? false : "zoom");
      return Plotly.react(element, data, { ...layout, dragmode }, config);
    }

    if (chart.panels.some(({ lines }) => lines.some(({ pieces }) => pieces.some(({ skips }) => skips)))) {
      element.previousSibling.append(` ${chart.x_range ? "Outside the first view, only" : "Only"} the extremes of every few samples are kept.`);
    }
    await show(chart.x_range ?? whole);
    element.on("plotly_doubleclick", home.click);
    element.on("plotly_relayout", () => show(element.layout.xaxis.range));
  }

  const library = document.createElement("script");
  const unzipped = new Blob([bytes(given("plotly"))]).stream().pipeThrough(new DecompressionStream("gzip"));
  library.textContent = await new Response(unzipped).text();
  document.head.append(library);
  for (const chart of given("charts")) {
    const element = document.getElementById(`chart-${chart.name}`), fold = element.closest("details");
    if (fold && !fold.open) fold.addEventListener("toggle", () => draw(element, chart), { once: true });
    else await draw(element, chart);
  }
  document.body.dataset.ready = "true";
});
