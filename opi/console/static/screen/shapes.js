// Rectangles, ellipses and lines.

import { svg } from "../dom.js";

const DASHES = [[], [3, 1], [1, 1], [3, 1, 1, 1], [3, 1, 1, 1, 1, 1]]; // in line widths
const ARROW_ANGLE = Math.PI / 9;

function stroke(props) {
  const width = props.number("line_width", 3);
  const dashes = (DASHES[props.number("line_style")] ?? []).map((length) => length * width);
  return {
    stroke: props.color("line_color", "blue"),
    "stroke-width": width,
    "stroke-dasharray": dashes.join(" ") || "none",
  };
}

const paint = (props) => ({
  ...stroke(props),
  fill: props.flag("transparent") ? "none" : props.color("background_color", "rgb(30 144 255)"),
});
const draw = (box, ...shapes) => box.append(svg("svg", { class: "shape", "aria-hidden": true }, ...shapes));
const points = (props) =>
  props.items("points").map(({ element }) => ["x", "y"].map((axis) => Number(element.getAttribute(axis))));

/** The outline lies inside the widget. */
function inside(props, height) {
  const line = props.number("line_width", 3);
  return {
    x: line / 2,
    y: line / 2,
    width: Math.max(props.number("width", 100) - line, 0),
    height: Math.max(props.number("height", height) - line, 0),
  };
}

export function rectangle({ box, props }) {
  draw(
    box,
    svg("rect", {
      ...inside(props, 20),
      rx: props.number("corner_width"),
      ry: props.number("corner_height"),
      ...paint(props),
    }),
  );
}

export function ellipse({ box, props }) {
  const { x, y, width, height } = inside(props, 50);
  draw(
    box,
    svg("ellipse", { cx: x + width / 2, cy: y + height / 2, rx: width / 2, ry: height / 2, ...paint(props) }),
  );
}

export function polygon({ box, props }) {
  draw(box, svg("polygon", { points: points(props).join(" "), ...paint(props) }));
}

export function polyline({ box, props }) {
  const path = points(props);
  const arrows = path.length > 1 ? props.number("arrows") : 0;
  const ends = [arrows & 1 && path.slice(0, 2), arrows & 2 && [path.at(-1), path.at(-2)]].filter(Boolean);
  draw(
    box,
    svg("polyline", { points: path.join(" "), fill: "none", ...stroke(props) }),
    ...ends.map((end) => arrowhead(props, ...end)),
  );
}

function arrowhead(props, [x, y], [fromX, fromY]) {
  const [back, length] = [Math.atan2(fromY - y, fromX - x), props.number("arrow_length", 20)];
  const corners = [back - ARROW_ANGLE, back + ARROW_ANGLE].map((angle) => [
    x + length * Math.cos(angle),
    y + length * Math.sin(angle),
  ]);
  return svg("polygon", { points: [[x, y], ...corners].join(" "), fill: props.color("line_color", "blue") });
}
