// Parallel coordinates: lines on a 2D canvas, under axes in SVG.
//
// plotly's own need WebGL. Where a browser emulates that, each redraw of 5,000 lines takes seconds.
"use strict";

const MARGIN = { left: 70, right: 100, top: 104, bottom: 34 }; // pixels, as are all lengths below
const LEAST_AXIS_SPACING = 76; // with less room than this, the axes scroll sideways
const LETTER_WIDTH = 7; // of a title, on average
const GRIP = 12; // how far from an axis a drag may start
const LEAST_DRAG = 3; // a shorter one is a click
const MOST_OPAQUE_LINES = 300; // more are drawn fainter, so that their density shows
const LEAST_OPACITY = 0.15;

function addSvg(parent, tag, attributes, text = "") {
  const node = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.textContent = text;
  parent.append(node);
  return node;
}

/**
 * An axis is `{title, values, low, high, ends, ticks, intervals}`. `values` has a number for each
 * row, `ends` the texts below and above the axis, `ticks` pairs of a value and its text, and
 * `intervals` the filter, as pairs `[low, high]`.
 */
class ParallelCoordinates {
  /**
   * `onFilter(position, intervals, isFinal)` is called during a drag along an axis and at its end.
   * `onMove(from, to)` is called when an axis's title is dropped at another position.
   */
  constructor(container, onFilter, onMove) {
    Object.assign(this, { container, onFilter, onMove });
    this.canvas = container.querySelector("canvas");
    this.svg = container.querySelector("svg");
  }

  x(position) {
    return MARGIN.left + position * this.spacing;
  }

  y(axis, value) {
    const share = (value - axis.low) / (axis.high - axis.low);
    return this.bottom - share * (this.bottom - MARGIN.top);
  }

  /** The value under the pointer. Past an end of the axis, it is exactly that end's. */
  valueAt(axis, event) {
    const y = event.clientY - this.svg.getBoundingClientRect().top;
    if (y <= MARGIN.top) return axis.high;
    if (y >= this.bottom) return axis.low;
    return axis.low + ((this.bottom - y) / (this.bottom - MARGIN.top)) * (axis.high - axis.low);
  }

  drawAxes(axes) {
    this.axes = axes;
    const nGaps = Math.max(axes.length - 1, 1);
    const margins = MARGIN.left + MARGIN.right;
    const room = this.container.parentElement.clientWidth - margins;
    this.spacing = Math.max(room / nGaps, LEAST_AXIS_SPACING);
    this.bottom = this.container.clientHeight - MARGIN.bottom;
    this.container.style.width = `${nGaps * this.spacing + margins}px`;
    this.svg.replaceChildren();
    const isCrowded = axes.some((axis) => LETTER_WIDTH * axis.title.length > this.spacing);
    axes.forEach((axis, position) => this.drawAxis(axis, position, isCrowded));
  }

  /** Draw `layers` of lines through the axes, in order. Each is `{rows, colourOf, width}`. */
  drawLines(layers) {
    const ratio = window.devicePixelRatio;
    this.canvas.width = ratio * this.container.clientWidth; // which also clears it
    this.canvas.height = ratio * this.container.clientHeight;
    const context = this.canvas.getContext("2d");
    context.scale(ratio, ratio);
    for (const { rows, colourOf, width } of layers) {
      context.globalAlpha = Math.min(Math.max(MOST_OPAQUE_LINES / rows.length, LEAST_OPACITY), 1);
      context.lineWidth = width;
      for (const row of rows) {
        context.beginPath();
        this.axes.forEach((axis, position) => {
          context.lineTo(this.x(position), this.y(axis, axis.values[row]));
        });
        context.strokeStyle = colourOf(row);
        context.stroke();
      }
    }
  }

  drawAxis(axis, position, isCrowded) {
    const group = addSvg(this.svg, "g", { transform: `translate(${this.x(position)} 0)` });
    addSvg(group, "line", { class: "axis-line", y1: MARGIN.top, y2: this.bottom });
    for (const [low, high] of axis.intervals) {
      addSvg(group, "line", { class: "interval", y1: this.y(axis, high), y2: this.y(axis, low) });
    }
    for (const [value, text] of axis.ticks) {
      const y = this.y(axis, value);
      addSvg(group, "line", { x1: -4, y1: y, y2: y });
      addSvg(group, "text", { class: "tick", x: -7, y: y + 4 }, text);
    }
    addSvg(group, "text", { class: "end", y: this.bottom + 20 }, axis.ends[0]);
    addSvg(group, "text", { class: "end", y: MARGIN.top - 12 }, axis.ends[1]);

    const title = addSvg(group, "text", {
      class: "axis-title",
      transform: `translate(0 ${MARGIN.top - 30}) rotate(${isCrowded ? -22 : 0})`,
      "text-anchor": isCrowded ? "start" : "middle",
    }, axis.title);
    title.onpointerdown = (press) => this.dragTitle(press, group, position);

    const grip = addSvg(group, "rect", {
      class: "grip",
      x: -GRIP,
      y: MARGIN.top - GRIP,
      width: 2 * GRIP,
      height: this.bottom - MARGIN.top + 2 * GRIP,
    });
    grip.onpointerdown = (press) => this.dragInterval(press, axis, position);
  }

  /** Call `handle(event, isFinal)` until the pointer is let go. The SVG outlives any redraw. */
  follow(press, handle) {
    if (press.button !== 0) return;
    this.svg.setPointerCapture(press.pointerId);
    this.svg.onpointermove = (event) => handle(event, false);
    this.svg.onpointerup = this.svg.onpointercancel = (event) => {
      this.svg.onpointermove = this.svg.onpointerup = this.svg.onpointercancel = null;
      handle(event, true);
    };
  }

  /** A drag moves the interval in which it starts, or else adds one. A click elsewhere clears all. */
  dragInterval(press, axis, position) {
    const start = this.valueAt(axis, press);
    const held = axis.intervals.find(([low, high]) => low < start && start < high);
    const others = axis.intervals.filter((interval) => interval !== held);
    const onAxis = (value) => Math.min(Math.max(value, axis.low), axis.high);
    this.follow(press, (event, isFinal) => {
      if (Math.abs(event.clientY - press.clientY) < LEAST_DRAG) {
        if (isFinal) this.onFilter(position, held ? axis.intervals : [], true);
        return;
      }
      const end = this.valueAt(axis, event);
      const interval = held
        ? held.map((value) => onAxis(value + end - start))
        : [Math.min(start, end), Math.max(start, end)];
      this.onFilter(position, [...others, interval], isFinal);
    });
  }

  dragTitle(press, group, position) {
    this.follow(press, (event, isFinal) => {
      const shift = event.clientX - press.clientX;
      group.setAttribute("transform", `translate(${this.x(position) + shift} 0)`);
      const nearest = position + Math.round(shift / this.spacing);
      if (isFinal) this.onMove(position, Math.min(Math.max(nearest, 0), this.axes.length - 1));
    });
  }
}
