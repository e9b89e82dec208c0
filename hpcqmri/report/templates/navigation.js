// A script is the one kind of file that a page can read from a local folder.
function readSeries(folder) {
  return new Promise(resolve => {
    const script = document.createElement("script");
    script.src = `${folder}series.js`;
    script.onload = () => resolve(window.hpcqmriSeries);
    script.onerror = () => resolve(null);
    document.head.append(script);
  });
}

async function navigate() {
  const local = await readSeries("");
  const list = local?.top ? await readSeries(local.top) : local;
  if (!list) return;  // the run hasn't ended, or the page was sent on its own
  const series = byId("review").dataset.series;
  const method = list.methods.findIndex(({folder}) => folder === local.folder);
  if (method < 0) return;
  const ratings = new Ratings(local.top, list.ratings, Boolean(local.top));
  const place = list.pages.findIndex(page => page[0] === series && page[1] === method);
  const needsLook = ([name, number, isFlagged]) => isFlagged && !["pass", "fail"].includes(ratings.of(name, list.methods[number].name)?.rating);
  const neighbours = {
    previous: list.pages[place - 1],
    next: list.pages[place + 1],
    "next-look": [...list.pages.slice(place + 1), ...list.pages.slice(0, Math.max(place, 0))].find(needsLook),
  };
  for (const [id, page] of Object.entries(neighbours)) {
    if (page) byId(id).href = local.top + pageOf(list.methods[page[1]].folder, page[0]);
  }
  byId("all").href = `${local.top}index.html`;
  if (place >= 0) byId("position").textContent = `${place + 1} of ${list.pages.length}${local.top ? ", " + list.methods[method].name : ""}`;
  const follow = id => () => byId(id).click();
  const keys = {n: follow("next"), j: follow("next"), p: follow("previous"), k: follow("previous"), l: follow("next-look"), i: follow("all")};
  ratingBar(ratings, () => ({series, method: list.methods[method].name}), keys);
  byId("neighbours").hidden = byId("rating").hidden = false;
  byId("review").dataset.ready = "";
}

navigate();
