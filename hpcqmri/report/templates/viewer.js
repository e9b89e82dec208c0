"use strict";
(async () => {
  const data = JSON.parse(document.getElementById("volumes").textContent);
  const part = name => document.getElementById(`viewer-${name}`);
  const [choice, low, high, outlines, marking, atlasChoice] = ["map", "low", "high", "outlines", "doubt", "atlas"].map(part);
  const strides = [1, data.shape[0], data.shape[0] * data.shape[1]];
  const cursor = [...data.centre];
  const WHEEL_STEP = 50;  // pixels for a slice; a mouse's notch has more, and a trackpad sends a few at a time
  let pointed = null;  // the plane under the pointer, and the pointer's last event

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

  const status = await unpack(data.status);
  for (const atlas of data.atlases) {
    atlas.regions = await unpack(atlas.data);
    atlasChoice.add(new Option(atlas.name));
  }
  atlasChoice.parentElement.hidden = data.atlases.length < 2;
  const currentAtlas = () => data.atlases[atlasChoice.selectedIndex];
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
    canvas.style.aspectRatio = aspect;
    slider.max = data.shape[axis] - 1;
    slider.hidden = thin >= 0;
    return {view, axis, across, up, canvas, slider};
  }).filter(plane => !plane.view.hidden);

  const indexIn = ({axis, across, up}, column, row) =>
    cursor[axis] * strides[axis] + column * strides[across] + (data.shape[up] - 1 - row) * strides[up];

  // A picture of the slice with a pixel for each voxel.
  function voxelPicture(plane) {
    const layer = current(), [bottom, top] = layer.window;
    const width = data.shape[plane.across], height = data.shape[plane.up];
    const image = new ImageData(width, height);
    const pixels = new Uint32Array(image.data.buffer);
    const pixel = (red, green, blue) => 255 << 24 | blue << 16 | green << 8 | red;
    for (let row = 0; row < height; row++) {
      for (let column = 0; column < width; column++) {
        const index = indexIn(plane, column, row);
        const value = layer.at(index);
        const level = 3 * Math.round(255 * Math.min(Math.max((value - bottom) / (top - bottom) || 0, 0), 1));
        let colour = Number.isNaN(value) ? pixel(0, 0, 0) : pixel(...layer.colours.subarray(level, level + 3));
        if (layer.fitted && marking.checked && status[index] > 255) colour = pixel(...data.doubt);
        pixels[row * width + column] = colour;
      }
    }
    const picture = Object.assign(document.createElement("canvas"), {width, height});
    picture.getContext("2d").putImageData(image, 0, 0);
    return picture;
  }

  // Draw the borders between voxels that `differ`, in whole pixels of the screen.
  function outline(plane, colour, differ) {
    const {canvas} = plane, context = canvas.getContext("2d");
    const width = data.shape[plane.across], height = data.shape[plane.up];
    const line = Math.max(1, Math.round(devicePixelRatio));
    const x = column => Math.round(column * canvas.width / width);
    const y = row => Math.round(row * canvas.height / height);
    context.fillStyle = colour;
    for (let row = 0; row < height; row++) {
      for (let column = 0; column < width; column++) {
        const index = indexIn(plane, column, row);
        if (column > 0 && differ(index, index - strides[plane.across])) {
          context.fillRect(x(column), y(row), line, y(row + 1) - y(row) + line);
        }
        if (row > 0 && differ(index, index + strides[plane.up])) {
          context.fillRect(x(column), y(row), x(column + 1) - x(column) + line, line);
        }
      }
    }
  }

  function drawCrosshair({across, up, canvas}) {
    const context = canvas.getContext("2d"), unit = Math.max(1, Math.round(devicePixelRatio));
    const x = Math.floor((cursor[across] + 0.5) / data.shape[across] * canvas.width);
    const y = Math.floor((1 - (cursor[up] + 0.5) / data.shape[up]) * canvas.height);
    context.fillStyle = "#fff";
    for (const side of [-10, 5]) {
      context.fillRect(x + side * unit, y, 6 * unit, unit);
      context.fillRect(x, y + side * unit, unit, 6 * unit);
    }
  }

  // The canvas has the screen's own pixels, as scaling it down would break thin lines into dashes.
  function draw(plane) {
    const {canvas} = plane, box = canvas.getBoundingClientRect();
    canvas.width = Math.max(1, Math.round(box.width * devicePixelRatio));
    canvas.height = Math.max(1, Math.round(box.height * devicePixelRatio));
    const context = canvas.getContext("2d");
    context.imageSmoothingEnabled = false;
    context.drawImage(voxelPicture(plane), 0, 0, canvas.width, canvas.height);
    drawCrosshair(plane);
    if (outlines.checked) {
      const regions = currentAtlas()?.regions;
      if (regions) outline(plane, "#ff40a0", (first, second) => regions[first] !== regions[second]);
      outline(plane, "#ffd400", (first, second) => !status[first] !== !status[second]);
    }
    plane.slider.value = cursor[plane.axis];
  }

  const within = (along, axis) => Math.min(Math.max(Math.floor(along), 0), data.shape[axis] - 1);

  // The voxel under the pointer, or else the crosshair's.
  function pointedVoxel() {
    if (!pointed) return cursor;
    const {plane: {across, up, canvas}, event} = pointed;
    const box = canvas.getBoundingClientRect(), found = [...cursor];
    found[across] = within((event.clientX - box.left) / box.width * data.shape[across], across);
    found[up] = within((box.bottom - event.clientY) / box.height * data.shape[up], up);
    return found;
  }

  function read(place) {
    const index = place.reduce((sum, along, axis) => sum + along * strides[axis], 0), voxel = [];
    place.forEach((along, axis) => {
      voxel[data.storedAxes[axis]] = data.stride * (data.flipped[axis] ? data.shape[axis] - 1 - along : along);
    });
    const code = status[index] & 255, atlas = currentAtlas();
    const region = atlas?.regions[index] ? `, ${atlas.regionNames[atlas.regions[index]]}` : "";
    part("place").textContent = `Voxel ${voxel.join(", ")}${region}. Status ${code}: ${data.meanings[code]}.`;
    part("values").replaceChildren(...data.layers.map(layer => {
      const entry = document.createElement("span"), value = document.createElement("b");
      value.textContent = `${text(layer.at(index))} ${layer.unit}`;
      entry.append(`${layer.title} `, value);
      return entry;
    }));
  }

  // Marks for the colour bar, at round values.
  function ticks(bottom, top) {
    const rough = (top - bottom) / 6, power = 10 ** Math.floor(Math.log10(rough));
    const step = power * [1, 2, 5, 10].find(factor => factor * power >= rough);
    const marks = [];
    for (let count = 0; count < 8; count++) {
      const value = (Math.ceil(bottom / step - 1e-9) + count) * step;
      if (!(value <= top + 1e-9 * step)) break;
      const mark = document.createElement("span");
      mark.textContent = Number(value.toPrecision(6));
      mark.style.left = `${100 * (value - bottom) / (top - bottom)}%`;
      marks.push(mark);
    }
    return marks;
  }

  function show() {
    const layer = current(), [bottom, top] = layer.window;
    const stops = Array.from({length: 16}, (_, i) => `rgb(${layer.colours.subarray(51 * i, 51 * i + 3)})`);
    part("ramp").style.background = `linear-gradient(to right, ${stops})`;
    part("ticks").replaceChildren(...ticks(bottom, top));
    part("scale").textContent = layer.unit ? `${layer.title} (${layer.unit})` : layer.title;
    planes.forEach(draw);
    read(pointedVoxel());
  }

  function choose() {
    [low.value, high.value] = current().window.map(text);
    outlines.checked = !current().fitted;
    show();
  }

  for (const plane of planes) {
    const {axis, canvas, slider} = plane;
    let scrolled = 0;
    const point = event => {
      pointed = {plane, event};
      if (!event.buttons) return read(pointedVoxel());
      Object.assign(cursor, pointedVoxel());
      show();
    };
    const move = along => {
      cursor[axis] = within(along, axis);
      show();
    };
    canvas.addEventListener("pointerdown", point);
    canvas.addEventListener("pointermove", point);
    canvas.addEventListener("pointerleave", () => {
      pointed = null;
      read(cursor);
    });
    canvas.addEventListener("wheel", event => {
      if (data.shape[axis] === 1) return;
      event.preventDefault();
      pointed = {plane, event};
      const pixels = event.deltaMode === WheelEvent.DOM_DELTA_PIXEL ? event.deltaY : event.deltaY * WHEEL_STEP;
      if (pixels * scrolled < 0) scrolled = 0;
      scrolled += pixels;
      if (Math.abs(scrolled) < WHEEL_STEP) return;
      move(cursor[axis] - Math.sign(scrolled));
      scrolled = 0;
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
  atlasChoice.addEventListener("change", () => {
    outlines.checked = true;
    show();
  });
  addEventListener("resize", show);
  choose();
  document.getElementById("viewer").dataset.ready = "true";
})();
