// Scales, axes and curves on a canvas.
import { brief } from "./model.js";

const RAISED = "⁰¹²³⁴⁵⁶⁷⁸⁹";

function roundStep(rough) {
  const power = 10 ** Math.floor(Math.log10(rough));
  return power * [1, 2, 5, 10].find((factor) => factor * power >= rough * (1 - 1e-9));
}

/** Maps values from `low` to `high` onto 0 to 1. */
export class Scale {
  constructor(low, high, log = false) {
    Object.assign(this, { low, high, log });
    this.origin = log ? Math.log10(low) : low;
    this.extent = (log ? Math.log10(high) : high) - this.origin;
  }

  /** A round scale for the lists. The `previous` stays if it will do, so that the axes hold still. */
  static around(lists, log, previous, fromZero = true) {
    let low = Infinity, high = -Infinity;
    for (const list of lists) {
      for (let i = 0; i < list.length; i++) {
        const value = list[i];
        if (!Number.isFinite(value) || (log && value < 1e-300)) continue;
        if (value < low) low = value;
        if (value > high) high = value;
      }
    }
    if (low > high) [low, high] = [log ? 0.1 : 0, 1];
    let fresh;
    if (log) {
      const least = Math.floor(Math.log10(low) - 0.02), most = Math.ceil(Math.log10(high) + 0.02);
      fresh = new Scale(10 ** least, 10 ** most, true);
    } else {
      // Rounding may leave a density a hair below 0.
      if (low > -1e-4 * high && (fromZero || low < 0.4 * high)) low = 0;
      const room = Math.max(high - low, 1e-3 * Math.abs(high)) || 1, step = roundStep(room / 10);
      const least = low && step * Math.floor((low - 0.03 * room) / step);
      fresh = new Scale(least, step * Math.ceil((Math.max(high, low + room) + 0.03 * room) / step));
    }
    const serves = previous?.log === log && previous.low <= low && previous.high >= high;
    return serves && fresh.extent > 0.45 * previous.extent ? previous : fresh;
  }

  to(value) {
    if (!this.log) return (value - this.origin) / this.extent;
    return value > 0 ? (Math.log10(value) - this.origin) / this.extent : -0.1;
  }

  from(share) {
    const value = this.origin + share * this.extent;
    return this.log ? 10 ** value : value;
  }

  /** At most about `count` pairs of a share and its label. */
  ticks(count) {
    const step = Math.max(roundStep(this.extent / count), this.log ? 1 : 0), ticks = [];
    for (let k = Math.ceil(this.origin / step - 1e-9); ticks.length < 20; k++) {
      const share = (k * step - this.origin) / this.extent;
      if (!(share < 1 + 1e-9)) break;
      ticks.push([share, this.log ? powerOfTen(k * step) : tickLabel(k * step)]);
    }
    return ticks;
  }
}

function powerOfTen(power) {
  if (Math.abs(power) < 3) return brief(10 ** power);
  return `10${String(power).replace("-", "⁻").replace(/\d/g, (digit) => RAISED[digit])}`;
}

function tickLabel(value) {
  const size = Math.abs(value), long = size >= 1e6 || (size > 0 && size < 1e-3);
  return (long ? Number(brief(value, 10)).toExponential() : brief(value, 10)).replaceAll("-", "−");
}

/** A cleared canvas, measured in CSS pixels. */
export class Sheet {
  constructor(canvas, theme) {
    const ratio = globalThis.devicePixelRatio, pen = canvas.getContext("2d");
    const [width, height] = [canvas.clientWidth, canvas.clientHeight];
    for (const [side, pixels] of Object.entries({ width, height })) {
      if (canvas[side] !== Math.round(pixels * ratio)) canvas[side] = Math.round(pixels * ratio);
    }
    Object.assign(this, { pen, theme, width, height });
    pen.setTransform(ratio, 0, 0, ratio, 0, 0);
    pen.clearRect(0, 0, width, height);
    Object.assign(pen, { font: `12px ${theme.font}`, textBaseline: "middle", lineJoin: "bevel" });
  }

  text(words, x, y, { align = "center", colour = this.theme.soft, upright = false, room } = {}) {
    const pen = this.pen;
    pen.save();
    pen.translate(x, y);
    if (upright) pen.rotate(-Math.PI / 2);
    Object.assign(pen, { textAlign: align, fillStyle: colour }).fillText(words, 0, 0, room);
    pen.restore();
  }

  /** Strokes whatever `trace` adds to the path. */
  stroke(trace, colour, { width = 1, dash = [], alpha = 1 } = {}) {
    const pen = Object.assign(this.pen, {
      strokeStyle: colour,
      lineWidth: width,
      globalAlpha: alpha,
    });
    pen.setLineDash(dash);
    pen.beginPath();
    trace(pen);
    pen.stroke();
    pen.setLineDash([]);
    pen.globalAlpha = 1;
  }

  segments(list, colour, style) {
    const trace = (pen) => list.forEach(([a, b, c, d]) => (pen.moveTo(a, b), pen.lineTo(c, d)));
    this.stroke(trace, colour, style);
  }

  /** A curve through `count` points, less those that lie on a line to within a third of a pixel. */
  curve(count, across, down, colour, style = {}) {
    const kept = [];
    let fromX, fromY, lastX, lastY, aimX = 0, aimY = 0, reach = 0, length = 0;
    for (let k = 0; k <= count; k++) {
      const x = k < count ? across(k) : NaN, y = k < count ? down(k) : NaN;
      const along = (x - fromX) * aimX + (y - fromY) * aimY;
      const aside = Math.abs((x - fromX) * aimY - (y - fromY) * aimX);
      if (k && reach && !(aside < 0.33 && along > reach - 0.33)) {
        length += reach;
        kept.push(fromX = lastX, fromY = lastY);
        reach = 0;
      } else if (reach) reach = Math.max(reach, along);
      if (!k || !Number.isFinite(fromX + fromY) || k === count) {
        kept.push(fromX = k === count ? lastX : x, fromY = k === count ? lastY : y);
      } else if (!reach) {
        const distance = Math.sqrt((x - fromX) ** 2 + (y - fromY) ** 2);
        if (distance > 0.5) {
          aimX = (x - fromX) / distance, aimY = (y - fromY) / distance, reach = distance;
        }
      }
      lastX = x, lastY = y;
    }
    // A long curve reads better as a hairline, and is drawn many times faster.
    const width = length > 6 * this.width ? 1 / globalThis.devicePixelRatio : style.width ?? 1.8;
    const trace = (pen) => {
      for (let k = 0; k < kept.length; k += 2) pen.lineTo(kept[k], kept[k + 1]);
    };
    this.stroke(trace, colour, { ...style, width });
  }

  dot(x, y, radius, fill, edge = this.theme.paper) {
    const pen = Object.assign(this.pen, { fillStyle: fill, strokeStyle: edge, lineWidth: 1.5 });
    pen.beginPath();
    pen.arc(x, y, radius, 0, 2 * Math.PI);
    pen.fill();
    pen.stroke();
  }
}

/** Axes on the part of a sheet between the shares `from` and `to` of its height. */
export class Axes {
  constructor(sheet, scales, [acrossLabel, upLabel], from = 0, to = 1) {
    const { theme, width } = sheet, tall = sheet.height - 38;
    const left = 56, right = width - 16, top = from * tall + 10, bottom = to * tall;
    Object.assign(this, { sheet, scales, left, right, top, bottom });
    const grid = [];
    for (const [share, label] of scales[1].ticks(Math.max(2, (bottom - top) / 36))) {
      const y = Math.round(bottom + share * (top - bottom)) + 0.5;
      grid.push([left, y, right, y]);
      sheet.text(label, left - 6, y, { align: "right", room: 34 });
    }
    for (const [share, label] of scales[0].ticks((right - left) / 52)) {
      const x = Math.round(left + share * (right - left)) + 0.5;
      grid.push([x, top, x, bottom]);
      if (to === 1) sheet.text(label, Math.min(x, width - 3.5 * label.length), bottom + 12);
    }
    sheet.segments(grid, theme.grid);
    const ink = { colour: theme.ink, room: right - left };
    if (to === 1) sheet.text(acrossLabel, (left + right) / 2, bottom + 29, ink);
    sheet.text(upLabel, 8, (top + bottom) / 2, { ...ink, upright: true, room: bottom - top + 8 });
  }

  x(value) {
    return this.left + this.scales[0].to(value) * (this.right - this.left);
  }

  y(value) {
    return this.bottom + this.scales[1].to(value) * (this.top - this.bottom);
  }

  /** The values under a place on the sheet, or at the nearest edge of the axes. */
  values(x, y) {
    const { left, right, top, bottom } = this;
    const shares = [(x - left) / (right - left), (y - bottom) / (top - bottom)];
    return shares.map((share, i) => this.scales[i].from(Math.min(1, Math.max(0, share))));
  }

  clipped(draw) {
    const { sheet: { pen }, left, right, top, bottom } = this;
    pen.save();
    pen.beginPath();
    pen.rect(left - 1, top - 1, right - left + 2, bottom - top + 2);
    pen.clip();
    draw();
    pen.restore();
  }

  curve(xs, ys, colour, style) {
    const [across, down] = [(k) => this.x(xs[k]), (k) => this.y(ys[k])];
    this.clipped(() => this.sheet.curve(ys.length, across, down, colour, style));
  }

  dot(x, y, ...look) {
    const inside = [x, y].every((value, i) => Math.abs(this.scales[i].to(value) - 0.5) < 0.501);
    if (inside) this.sheet.dot(this.x(x), this.y(y), ...look);
  }
}
