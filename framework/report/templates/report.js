"use strict";
// Draws the figures that the page holds: those in view first, one at a time, so that the page stays responsive.
(() => {
  const { figures, arrays, mostPoints } = JSON.parse(document.getElementById("figures").textContent);
  const plots = [...document.querySelectorAll(".plot")];
  const wholeRun = document.getElementById("whole-run");
  const isTouch = matchMedia("(pointer: coarse)").matches;
  const config = { displayModeBar: false, doubleClick: false, showTips: false, showAxisRangeEntryBoxes: false };
  const decoded = new Map();
  const stale = new Set(plots);
  let span = null; // The zoomed time range, or null for the whole run.
  let timer = null;

  const entryOf = (plot) => figures[plot.dataset.place];
  // Times are the site's clock. They are read and written as UTC, so the reader's own zone never enters.
  const toStamp = (seconds) => new Date(seconds * 1000).toISOString().slice(0, 19);
  const toSeconds = (stamp) => Date.parse(`${stamp.replace(" ", "T")}${stamp.length > 13 ? "Z" : stamp.length > 10 ? ":00Z" : ""}`) / 1000;

  function array(place, Type) {
    if (!decoded.has(place)) {
      const text = atob(arrays[place]);
      const bytes = new Uint8Array(text.length);
      for (let at = 0; at < text.length; at++) bytes[at] = text.charCodeAt(at);
      decoded.set(place, bytes.buffer);
    }
    return new Type(decoded.get(place));
  }

  // A fresh copy, since Plotly writes into what it is given.
  function unpack(value, part) {
    if (value === null || typeof value !== "object") return value;
    if (Array.isArray(value)) return value.map((item) => unpack(item, part));
    if ("$values" in value) return Array.from(array(value.$values, Float32Array).subarray(...part));
    if ("$times" in value) return Array.from(array(value.$times, Float64Array).subarray(...part), toStamp);
    return Object.fromEntries(Object.entries(value).map(([key, item]) => [key, unpack(item, part)]));
  }

  // The points that cover the zoomed range.
  function zoomedPart(figure) {
    const times = array(figure.data[0].x.$times, Float64Array);
    const [start, end] = span.map(toSeconds);
    const after = (moment) => {
      const place = times.findIndex((time) => time > moment);
      return place < 0 ? times.length : place;
    };
    return [Math.max(after(start) - 1, 0), after(end) + 1];
  }

  function currentFigure({ figure, detail, isTimed }) {
    if (!isTimed || !span) return unpack(figure, []);
    const [first, end] = detail ? zoomedPart(detail) : [0, Infinity];
    const zoomed = end - first <= mostPoints ? unpack(detail, [first, end]) : unpack(figure, zoomedPart(figure));
    zoomed.layout.xaxis.range = [...span];
    return zoomed;
  }

  function draw(plot) {
    const entry = entryOf(plot);
    const isNew = !plot.data;
    const { data, layout } = currentFigure(entry);
    layout.width = plot.clientWidth;
    layout.legend.maxheight = 1000;
    // On a touch screen a drag must scroll the page.
    if (isTouch) layout.dragmode = false;
    stale.delete(plot);
    Plotly.react(plot, data, layout, config);
    // A legend that wraps would take its room from the plot.
    const legendPx = Math.ceil(plot.querySelector(".legend .bg")?.getAttribute("height") ?? 0);
    const extraPx = legendPx + 6 - layout.margin.t;
    if (extraPx > 0) Plotly.relayout(plot, { height: layout.height + extraPx, "margin.t": legendPx + 6 });
    plot.style.height = `${plot.layout.height}px`;
    if (!isNew) return;
    plot.addEventListener("dblclick", (event) => event.target.closest(".legend") || (entry.isTimed ? zoom(null) : redraw([plot])));
    plot.on("plotly_relayout", (change) => {
      if (entry.isTimed && ("xaxis.range[0]" in change || "xaxis.range[1]" in change)) zoom([...plot.layout.xaxis.range]);
    });
  }

  function drawNext() {
    const distance = (plot) => Math.abs(plot.getBoundingClientRect().top - innerHeight / 3);
    const waiting = [...stale].filter((plot) => !plot.closest("details:not([open])"));
    document.body.dataset.state = waiting.length ? "drawing" : "drawn";
    if (!waiting.length) return;
    timer = setTimeout(drawNext, 10);
    draw(waiting.reduce((nearest, plot) => (distance(plot) < distance(nearest) ? plot : nearest)));
  }

  function redraw(some) {
    some.forEach((plot) => stale.add(plot));
    document.body.dataset.state = "drawing";
    clearTimeout(timer);
    timer = setTimeout(drawNext, 10);
  }

  function zoom(range) {
    span = range;
    wholeRun.hidden = !range;
    redraw(plots.filter((plot) => entryOf(plot).isTimed));
  }

  for (const plot of plots) {
    const { name, figure } = entryOf(plot);
    plot.style.height = `${figure.layout.height}px`;
    plot.closest("figure").querySelector(".save").addEventListener("click", () => {
      if (stale.has(plot)) draw(plot);
      const filename = name.replace(/[^\p{L}\p{N}_]+/gu, "-");
      Plotly.downloadImage(plot, { format: "svg", filename, width: plot.layout.width, height: plot.layout.height });
    });
  }
  wholeRun.addEventListener("click", () => zoom(null));
  document.querySelectorAll("details").forEach((details) => details.addEventListener("toggle", () => redraw([])));
  for (const link of document.querySelectorAll("nav a")) {
    link.addEventListener("click", () => document.querySelector(`${link.hash} > .fold`)?.setAttribute("open", ""));
  }
  addEventListener("resize", () => redraw(plots.filter((plot) => plot.layout?.width !== plot.clientWidth)));
  addEventListener("beforeprint", () => {
    document.documentElement.classList.add("printing");
    plots.filter((plot) => !plot.closest("details:not([open])")).forEach(draw);
  });
  addEventListener("afterprint", () => {
    document.documentElement.classList.remove("printing");
    redraw(plots);
  });
  redraw([]);
})();
