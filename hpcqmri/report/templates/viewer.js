"use strict";
(async () => {
  const data = JSON.parse(document.getElementById("volumes").textContent);
  const part = name => document.getElementById(`viewer-${name}`);
  const [choice, low, high, outlines, marking] = ["map", "low", "high", "outlines", "doubt"].map(part);
  const strides = [1, data.shape[0], data.shape[0] * data.shape[1]];
  const cursor = [...data.centre];

  function bytes(text) {
    const letters = atob(text), result = new Uint8Array(letters.length);
    for (let i = 0; i < result.length; i++) result[i] = letters.charCodeAt(i);
    return result;
  }

  async function unpack(text) {
    const stream = new Blob([bytes(text)]).stream().pipeThrough(new DecompressionStream("deflate"));
    const planes = new Uint8Array(await new Response(stream).arrayBuffer());
    const count = planes.length / 2, values = new Uint16Array(count);
    for (let i = 0; i < count; i++) values[i] = planes[i] | planes[count + i] << 8;
    return values;
  }

  function fromHalf(bits) {
    const exponent = bits >> 10 & 31, fraction = (bits & 1023) / 1024;
    const size = exponent === 31 ? (fraction ? NaN : Infinity) : (exponent ? 1 + fraction : 2 * fraction) * 2 ** (exponent - 15);
    return bits >> 15 ? -size : size;
  }

  const [status, regions] = await Promise.all([data.status, data.regions].map(unpack));
  for (const layer of data.layers) {
    layer.bits = await unpack(layer.data);
    layer.colours = bytes(layer.colours);
    layer.at = index => fromHalf(layer.bits[index]) * layer.factor;
    choice.add(new Option(layer.title));
  }
  const current = () => data.layers[choice.selectedIndex];
  const text = value => Number.isNaN(value) ? "–" : String(Number(value.toPrecision(3)));

  const thin = data.shape.lastIndexOf(1);
  const planes = [...document.querySelectorAll("#viewer .view")].map(view => {
    const axis = Number(view.dataset.axis), [across, up] = [0, 1, 2].filter(other => other !== axis);
    const size = other => data.shape[other] * data.spacing[other];
    const aspect = Math.min(Math.max(size(across) / size(up), 0.2), 6);
    view.hidden = thin >= 0 && axis !== thin;
    view.style.flex = `0 1 ${(thin < 0 ? 340 : 520) * aspect}px`;
    const canvas = view.querySelector("canvas"), slider = view.querySelector("input");
    const zoom = Math.max(1, Math.floor(520 / Math.max(data.shape[across], data.shape[up])));
    Object.assign(canvas, {width: data.shape[across] * zoom, height: data.shape[up] * zoom});
    canvas.style.aspectRatio = aspect;
    slider.max = data.shape[axis] - 1;
    slider.hidden = thin >= 0;
    return {view, axis, across, up, canvas, slider, zoom};
  }).filter(plane => !plane.view.hidden);

  function draw({axis, across, up, canvas, slider, zoom}) {
    const layer = current(), [bottom, top] = layer.window, context = canvas.getContext("2d");
    const width = data.shape[across], height = data.shape[up];
    const image = context.createImageData(canvas.width, canvas.height);
    const pixels = new Uint32Array(image.data.buffer);
    const pixel = (red, green, blue) => 255 << 24 | blue << 16 | green << 8 | red;
    const edges = [];
    for (let row = 0; row < height; row++) {
      for (let column = 0; column < width; column++) {
        const index = cursor[axis] * strides[axis] + column * strides[across] + (height - 1 - row) * strides[up];
        const value = layer.at(index);
        const level = 3 * Math.round(255 * Math.min(Math.max((value - bottom) / (top - bottom) || 0, 0), 1));
        let colour = Number.isNaN(value) ? pixel(0, 0, 0) : pixel(...layer.colours.subarray(level, level + 3));
        if (layer.fitted && marking.checked && status[index] > 255) colour = pixel(...data.doubt);
        for (let line = 0; line < zoom; line++) {
          const start = (row * zoom + line) * canvas.width + column * zoom;
          pixels.fill(colour, start, start + zoom);
        }
        const neighbours = [[column > 0, index - strides[across], 1, zoom], [row > 0, index + strides[up], zoom, 1]];
        for (const [exists, other, wide, tall] of outlines.checked ? neighbours : []) {
          const ofMask = !status[index] !== !status[other];
          if (exists && (ofMask || regions[index] !== regions[other])) edges.push([ofMask, column * zoom, row * zoom, wide, tall]);
        }
      }
    }
    context.putImageData(image, 0, 0);
    for (const [ofMask, ...box] of edges) {
      context.fillStyle = ofMask ? "#ffd400" : "#ff40a0";
      context.fillRect(...box);
    }
    const x = (cursor[across] + 0.5) * zoom, y = (height - 0.5 - cursor[up]) * zoom;
    context.fillStyle = "#fff";
    for (const side of [-14, 6]) {
      context.fillRect(x + side, y, 8, 1);
      context.fillRect(x, y + side, 1, 8);
    }
    slider.value = cursor[axis];
  }

  function read(place) {
    const index = place.reduce((sum, along, axis) => sum + along * strides[axis], 0), voxel = [];
    place.forEach((along, axis) => {
      voxel[data.storedAxes[axis]] = data.stride * (data.flipped[axis] ? data.shape[axis] - 1 - along : along);
    });
    const code = status[index] & 255, region = regions[index] ? `, ${data.regionNames[regions[index]]}` : "";
    part("place").textContent = `Voxel ${voxel.join(", ")}${region}. Status ${code}: ${data.meanings[code]}.`;
    part("values").replaceChildren(...data.layers.map(layer => {
      const entry = document.createElement("span"), value = document.createElement("b");
      value.textContent = `${text(layer.at(index))} ${layer.unit}`;
      entry.append(`${layer.title} `, value);
      return entry;
    }));
  }

  function show() {
    const layer = current(), [bottom, top] = layer.window;
    const stops = Array.from({length: 16}, (_, i) => `rgb(${layer.colours.subarray(51 * i, 51 * i + 3)})`);
    part("ramp").style.background = `linear-gradient(to right, ${stops})`;
    part("scale").textContent = `${text(bottom)} to ${text(top)} ${layer.unit}`;
    planes.forEach(draw);
    read(cursor);
  }

  function choose() {
    [low.value, high.value] = current().window.map(text);
    outlines.checked = !current().fitted;
    show();
  }

  for (const {axis, across, up, canvas, slider} of planes) {
    const within = (along, other) => Math.min(Math.max(Math.floor(along), 0), data.shape[other] - 1);
    const point = event => {
      const box = canvas.getBoundingClientRect(), place = [...cursor];
      place[across] = within((event.clientX - box.left) / box.width * data.shape[across], across);
      place[up] = within((box.bottom - event.clientY) / box.height * data.shape[up], up);
      if (!event.buttons) return read(place);
      Object.assign(cursor, place);
      show();
    };
    const move = along => {
      cursor[axis] = within(along, axis);
      show();
    };
    canvas.addEventListener("pointerdown", point);
    canvas.addEventListener("pointermove", point);
    canvas.addEventListener("pointerleave", () => read(cursor));
    canvas.addEventListener("wheel", event => {
      if (data.shape[axis] > 1) event.preventDefault();
      move(cursor[axis] - Math.sign(event.deltaY));
    });
    slider.addEventListener("input", () => move(Number(slider.value)));
  }
  for (const input of [low, high]) {
    input.addEventListener("input", () => {
      if (low.valueAsNumber < high.valueAsNumber) current().window = [low.valueAsNumber, high.valueAsNumber];
      show();
    });
  }
  choice.addEventListener("change", choose);
  for (const box of [outlines, marking]) box.addEventListener("change", show);
  choose();
  document.getElementById("viewer").dataset.ready = "true";
})();
