// The cohort's charts. Each dot is a link; where there are too many for that, they are painted and found by position.
const MOST_LINKS = 1500, MOST_LINES = 1000, WIDTH = 320;
const IN_MEMORY = {willReadFrequently: true};  // a graphics card gains nothing here, and many nodes have none
// Orange and rings belong to the outliers, so no group has them.
const PALETTE = ["#2f7fd0", "#1fa774", "#c65fb0", "#56c4e0", "#7a5fd6", "#9bb82e", "#7d6b5d", "#0e7c86"];
const PLAIN = PALETTE[0], UNKNOWN = "#a9b0b8", RING = "#e8590c";

function colourOf(grouping, level) {
  if (level < 0) return UNKNOWN;
  const share = level / (grouping.levels.length - 1);
  if (grouping.is_ordered) return `hsl(${275 - 175 * share} 58% ${42 + 12 * share}%)`;
  return grouping.levels.length <= PALETTE.length ? PALETTE[level] : `hsl(${80 + 240 * share} 60% ${level % 2 ? 62 : 40}%)`;
}

function fill(node, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.append(...children);
  return node;
}
const html = (tag, attributes = {}, ...children) => fill(document.createElement(tag), attributes, children);
const svg = (tag, attributes = {}, ...children) => fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);
const counted = count => count.toLocaleString("en");

function shown(value) {
  if (!Number.isFinite(value)) return "–";
  return Math.abs(value) >= 1000 ? counted(Math.round(value)) : value.toPrecision(3);
}

function axisAround(low, high) {
  if (!(high - low > 1e-4 * Math.abs(high))) {
    const margin = 0.05 * Math.abs(high) || 1;
    [low, high] = [low - margin, high + margin];
  }
  const power = 10 ** Math.floor(Math.log10((high - low) / 5));
  const step = power * [1, 2, 5, 10].find(factor => factor * power * 5.5 >= high - low);
  const first = Math.floor(low / step), last = Math.ceil(high / step);
  const ticks = Array.from({length: last - first + 1}, (_, number) => Number(((first + number) * step).toPrecision(6)));
  return {ticks, place: value => (value / step - first) / (last - first)};
}

function addLinks(picture, dots, lines) {
  for (const line of lines) {
    picture.append(svg("polyline", {points: line.map(dot => `${dot.x},${dot.y}`).join(" "), fill: "none", stroke: line[0].colour, opacity: 0.55}));
  }
  for (const {row, value, x, y, colour} of dots) {
    const link = svg("a", {"data-series": row.series, tabindex: -1}, svg("title", {}, `${row.series}: ${shown(value)}`));
    if (row.page) link.setAttribute("href", row.page);
    link.append(svg("circle", {class: "dot", cx: x, cy: y, r: 3.2, fill: colour, opacity: 0.85}));
    if (row.isOutlier) link.append(svg("circle", {class: "ring", cx: x, cy: y, r: 6, fill: "none", stroke: RING, "stroke-width": 1.8}));
    picture.append(link);
  }
}

function painted(picture, height, dots, lines, open) {
  const canvas = html("canvas", {width: 2 * WIDTH, height: 2 * height}), pen = canvas.getContext("2d", IN_MEMORY);
  pen.scale(2, 2);
  pen.globalAlpha = 0.12;
  pen.lineWidth = 0.5;
  const stride = Math.ceil(lines.length / MOST_LINES);
  for (const line of lines.filter((_, number) => number % stride === 0)) {
    pen.strokeStyle = line[0].colour;
    pen.beginPath();
    for (const dot of line) pen.lineTo(dot.x, dot.y);
    pen.stroke();
  }
  // Setting pixels is many times quicker than drawing each dot.
  const layer = html("canvas", {width: WIDTH, height}), layerPen = layer.getContext("2d", IN_MEMORY);
  const image = layerPen.createImageData(WIDTH, height), pixels = new Uint32Array(image.data.buffer), codes = new Map();
  for (const {x, y, colour} of dots) {
    if (!codes.has(colour)) {
      layerPen.fillStyle = colour;
      layerPen.fillRect(0, 0, 1, 1);
      codes.set(colour, new Uint32Array(layerPen.getImageData(0, 0, 1, 1).data.buffer)[0]);
    }
    const corner = Math.round(y - 1) * WIDTH + Math.round(x - 1);
    pixels[corner] = pixels[corner + 1] = pixels[corner + WIDTH] = pixels[corner + WIDTH + 1] = codes.get(colour);
  }
  layerPen.putImageData(image, 0, 0);
  pen.globalAlpha = pen.lineWidth = 1;
  pen.drawImage(layer, 0, 0);
  pen.strokeStyle = RING;
  for (const dot of dots.filter(({row}) => row.isOutlier)) {
    pen.beginPath();
    pen.arc(dot.x, dot.y, 3.5, 0, 2 * Math.PI);
    pen.stroke();
  }
  function rowAt(event) {
    const box = picture.getBoundingClientRect(), scale = WIDTH / box.width;
    const x = (event.clientX - box.left) * scale, y = (event.clientY - box.top) * scale;
    let nearest = null, least = 25;
    for (const dot of dots) {
      const distance = (dot.x - x) ** 2 + (dot.y - y) ** 2;
      if (distance < least) [nearest, least] = [dot.row, distance];
    }
    return nearest;
  }
  picture.addEventListener("click", event => open(rowAt(event)));
  picture.addEventListener("mousemove", event => {
    const row = rowAt(event);
    picture.parentNode.title = row?.series ?? "";
    picture.style.cursor = row ? "pointer" : "";
  });
  return canvas;
}

function plot(label, height, frame, dots, lines, open) {
  const picture = svg("svg", {viewBox: `0 0 ${WIDTH} ${height}`, role: "group", "aria-label": label}, ...frame);
  if (dots.length > MOST_LINKS) return html("div", {class: "plot"}, painted(picture, height, dots, lines, open), picture);
  addLinks(picture, dots.sort((a, b) => a.row.isOutlier - b.row.isOutlier), lines);
  return html("div", {class: "plot"}, picture);
}

// `points` each have a row, a value and a colour. With a grouping, each level gets a band of its own.
function stripPlot(points, axis, median, bands, open) {
  const across = value => 15 + 290 * axis.place(value);
  const frame = [svg("line", {class: "axis", x1: 15, x2: 305, y1: 82, y2: 82})];
  const stride = 1 + Math.floor(axis.ticks.join("").length / 36);  // long labels would touch
  for (const tick of axis.ticks.filter((_, number) => number % stride === 0)) {
    frame.push(svg("line", {class: "axis", x1: across(tick), x2: across(tick), y1: 82, y2: 86}));
    frame.push(svg("text", {x: across(tick), y: 98, "text-anchor": "middle"}, tick));
  }
  frame.push(svg("line", {class: "median", x1: across(median), x2: across(median), y1: 2, y2: 82}));
  const dots = points.map(({row, value, colour, band}) => {
    const scatter = (0.5 + 0.618034 * row.place) % 1;
    return {row, value, colour, x: across(value), y: 4 + 74 * (band + 0.1 + 0.8 * scatter) / bands};
  });
  return plot("Distribution across subjects", 104, frame, dots, [], open);
}

// Each row has the `visit` that is its place among the `visits`, and the `course` that its subject's sessions share.
function sessionPlot(points, axis, visits, open) {
  const up = value => 148 - 140 * axis.place(value), step = 260 / visits.length, frame = [];
  for (const tick of axis.ticks) {
    frame.push(svg("line", {class: "rule", x1: 55, x2: 315, y1: up(tick), y2: up(tick)}));
    frame.push(svg("text", {x: 50, y: up(tick) + 4, "text-anchor": "end"}, tick));
  }
  const stride = 1 + Math.floor(visits.join(" ").length / 44);
  visits.forEach((visit, number) => {
    if (number % stride === 0) frame.push(svg("text", {x: 55 + step * (number + 0.5), y: 166, "text-anchor": "middle"}, visit));
  });
  const dots = [], courses = new Map();
  for (const {row, value, colour} of points) {
    if (row.visit === undefined) continue;
    const dot = {row, value, colour, x: 55 + step * (row.visit + 0.4 + 0.2 * (0.618034 * row.course % 1)), y: up(value)};
    dots.push(dot);
    if (!courses.has(row.course)) courses.set(row.course, []);
    courses.get(row.course).push(dot);
  }
  return plot("Each subject's sessions", 170, frame, dots, [...courses.values()].filter(line => line.length > 1), open);
}
