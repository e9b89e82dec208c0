// Ratings: those of qc.tsv, and over them the changes that this browser keeps until the file has them.
const byId = id => document.getElementById(id);

function recall(storage, key) {
  try { return JSON.parse(window[storage].getItem(key)); } catch { return null; }
}

function remember(storage, key, value) {
  try { window[storage].setItem(key, JSON.stringify(value)); return true; } catch { return false; }
}

class Ratings {
  constructor(top, rows, hasSeveralMethods) {
    this.key = `hpcqmri ratings 1 ${new URL(top || ".", location.href).pathname}`;
    this.hasSeveralMethods = hasSeveralMethods;
    this.filed = new Map(rows.map(([series, rating, method, note]) => [`${series}\t${method ?? ""}`, {rating, note}]));
    this.changes = new Map();
    this.isKept = true;
    if (location.hash.startsWith("#ratings=")) {
      try { this.merge(JSON.parse(decodeURIComponent(location.hash.slice("#ratings=".length)))); } catch { /* cut short */ }
      history.replaceState(null, "", location.pathname);
    }
    this.load();
    this.store();
  }

  static text(rated) { return rated?.rating ? `${rated.rating}\t${rated.note.replace(/\s+/g, " ").trim()}` : ""; }

  merge(changes) {
    for (const [key, change] of changes) {
      if (!(this.changes.get(key)?.time > change.time)) this.changes.set(key, change);
    }
  }

  // A change lapses once qc.tsv has it, or has something that was written there later.
  load() {
    this.merge(recall("localStorage", this.key) ?? []);
    for (const [key, change] of this.changes) {
      if (!change.replaces.includes(Ratings.text(this.filed.get(key)))) this.changes.delete(key);
    }
  }

  store() { this.isKept = remember("localStorage", this.key, [...this.changes]); }

  at(key) {
    const rated = this.changes.get(key) ?? this.filed.get(key);
    return rated?.rating ? rated : null;
  }

  of(series, method) { return this.at(`${series}\t${method}`) ?? this.at(`${series}\t`); }

  put(key, rating, note) {
    const earlier = this.changes.get(key), replaces = new Set(earlier?.replaces);
    replaces.add(Ratings.text(this.filed.get(key)));
    if (earlier?.isSaved) replaces.add(Ratings.text(earlier));
    this.changes.set(key, {rating, note, replaces: [...replaces], time: Date.now()});
  }

  rate(series, method, rating, note, forAll) {
    this.load();
    const particular = `${series}\t${method}`, general = `${series}\t`, hasParticular = Boolean(this.at(particular));
    const isParticular = !forAll && (hasParticular || (this.hasSeveralMethods && rating));
    if (!isParticular && hasParticular) this.put(particular, "", "");
    this.put(isParticular ? particular : general, rating, note.replace(/\s+/g, " ").trim());
    this.store();
  }

  get keys() { return [...new Set([...this.filed.keys(), ...this.changes.keys()])]; }

  get pending() { return [...this.changes].filter(([key, change]) => Ratings.text(change) !== Ratings.text(this.filed.get(key))); }

  static cell(text) {
    const plain = text.replace(/\s+/g, " ").trim().replace(/^[=+@-]/, "'$&");  // or a spreadsheet would run it
    return plain.includes('"') ? `"${plain.replaceAll('"', '""')}"` : plain;
  }

  save() {
    this.load();
    const keys = this.keys.filter(key => this.at(key));
    keys.sort(new Intl.Collator("en", {numeric: true}).compare);
    const lines = keys.map(key => {
      const [series, method] = key.split("\t"), {rating, note} = this.at(key);
      return [series, rating, method, note].map(Ratings.cell).join("\t") + "\n";
    });
    const link = document.createElement("a");
    link.href = URL.createObjectURL(new Blob(["series\trating\tmethod\tnote\n", ...lines], {type: "text/tab-separated-values"}));
    link.download = "qc.tsv";
    link.click();
    for (const change of this.changes.values()) change.isSaved = true;
    this.store();
  }

  // Firefox gives each local file a storage of its own, so there the changes travel with the links.
  carried(address) {
    const isApart = !this.isKept || (location.protocol === "file:" && navigator.userAgent.includes("Firefox"));
    if (!isApart || !this.changes.size) return address;
    return `${address.split("#")[0]}#ratings=${encodeURIComponent(JSON.stringify([...this.changes]))}`;
  }
}

// Wire up rating.html and the keys. `current` gives the series and method in hand. It returns a function that shows them.
function ratingBar(ratings, current, keys, changed = () => {}) {
  const note = byId("note"), forAll = byId("scope").firstElementChild, buttons = document.querySelectorAll("[data-rating]");
  const rated = () => current() && ratings.of(current().series, current().method);
  function show() {
    for (const button of buttons) button.setAttribute("aria-pressed", button.dataset.rating === rated()?.rating);
    if (document.activeElement !== note) note.value = rated()?.note ?? "";
    const count = ratings.pending.length;
    byId("unsaved").textContent = count ? `${count} not in qc.tsv yet` : "";
  }
  function rate(rating) {
    if (!current()) return;
    ratings.rate(current().series, current().method, rating, rating ? note.value : "", forAll.checked);
    changed();
    show();
  }
  function reload() {
    ratings.load();
    changed();
    show();
  }
  byId("scope").hidden = !ratings.hasSeveralMethods;
  forAll.addEventListener("change", () => rated() && rate(rated().rating));
  for (const button of buttons) button.addEventListener("click", () => rate(button.dataset.rating));
  note.addEventListener("input", () => rate(rated()?.rating ?? "doubt"));  // qc.tsv has no note without a rating
  note.addEventListener("keydown", event => {
    if (event.key !== "Enter" && event.key !== "Escape") return;
    event.stopPropagation();
    note.blur();
  });
  byId("save").addEventListener("click", () => ratings.save());
  const actions = new Map(Object.entries({
    1: () => rate("pass"), 2: () => rate("doubt"), 3: () => rate("fail"), 0: () => rate(""),
    c: () => note.focus(), s: () => ratings.save(), ...keys,
  }));
  document.addEventListener("keydown", event => {
    const isTyping = event.target.matches("select, textarea, input:not([type=checkbox], [type=range])");
    if (isTyping && event.key === "Escape") event.target.blur();
    const action = actions.get(event.key.toLowerCase());
    if (isTyping || !action || event.ctrlKey || event.metaKey || event.altKey) return;
    event.preventDefault();
    action();
  });
  document.addEventListener("click", ({target}) => {
    const link = target.closest("a[href*='.html']");
    if (link) link.setAttribute("href", ratings.carried(link.getAttribute("href")));
  });
  addEventListener("storage", reload);
  addEventListener("pageshow", event => event.persisted && reload());
  show();
  return show;
}

const pageOf = (folder, series) => `${folder ? encodeURIComponent(folder) + "/" : ""}${encodeURIComponent(series)}.html`;
