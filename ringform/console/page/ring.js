// The ring from above. Robots know no positions, so it is drawn by walking round it: at each robot, turn by
// its measured angle, then go the measured range to the next.

const HALF_WIDTH = 130, HALF_HEIGHT = 126;
const radians = (degrees) => (degrees * Math.PI) / 180;
const mean = (values) => values.reduce((sum, value) => sum + value, 0) / values.length;

// Each robot's place, and the direction from it to its previous neighbor. What is unknown takes the target.
function walk(robots, statuses) {
  const count = robots.length;
  const ranges = statuses.map((status, at) =>
    [status?.next?.range_m, statuses[(at + 1) % count]?.previous?.range_m].filter((range) => range > 0));
  const usual = mean(ranges.flat()) || 1;
  let x = 0, y = 0, back = 0;
  const corners = robots.map((robot, at) => {
    const angle = radians(statuses[at]?.angle_deg ?? robot.target_deg);
    const corner = { x, y, back, angle, seen: ranges[at].length > 0 };
    const length = mean(ranges[at]) || usual;
    x += length * Math.cos(back + angle);
    y += length * Math.sin(back + angle);
    back += angle + Math.PI;
    return corner;
  });
  // Measurements never quite close, so the gap is shared among the corners.
  return corners.map((corner, at) => ({ ...corner, x: corner.x - (x * at) / count, y: corner.y - (y * at) / count }));
}

function fitted(corners) {
  const xs = corners.map(({ x }) => x), ys = corners.map(({ y }) => y);
  const [left, right, bottom, top] = [Math.min(...xs), Math.max(...xs), Math.min(...ys), Math.max(...ys)];
  const scale = 2 * Math.min(HALF_WIDTH / (right - left || 1), HALF_HEIGHT / (top - bottom || 1));
  return corners.map((corner) => ({
    ...corner, x: (corner.x - (left + right) / 2) * scale, y: -(corner.y - (bottom + top) / 2) * scale,
  }));
}

function shape(name, attributes, text = "") {
  const element = document.createElementNS("http://www.w3.org/2000/svg", name);
  for (const [key, value] of Object.entries(attributes)) element.setAttribute(key, value);
  element.textContent = text;
  return element;
}

export function drawRing(svg, robots, statuses, chosen) {
  const corners = fitted(walk(robots, statuses));
  const radius = Math.max(2.5, Math.min(16, 190 / robots.length));
  const reach = radius * 2.7, roomy = robots.length <= 16;
  const under = [], over = [];
  corners.forEach((corner, at) => {
    const { x, y, back, angle } = corner, next = corners[(at + 1) % corners.length];
    const status = statuses[at], { colour, target_deg } = robots[at];
    const towards = (direction, length) => [x + length * Math.cos(direction), y - length * Math.sin(direction)];
    under.push(shape("line", { x1: x, y1: y, x2: next.x, y2: next.y, class: corner.seen ? "edge" : "edge unseen" }));
    if (status?.angle_deg != null) {
      const arc = `A${reach} ${reach} 0 ${+(angle > Math.PI)} 0 ${towards(back + angle, reach)}`;
      under.push(shape("path", { d: `M${x} ${y}L${towards(back, reach)}${arc}Z`, fill: colour, opacity: 0.22 }));
      const target = `M${x} ${y}L${towards(back + radians(target_deg), reach * 1.3)}`;
      under.push(shape("path", { d: target, stroke: colour, "stroke-width": 2, "stroke-dasharray": "4 3" }));
      const outside = back + angle / 2 + (angle > Math.PI ? 0 : Math.PI);
      const place = { x: towards(outside, radius + 30)[0], y: towards(outside, radius + 20)[1] };
      if (roomy) over.push(shape("text", place, `${status.angle_deg.toFixed(1)}°`));
    }
    if (status?.previous) {
      const heading = back - radians(status.previous.bearing_deg);
      const nose = `M${towards(heading, radius * 1.65)}L${towards(heading + 0.55, radius)}L${towards(heading - 0.55, radius)}Z`;
      over.push(shape("path", { d: nose, fill: colour }));
    }
    if (at + 1 === chosen) over.push(shape("circle", { cx: x, cy: y, r: radius * 1.3, fill: colour, opacity: 0.3 }));
    over.push(shape("circle", { cx: x, cy: y, r: radius, fill: status ? colour : "#9aa3af", class: "body", "data-robot": at + 1 }));
    if (roomy) over.push(shape("text", { x, y, class: "number" }, at + 1));
  });
  svg.replaceChildren(...under, ...over);
}
