// The cohort's page. It draws only the chosen charts and one page of the table, so a large cohort stays quick.
const PAGE_LENGTH = 100, MOST_NAMED_VISITS = 8;
const cohort = JSON.parse(byId("cohort").textContent), {methods, columns, groupings} = cohort;
const viewKey = `hpcqmri view 1 ${location.pathname}`;
const view = {grouping: "", charts: null, method: "", filter: "", search: "", sort: null, selected: 0, ...recall("sessionStorage", viewKey)};
const keepView = () => remember("sessionStorage", viewKey, view);
const bytesOf = text => {
  const characters = atob(text), bytes = new Uint8Array(characters.length);
  for (let place = 0; place < bytes.length; place++) bytes[place] = characters.charCodeAt(place);
  return bytes;
};
let rows, listed, visits, ratings, showRating, chartedFailures, drawings = 0;

for (const column of columns) column.key = JSON.stringify([methods[column.method].name, column.map, column.atlas, column.region]);
view.charts ??= columns.filter(column => column.is_leading).map(column => column.key);
const chosen = () => view.charts.map(key => columns.find(column => column.key === key)).filter(Boolean);
const ratingOf = row => ratings.of(row.series, methods[row.method].name);
const open = row => row?.page && location.assign(ratings.carried(row.page));

function valuesOf(column) {
  if (!column.numbers) {
    const bytes = bytesOf(column.values), words = new Uint32Array(bytes.length / 3);
    for (let place = 0; place < words.length; place++) {
      words[place] = bytes[3 * place] << 24 | bytes[3 * place + 1] << 16 | bytes[3 * place + 2] << 8 | 128;
      if (words[place] === 128) words[place] = 0;
    }
    column.numbers = new Float32Array(words.buffer);
  }
  return column.numbers;
}

async function unpack() {
  const stream = new Blob([bytesOf(cohort.packed)]).stream().pipeThrough(new DecompressionStream("deflate"));
  const packed = await new Response(stream).json();
  rows = [];
  methods.forEach((method, number) => {
    method.rows = packed.rows[number].map(([order, label, state, hasPage, isOutlier, concern, doubted, remarks], place) => {
      const series = packed.series[order], page = hasPage ? pageOf(method.folder, series) : null;
      return {series, order, label, state, page, isOutlier, concern, doubted, remarks, method: number, place};
    });
    rows = rows.concat(method.rows);
  });
  rows.sort((a, b) => a.concern - b.concern || a.order - b.order);
  ratings = new Ratings(cohort.top, packed.ratings, cohort.has_several_methods);
}

// Sessions that are named by date or by a code differ for everyone, so those are counted instead.
function placeVisits() {
  const areNamed = cohort.sessions.length <= MOST_NAMED_VISITS, courses = new Map();
  visits = areNamed ? cohort.sessions : [];
  for (const method of methods) {
    const seen = new Map();
    for (const row of method.rows) {
      const session = /_ses-([^_.]+)/.exec(row.series);
      if (!session) continue;
      const course = row.series.replace(session[0], "");
      if (!courses.has(course)) courses.set(course, courses.size);
      seen.set(course, (seen.get(course) ?? 0) + 1);
      row.course = courses.get(course);
      row.visit = areNamed ? visits.indexOf(session[1]) : seen.get(course) - 1;
      visits[row.visit] ??= `#${row.visit + 1}`;
    }
  }
}

function chartsOf(column, grouping, failures) {
  const values = valuesOf(column), points = [], colours = grouping?.levels.map((_, level) => colourOf(grouping, level));
  let failed = 0, lacking = 0;
  for (const row of methods[column.method].rows) {
    const value = values[row.place], level = grouping ? grouping.codes.charCodeAt(row.order) - 65 : 0;
    if (failures.has(row)) failed++;
    else if (Number.isFinite(value)) points.push({row, value, colour: grouping ? colours[level] ?? UNKNOWN : PLAIN, band: level < 0 ? colours.length : level});
    else if (row.state === "done") lacking++;
  }
  const sorted = new Float32Array(points.map(point => point.value)).sort();
  const median = (sorted[(sorted.length - 1) >> 1] + sorted[sorted.length >> 1]) / 2;
  const source = [methods.length > 1 && methods[column.method].name, column.atlas && `atlas ${column.atlas}`].filter(Boolean);
  const counts = [`${counted(points.length)} shown, median ${shown(median)}`, lacking && `${counted(lacking)} without this value`, failed && `${counted(failed)} rated fail`];
  const title = `${column.title} (${column.unit})`;
  const close = html("button", {class: "close", "aria-label": `Remove the chart of ${column.title}`}, "×");
  close.addEventListener("click", () => choose(view.charts.filter(key => key !== column.key)));
  const figure = (...parts) => html("figure", {class: "card pad"}, html("h3", {}, title), ...parts);
  const caption = parts => html("figcaption", {}, parts.filter(Boolean).join(" · "));
  if (!points.length) return [figure(close, caption([...source, ...counts])), ""];
  const axis = axisAround(sorted[0], sorted.at(-1)), bands = grouping ? colours.length + grouping.codes.includes("-") : 1;
  return [
    figure(close, stripPlot(points, axis, median, bands, open), caption([...source, ...counts])),
    visits.length > 1 ? figure(sessionPlot(points, axis, visits, open), caption(source)) : "",
  ];
}

function failedRows() {
  const rated = new Set(ratings.keys.map(key => key.split("\t")[0]));
  return rows.filter(row => rated.has(row.series) && ratingOf(row)?.rating === "fail");
}

const painting = () => new Promise(resolve => requestAnimationFrame(() => setTimeout(resolve)));

// A large cohort's charts are drawn one at a time, so that keys are answered in between.
async function drawCharts() {
  const turn = ++drawings;
  chartedFailures = new Set(failedRows());
  if (!byId("charts")) return;
  const grouping = groupings.find(({name}) => name === view.grouping);
  const pairs = [];
  byId("charts").ariaBusy = true;
  for (const column of chosen()) {
    if (rows.length > MOST_LINKS) await painting().then(painting);
    if (turn !== drawings) return;
    pairs.push(chartsOf(column, grouping, chartedFailures));
  }
  byId("charts").ariaBusy = false;
  byId("charts").replaceChildren(...pairs.map(pair => pair[0]));
  byId("sessions").replaceChildren(...pairs.map(pair => pair[1]));
  byId("courses").hidden = visits.length < 2;
  const entry = (name, colour) => html("span", {}, html("span", {class: "swatch", style: `background: ${colour}`}), name);
  const entries = grouping?.levels.map((name, level) => entry(name, colourOf(grouping, level))) ?? [];
  if (grouping?.codes.includes("-")) entries.push(entry("not given", UNKNOWN));
  byId("legend").replaceChildren(...entries);
}

function choose(charts) {
  view.charts = charts;
  keepView();
  drawCharts();
  listRows();
}

function fields() {
  const stateOf = row => row.isOutlier && row.state === "done" ? "outlier" : row.state;
  const subject = row => [row.page ? html("a", {href: row.page}, row.series) : row.series, html("span", {class: "soft"}, row.label && ` ${row.label}`)];
  const remarks = row => [row.remarks, ratingOf(row)?.note && `Note: ${ratingOf(row).note}`].filter(Boolean).join(" ");
  const method = methods.length > 1 ? view.method : methods[0].name;
  const figures = chosen().filter(column => methods[column.method].name === method).map(column => ({
    name: `${[column.map, column.region].filter(Boolean).join(", ")} (${column.unit})`,
    key: column.key, value: row => valuesOf(column)[row.place], cell: row => [shown(valuesOf(column)[row.place])],
  }));
  return [
    {name: "Subject", value: row => row.order, cell: subject, kind: () => "text series"},
    ...(methods.length > 1 ? [{name: "Method", value: row => methods[row.method].name, kind: () => "text"}] : []),
    {name: "State", value: stateOf, kind: row => `text ${row ? stateOf(row) : ""}`},
    {name: "Rating", value: row => ratingOf(row)?.rating ?? "", kind: row => `text ${row ? ratingOf(row)?.rating ?? "" : ""}`},
    {name: "Remarks", value: remarks, kind: () => "text remarks"},
    ...figures,
    {name: "In doubt", value: row => row.doubted ?? NaN, cell: row => [row.doubted === null ? "–" : `${(100 * row.doubted).toFixed(1)}%`]},
  ].map(field => ({key: field.name, cell: row => [field.value(row)], kind: () => "", ...field}));
}

const needsLook = row => row.concern < cohort.no_concern && !["pass", "fail"].includes(ratingOf(row)?.rating);

function listRows() {
  const current = listed?.[view.selected], search = view.search.toLowerCase();
  const filters = {"": () => true, look: needsLook, unrated: row => !ratingOf(row)};
  const passes = filters[view.filter] ?? (row => ratingOf(row)?.rating === view.filter);
  const matches = row => !search || `${row.series} ${row.label} ${row.state} ${row.remarks}`.toLowerCase().includes(search);
  listed = rows.filter(row => (!view.method || methods[row.method].name === view.method) && passes(row) && matches(row));
  const field = fields().find(({key}) => key === view.sort?.key);
  if (field) {
    const isMissing = value => value === "" || Number.isNaN(value);
    const compare = ([a], [b]) => isMissing(a) - isMissing(b) || view.sort.sign * ((a > b) - (a < b));
    listed = listed.map(row => [field.value(row), row]).sort(compare).map(pair => pair[1]);
  }
  if (current && listed[view.selected] !== current) view.selected = 0;
  select(view.selected);
}

function drawTable() {
  const all = fields(), first = view.selected - view.selected % PAGE_LENGTH, table = byId("subjects");
  const focused = document.activeElement.closest("th")?.cellIndex;
  table.tHead.replaceChildren(html("tr", {}, ...all.map(field => {
    const button = html("button", {}, field.name), heading = html("th", {class: field.kind()}, button);
    const sign = view.sort?.key === field.key ? view.sort.sign : 0;
    if (sign) heading.setAttribute("aria-sort", sign > 0 ? "ascending" : "descending");
    button.addEventListener("click", () => {
      view.sort = {key: field.key, sign: sign > 0 ? -1 : 1};
      listRows();
    });
    return heading;
  })));
  table.tHead.rows[0].cells[focused]?.firstChild.focus({preventScroll: true});
  table.tBodies[0].replaceChildren(...listed.slice(first, first + PAGE_LENGTH).map((row, number) => {
    const line = html("tr", {"aria-current": first + number === view.selected}, ...all.map(field => html("td", {class: field.kind(row)}, ...field.cell(row))));
    line.addEventListener("click", ({target}) => {
      view.selected = first + number;
      if (target.closest("a") || !getSelection().isCollapsed) keepView();
      else select(view.selected);
    });
    return line;
  }));
  const last = Math.min(first + PAGE_LENGTH, listed.length);
  byId("range").textContent = last ? `${counted(first + 1)} to ${counted(last)} of ${counted(listed.length)}` : "No row matches.";
  byId("earlier").disabled = !first;
  byId("later").disabled = last === listed.length;
  byId("earlier").hidden = byId("later").hidden = listed.length <= PAGE_LENGTH;
}

function select(place) {
  view.selected = Math.max(0, Math.min(place, listed.length - 1));
  keepView();
  drawTable();
  const row = listed[view.selected], link = byId("selected");
  link.textContent = row ? `${row.series}${methods.length > 1 ? ", " + methods[row.method].name : ""}` : "";
  if (row?.page) link.href = row.page;
  else link.removeAttribute("href");
  showRating?.();
}

const reveal = () => document.querySelector("#subjects [aria-current=true]")?.scrollIntoView({block: "nearest"});

function move(place) {
  select(place);
  reveal();
}

function markRated() {
  for (const entry of document.querySelectorAll("#attention li[data-series]")) {
    const rating = ratings.of(entry.dataset.series, entry.dataset.method)?.rating;
    entry.querySelector(".rated").textContent = rating ? `rated ${rating}` : "";
    entry.classList.toggle("settled", rating === "pass" || rating === "fail");
  }
}

function ratingsChanged() {
  markRated();
  drawTable();
  const failures = failedRows();
  if (failures.length !== chartedFailures.size || !failures.every(row => chartedFailures.has(row))) drawCharts();
}

function bind(id, name, event, update) {
  const control = byId(id);
  if (!control) return;
  control.value = view[name];
  if (control.selectedIndex < 0) control.value = view[name] = "";
  control.addEventListener(event, () => {
    view[name] = control.value;
    keepView();
    update();
  });
}

function fillChooser() {
  const chooser = byId("chooser"), groups = new Map();
  if (!chooser) return;
  for (const column of columns) {
    const label = [methods.length > 1 && methods[column.method].name, column.atlas ? `atlas ${column.atlas}` : "whole mask and tissues"].filter(Boolean).join(": ");
    if (!groups.has(label)) groups.set(label, html("optgroup", {label}));
    groups.get(label).append(html("option", {value: column.key}, column.title));
  }
  chooser.append(...groups.values());
  // Arrow keys pass through the options, so each replaces the last until the chooser is left.
  let passed = null;
  chooser.addEventListener("change", () => {
    const others = view.charts.filter(key => key !== passed);
    passed = others.includes(chooser.value) ? null : chooser.value;
    choose(passed ? [passed, ...others] : others);
  });
  for (const event of ["blur", "pointerdown"]) chooser.addEventListener(event, () => { passed = null; });
}

async function start() {
  await unpack();
  placeVisits();
  fillChooser();
  bind("grouping", "grouping", "change", drawCharts);
  bind("method", "method", "change", listRows);
  bind("filter", "filter", "change", listRows);
  bind("search", "search", "input", listRows);
  byId("earlier").addEventListener("click", () => select(view.selected - view.selected % PAGE_LENGTH - PAGE_LENGTH));
  byId("later").addEventListener("click", () => select(view.selected - view.selected % PAGE_LENGTH + PAGE_LENGTH));
  drawCharts();
  listRows();
  markRated();
  const next = () => move(view.selected + 1), previous = () => move(view.selected - 1);
  function nextLook() {
    const later = listed.findIndex((row, place) => place > view.selected && needsLook(row));
    move(later < 0 ? listed.findIndex(needsLook) : later);
  }
  const current = () => {
    const row = listed[view.selected];
    return row && {series: row.series, method: methods[row.method].name};
  };
  const keys = {n: next, j: next, p: previous, k: previous, l: nextLook, o: () => open(listed[view.selected])};
  showRating = ratingBar(ratings, current, keys, ratingsChanged);
  document.addEventListener("keydown", ({key, target}) => {
    if (key === "Enter" && target === document.body) keys.o();
    if (/^[0-3]$/.test(key) && !target.matches("input, select")) reveal();  // or a row out of sight would be rated
  });
  document.body.dataset.ready = "";
}

start();
