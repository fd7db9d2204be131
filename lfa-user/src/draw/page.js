"use strict";
const { routers, links, routes } = JSON.parse(document.getElementById("data").textContent);
const [from, to, leg, legs, detail] = ["from", "to", "leg", "legs", "detail"].map((id) => document.getElementById(id));
const svg = document.querySelector("svg");

/** @type {(router: number, destination: number) => object[]} */
const primaries = (router, destination) => routes[router].lists[routes[router].choices[destination]];
/** @type {(router: number) => Element} */
const shape = (router) => svg.querySelector(`[data-router="${router}"]`);

/** Marks one hop. @type {(router: number, hop: number[], kind: string) => void} */
function mark(router, [link, neighbor], kind) {
  for (const path of svg.querySelectorAll(`[data-link="${link}"]`)) {
    const member = path.dataset.member;
    if (member === undefined || +member === router || +member === neighbor) path.classList.add(kind);
  }
  shape(neighbor).classList.add("passed");
}

/** Marks every equal-cost branch, and returns the first. @type {(start: number, end: number, kind: string) => number[]} */
function follow(start, end, kind) {
  const reached = new Set([start]);
  for (const router of reached) {
    for (const { hop } of primaries(router, end)) {
      mark(router, hop, kind);
      reached.add(hop[1]);
    }
  }
  const path = [];
  for (let at = start; primaries(at, end).length && path.length < routers.length; ) {
    path.push((at = primaries(at, end)[0].hop[1]));
  }
  return path;
}

/** @type {(title: string, kind: string, lines: string[]) => void} */
function describe(title, kind, lines) {
  detail.append(Object.assign(document.createElement("dt"), { textContent: title, className: kind }));
  for (const line of lines) detail.append(Object.assign(document.createElement("dd"), { textContent: line }));
}

/** @type {(path: number[]) => string} */
const spell = (path) => path.map((router) => routers[router]).join(" → ");

/** @type {(root: number, destination: number, primary: object) => string[]} */
function repair(root, destination, { backup, segments, protects }) {
  const path = [root, backup[1]];
  const steps = [];
  mark(root, backup, "repair");
  for (const { link, to: end } of segments) {
    const at = path.at(-1);
    if (link === undefined) {
      path.push(...follow(at, end, "repair"));
      steps.push(`node ${routers[end]}`);
    } else {
      mark(at, [link, end], "repair");
      path.push(end);
      steps.push(`adjacency ${spell([at, end])}`);
    }
  }
  path.push(...follow(path.at(-1), destination, "repair"));
  return [spell(path), `Protects: ${protects.join(", ")}`, `Segments: ${steps.join(", ") || "none"}`];
}

function show() {
  for (const element of svg.querySelectorAll("[class]")) element.removeAttribute("class");
  detail.replaceChildren();
  const chosen = [from, to].filter((select) => select.value !== "").map((select) => +select.value);
  for (const router of chosen) shape(router).classList.add("passed", "end");
  svg.classList.toggle("focused", chosen.length === 2);
  if (chosen.length < 2) return;
  const [root, destination] = chosen;
  const primary = primaries(root, destination)[+leg.value];
  if (!primary) return describe("No route", "primary", []);
  mark(root, primary.hop, "primary");
  describe("Primary", "primary", [spell([root, primary.hop[1], ...follow(primary.hop[1], destination, "primary")])]);
  describe("Repair", "repair", primary.backup ? repair(root, destination, primary) : [`None: ${primary.why}.`]);
}

function choose() {
  const all = from.value === "" || to.value === "" ? [] : primaries(+from.value, +to.value);
  leg.replaceChildren(...all.map(({ hop }, index) => new Option(`${routers[hop[1]]} on ${links[hop[0]]}`, index)));
  legs.hidden = all.length < 2;
  history.replaceState(null, "", `#${from.value},${to.value}`);
  show();
}

const byName = [...routers.keys()].sort((a, b) => routers[a].localeCompare(routers[b], undefined, { numeric: true }));
for (const [index, select] of [from, to].entries()) {
  select.append(new Option("", ""), ...byName.map((router) => new Option(routers[router], router)));
  select.value = location.hash.slice(1).split(",")[index] ?? "";
  select.onchange = choose;
}
leg.onchange = show;
svg.onclick = ({ target }) => {
  const router = target.closest("[data-router]")?.dataset.router;
  if (router === undefined) return;
  [from.value, to.value] = from.value !== "" && to.value === "" ? [from.value, router] : [router, ""];
  choose();
};

const view = svg.viewBox.baseVal;
svg.onwheel = (event) => {
  event.preventDefault();
  const { x, y } = new DOMPoint(event.clientX, event.clientY).matrixTransform(svg.getScreenCTM().inverse());
  const zoom = Math.exp(event.deltaY / 500);
  Object.assign(view, { x: x + (view.x - x) * zoom, y: y + (view.y - y) * zoom, width: view.width * zoom, height: view.height * zoom });
};
svg.onpointermove = ({ buttons, movementX, movementY }) => {
  const scale = svg.getScreenCTM().a;
  if (buttons) Object.assign(view, { x: view.x - movementX / scale, y: view.y - movementY / scale });
};
choose();
