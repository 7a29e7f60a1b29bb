// Users' text reaches the page only through textContent and append, which never parse it.
"use strict";

const ROWS_AT_ONCE = 100;
const SMALLEST_FIRST_ZOOM = 0.7;

const all = (selector) => [...document.querySelectorAll(selector)];

function element(name, className, ...children) {
  const made = document.createElement(name);
  if (className) made.className = className;
  made.append(...children);
  return made;
}

// Pictures

function showView(name) {
  for (const tab of all("[data-view]")) tab.ariaPressed = tab.dataset.view === name;
  for (const figure of all("figure")) figure.hidden = figure.id !== name;
  zoom("first");
}

function zoom(way) {
  const figure = document.querySelector("figure:not([hidden])");
  const svg = figure.firstElementChild;
  const natural = svg.viewBox.baseVal.width;
  const before = svg.getBoundingClientRect().width;
  const fitted = Math.min(natural, figure.clientWidth);
  const width = {
    in: Math.min(before * 1.4, natural * 8),
    out: Math.max(before / 1.4, fitted / 4),
    fit: fitted,
    first: Math.max(fitted, natural * SMALLEST_FIRST_ZOOM),
  }[way];
  const { scrollLeft, scrollTop, clientWidth, clientHeight } = figure;
  svg.style.width = `${width}px`;
  if (way === "in" || way === "out") {
    const keepCentre = (scroll, size) => ((scroll + size / 2) * width) / before - size / 2;
    figure.scrollTo(keepCentre(scrollLeft, clientWidth), keepCentre(scrollTop, clientHeight));
  }
}

// The table. Only the rows on show exist in the document, so its size does not grow with the run.

const { columns, groups } = JSON.parse(document.getElementById("data").textContent);
const filter = document.getElementById("filter");
const body = document.querySelector("tbody");
let wantedState = null;
let openRow = null;

function applyFilter() {
  const words = filter.value.toLowerCase().split(/\s+/).filter(Boolean);
  const matches = (row) => {
    if (wantedState && row.state !== wantedState) return false;
    row.text ??= [row.id, ...row.cells].join("\n").toLowerCase();
    return words.every((word) => row.text.includes(word));
  };
  for (const group of groups) group.matches = group.rows.filter(matches);
  const isFiltered = words.length > 0 || wantedState !== null;
  const sharing = isFiltered ? groups.filter((group) => group.matches.length > 1).length : 1;
  for (const group of groups) {
    group.open = isFiltered;
    group.from = 0;
    group.to = Math.max(5, Math.floor(ROWS_AT_ONCE / Math.max(1, sharing)));
  }
  for (const chip of all("[data-state]")) chip.ariaPressed = chip.dataset.state === wantedState;
  render();
}

function render() {
  const rows = groups.filter((group) => group.matches.length).flatMap(groupRows);
  body.replaceChildren(...(rows.length ? rows : [wideRow("more", "No step matches.")]));
}

function groupRows(group) {
  if (!group.head) return stepRows(group.matches[0], "row");
  const head = tableRow(group.head, "group", group.open, () => (group.open = !group.open));
  const [shown, total] = [group.matches, group.rows].map((rows) => rows.length.toLocaleString("en"));
  head.firstChild.dataset.count = shown === total ? `${total} rows` : `${shown} of ${total} rows`;
  if (!group.open) return [head];
  return [
    head,
    ...moreRow(group.from, "earlier", () => (group.from = Math.max(0, group.from - ROWS_AT_ONCE))),
    ...group.matches.slice(group.from, group.to).flatMap((row) => stepRows(row, "row member")),
    ...moreRow(group.matches.length - group.to, "more", () => (group.to += ROWS_AT_ONCE)),
  ];
}

function stepRows(row, className) {
  const isOpen = row === openRow;
  const line = tableRow(row, className, isOpen, () => (openRow = isOpen ? null : row));
  return isOpen ? [line, detailRow(row)] : [line];
}

function tableRow(row, className, isOpen, toggle) {
  const icon = row.state ? document.getElementById(`icon-${row.state}`).content.cloneNode(true) : "";
  const cells = row.cells.map((text, index) => element("td", columns[index][1], text));
  const line = element("tr", className, element("td", "", icon, row.id), ...cells);
  row.line = line;
  line.tabIndex = 0;
  line.ariaExpanded = isOpen;
  line.onkeydown = (event) => event.key === "Enter" && line.click();
  line.onclick = () => {
    const top = line.getBoundingClientRect().top;
    toggle();
    render();
    // Keep the row under the pointer, also when a detail above it has just closed.
    row.line.focus({ preventScroll: true });
    scrollBy(0, row.line.getBoundingClientRect().top - top);
  };
  return line;
}

function detailRow(row) {
  const parts = (row.sections ?? []).flatMap(([heading, text]) => [
    element("h3", "", heading),
    element("pre", "", text),
  ]);
  if (row.flow) {
    const picture = element("div", "");
    picture.innerHTML = row.flow; // markup that dagrun wrote, with the text in it escaped
    parts.push(element("h3", "", "Flow"), picture);
  }
  return wideRow("detail", ...(parts.length ? parts : [element("h3", "", "Nothing to show.")]));
}

function moreRow(count, word, extend) {
  if (count <= 0) return [];
  const button = element("button", "", `Show ${Math.min(count, ROWS_AT_ONCE)} ${word}`);
  button.onclick = () => {
    extend();
    render();
  };
  return [wideRow("more", button, ` of ${count.toLocaleString("en")}`)];
}

function wideRow(className, ...children) {
  const cell = element("td", "", ...children);
  cell.colSpan = columns.length + 1;
  return element("tr", className, cell);
}

function reveal(group, row) {
  filter.value = "";
  wantedState = null;
  applyFilter();
  if (!row) return;
  openRow = row;
  group.open = true;
  group.from = Math.max(0, group.rows.indexOf(row) - 3);
  group.to = group.from + ROWS_AT_ONCE;
  render();
  row.line.scrollIntoView();
}

function revealStep(id) {
  for (const group of groups) {
    const row = group.rows.find((row) => row.id === id);
    if (row) return reveal(group, row);
  }
}

function revealBox(index) {
  const group = groups[index];
  reveal(group, group.rows.find((row) => row.state === group.head?.state) ?? group.rows[0]);
}

const actions = {
  view: showView,
  zoom,
  step: revealStep,
  box: revealBox,
  state(state) {
    wantedState = state === wantedState ? null : state;
    applyFilter();
  },
};

document.addEventListener("click", ({ target }) => {
  for (const [name, act] of Object.entries(actions)) {
    const source = target.closest(`[data-${name}]`);
    if (source) act(source.dataset[name]);
  }
});
filter.addEventListener("input", applyFilter);
showView("Graph");
applyFilter();
