// Small plots on a canvas. Ranges are [low, high], in the units of the data.

const LEFT = 42, RIGHT = 8, TOP = 6, BOTTOM = 20;
const WATERFALL_COLOURS = [[13, 17, 35], [30, 60, 130], [40, 160, 190], [130, 225, 160], [255, 240, 150]];

const colour = (name) => getComputedStyle(document.documentElement).getPropertyValue(`--${name}`);

// A round distance between at most `count` ticks.
function tickStep(span, count) {
  const decade = 10 ** Math.floor(Math.log10(span / count));
  return decade * [1, 2, 5, 10].find((factor) => span / (decade * factor) <= count);
}

function ticks([low, high], count, least) {
  const step = Math.max(tickStep(high - low, Math.max(count, 2)), least), values = [];
  for (let index = Math.ceil(low / step - 1e-9); index <= high / step + 1e-9; index++) {
    values.push(Number((index * step).toPrecision(12)));
  }
  return values;
}

// The range that holds all values, with ends that are multiples of `step`, so that it seldom changes.
export function rangeOf(values, step) {
  if (!values.length) return [0, step];
  const low = values.reduce((a, b) => Math.min(a, b)), high = values.reduce((a, b) => Math.max(a, b));
  return [step * Math.floor(low / step), step * (Math.floor(high / step) + 1)];
}

// A round number above all values, and at least `least`.
export function ceilingOf(values, least) {
  const high = Math.max(least, ...values), step = tickStep(high, 4);
  return step * Math.ceil(high / step);
}

export class Plot {
  // Clears the canvas and draws the axes. `up` may be null, and `whole` keeps ticks across on whole numbers.
  constructor(id, across, up, { whole = false } = {}) {
    const canvas = document.getElementById(id), { clientWidth: width, clientHeight: height } = canvas;
    canvas.width = width * devicePixelRatio;
    canvas.height = height * devicePixelRatio;
    const pen = (this.pen = canvas.getContext("2d"));
    pen.scale(devicePixelRatio, devicePixelRatio);
    this.box = [LEFT, TOP, width - LEFT - RIGHT, height - TOP - BOTTOM];
    this.x = (value) => LEFT + (this.box[2] * (value - across[0])) / (across[1] - across[0]);
    this.y = (value) => TOP + (this.box[3] * (up[1] - value)) / (up[1] - up[0]);
    this.floor = up?.[0];

    pen.font = "11px system-ui, sans-serif";
    pen.textBaseline = "middle";
    pen.textAlign = "right";
    for (const value of up ? ticks(up, this.box[3] / 24, 0) : []) {
      this.fill("line").fillRect(LEFT, Math.round(this.y(value)), this.box[2], 1);
      this.fill("quiet").fillText(value, LEFT - 6, this.y(value));
    }
    this.fill("quiet").textAlign = "center";
    for (const value of ticks(across, this.box[2] / 50, whole ? 1 : 0)) {
      const margin = pen.measureText(value).width / 2;
      pen.fillText(value, Math.min(this.x(value), width - margin), height - BOTTOM / 2 + 2);
    }
  }

  fill(name) {
    this.pen.fillStyle = colour(name);
    return this.pen;
  }

  // Each point is [x, y], and each bar is centred on its x.
  bars(points, width, name) {
    const pen = this.fill(name), pixels = Math.min(0.8 * (this.x(width) - this.x(0)), 40);
    for (const [x, y] of points) {
      pen.fillRect(this.x(x) - pixels / 2, this.y(y), pixels, this.y(this.floor) - this.y(y));
    }
  }

  area(points, name) {
    if (!points.length) return;
    const pen = this.fill(name);
    pen.beginPath();
    for (const [x, y] of points) pen.lineTo(this.x(x), this.y(y));
    pen.strokeStyle = pen.fillStyle;
    pen.lineJoin = "round";
    pen.stroke();
    pen.lineTo(this.x(points.at(-1)[0]), this.y(this.floor));
    pen.lineTo(this.x(points[0][0]), this.y(this.floor));
    pen.globalAlpha = 0.15;
    pen.fill();
  }

  dots(points, name) {
    const pen = this.fill(name);
    pen.globalAlpha = 0.65;
    for (const [x, y] of points) {
      pen.beginPath();
      pen.arc(this.x(x), this.y(y), 2.5, 0, 2 * Math.PI);
      pen.fill();
    }
  }

  // Rows of values from the top down, in a picture that has room for `height` of them.
  image(rows, height, [low, high]) {
    const picture = new OffscreenCanvas(rows[0].length, height), pixels = new ImageData(picture.width, height);
    const last = WATERFALL_COLOURS.length - 1;
    rows.flat().forEach((value, index) => {
      const place = last * Math.min(Math.max((value - low) / (high - low), 0), 0.999);
      const below = WATERFALL_COLOURS[Math.floor(place)], above = WATERFALL_COLOURS[Math.floor(place) + 1];
      for (let part = 0; part < 3; part++) {
        pixels.data[4 * index + part] = below[part] + (place % 1) * (above[part] - below[part]);
      }
      pixels.data[4 * index + 3] = 255;
    });
    picture.getContext("2d").putImageData(pixels, 0, 0);
    this.pen.drawImage(picture, ...this.box);
  }
}
