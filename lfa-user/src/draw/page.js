"use strict";
const { routers, links, schemes } = JSON.parse(document.getElementById("data").textContent);
const [from, to, leg, legs, detail, open, count, metrics] = ["from", "to", "leg", "legs", "detail", "open", "count", "metrics"].map((id) => document.getElementById(id));
const svg = document.querySelector("svg");
const MOST_LISTED = 300;

/** @type {() => HTMLInputElement} */
const chosenScheme = () => document.querySelector("[name=scheme]:checked");
let scheme;

/** @type {(router: number, destination: number) => object[]} */
const primaries = (router, destination) => scheme.routes[router].lists[scheme.routes[router].choices[destination]];
/** Marks a router and its name. @type {(router: number, ...kinds: string[]) => void} */
const markRouter = (router, ...kinds) => svg.querySelectorAll(`[data-router="${router}"], [data-name="${router}"]`).forEach((element) => element.classList.add(...kinds));

/** Marks one hop. @type {(router: number, hop: number[], kind: string) => void} */
function mark(router, [link, neighbor], kind) {
  for (const path of svg.querySelectorAll(`[data-link="${link}"]`)) {
    const member = path.dataset.member;
    if (member === undefined || +member === router || +member === neighbor) path.classList.add(kind);
  }
  markRouter(neighbor, "passed");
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
  for (const router of chosen) markRouter(router, "passed", "end");
  svg.classList.toggle("focused", chosen.length === 2);
  if (chosen.length < 2) return;
  const [root, destination] = chosen;
  const primary = primaries(root, destination)[+leg.value];
  if (!primary) return describe("No route", "primary", []);
  mark(root, primary.hop, "primary");
  describe("Primary", "primary", [spell([root, primary.hop[1], ...follow(primary.hop[1], destination, "primary")])]);
  describe("Repair", "repair", primary.backup ? repair(root, destination, primary) : [`None: ${primary.why}.`]);
}

/** Those of the chosen router, or else of all, the worst routers first. */
function listOpenRoutes() {
  const own = (root) => byName.flatMap((end) => primaries(root, end).flatMap(({ open, hop }, index) => (open ? [{ root, end, hop, index }] : [])));
  const all = (from.value === "" ? byName : [+from.value]).map(own).sort((a, b) => b.length - a.length).flat();
  count.textContent = all.length > MOST_LISTED ? `${MOST_LISTED} of ${all.length}` : all.length;
  open.replaceChildren(
    ...all.slice(0, MOST_LISTED).map(({ root, end, hop, index }) => {
      const item = document.createElement("li");
      const link = Object.assign(document.createElement("a"), { href: `#${root},${end},${chosenScheme().id},${index}`, textContent: spell([root, end]) });
      item.append(link, ` by ${routers[hop[1]]}`);
      return item;
    }),
  );
}

function paint() {
  scheme = schemes[+chosenScheme().value];
  for (const [kind, looks, property] of [["router", scheme.routers, "fill"], ["link", scheme.links, "stroke"], ["lan", scheme.links, "fill"]]) {
    for (const element of svg.querySelectorAll(`[data-${kind}]`)) {
      const [colour, title] = looks[element.dataset[kind]];
      element.setAttribute(property, colour);
      element.firstChild.textContent = title;
    }
  }
}

/** @type {(index?: number) => void} */
function choose(index = 0) {
  paint();
  const all = from.value === "" || to.value === "" ? [] : primaries(+from.value, +to.value);
  leg.replaceChildren(...all.map(({ hop }, at) => new Option(`${routers[hop[1]]} on ${links[hop[0]]}`, at, false, at === index)));
  legs.hidden = all.length < 2;
  history.replaceState(null, "", `#${from.value},${to.value},${chosenScheme().id}`);
  listOpenRoutes();
  show();
}

/** The address holds a router, a destination, a method and a primary. */
function followAddress() {
  const [root, end, name, index] = location.hash.slice(1).split(",");
  [from.value, to.value] = [root ?? "", end ?? ""];
  for (const input of document.getElementsByName("scheme")) input.checked ||= input.id === name;
  choose(+(index ?? 0));
}

const byName = [...routers.keys()].sort((a, b) => routers[a].localeCompare(routers[b], undefined, { numeric: true }));
for (const select of [from, to]) select.append(new Option("", ""), ...byName.map((router) => new Option(routers[router], router)));
for (const input of [from, to, ...document.getElementsByName("scheme")]) input.onchange = () => choose();
metrics.onchange = () => document.body.classList.toggle("bare", !metrics.checked);
onhashchange = followAddress;
leg.onchange = show;
svg.onclick = ({ target }) => {
  const router = target.closest("[data-router]")?.dataset.router;
  if (router === undefined) return;
  [from.value, to.value] = from.value !== "" && to.value === "" ? [from.value, router] : [router, ""];
  choose();
};

const view = svg.viewBox.baseVal;
function rescale() {
  const zoom = svg.getScreenCTM().a;
  svg.style.setProperty("--zoom", zoom);
  svg.style.setProperty("--shrink", Math.min(1, zoom ** -0.7));
}
onresize = rescale;
svg.onwheel = (event) => {
  event.preventDefault();
  const { x, y } = new DOMPoint(event.clientX, event.clientY).matrixTransform(svg.getScreenCTM().inverse());
  const zoom = Math.exp(event.deltaY / 500);
  Object.assign(view, { x: x + (view.x - x) * zoom, y: y + (view.y - y) * zoom, width: view.width * zoom, height: view.height * zoom });
  rescale();
};
svg.onpointermove = ({ buttons, movementX, movementY }) => {
  const scale = svg.getScreenCTM().a;
  if (buttons) Object.assign(view, { x: view.x - movementX / scale, y: view.y - movementY / scale });
};
rescale();
followAddress();
