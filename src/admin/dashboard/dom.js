// Builds elements, in which a string is always text, and updates the page without disturbing its reader.

/**
 * @typedef {Node | string | false | null | undefined} Child
 * @typedef {Record<string, string | number>} Attributes
 */

/**
 * @template {Element} T
 * @param {string} id
 * @param {new () => T} type
 */
export function find(id, type) {
  const element = document.getElementById(id);
  if (element instanceof type) return element;
  throw new Error(`the page has no ${type.name} #${id}`);
}

/** @param {string} id */
export const part = (id) => find(id, HTMLElement);

/** @param {Element} element @param {Attributes} attributes @param {Child[]} children */
function fill(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, String(value));
  for (const child of children) if (child) element.append(child);
  return element;
}

/** @type {(tag: string, attributes?: Attributes, ...children: Child[]) => Element} */
export const html = (tag, attributes = {}, ...children) => fill(document.createElement(tag), attributes, children);

/** @type {(tag: string, attributes: Attributes, ...children: Child[]) => Element} */
export const svg = (tag, attributes, ...children) =>
  fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

/** @param {string} text @param {string} [tone] */
export const badge = (text, tone = text) => html("span", { class: "badge", "data-tone": tone }, text);

/** @param {number} columns @param {string} text */
export const emptyRow = (columns, text) => html("tr", {}, html("td", { colspan: columns, class: "empty" }, text));

/** A titled list of labels and values. Rows with no value are left out. @param {string} title @param {Record<string, Child>} rows */
export function facts(title, rows) {
  const pairs = Object.entries(rows).flatMap(([label, value]) => (value ? [html("dt", {}, label), html("dd", {}, value)] : []));
  return pairs.length ? [html("h3", {}, title), html("dl", { class: "facts" }, ...pairs)] : [];
}

/**
 * Handles clicks on every button, present or future, that has this attribute.
 * @param {string} attribute
 * @param {(value: string, button: Element) => void} handle
 */
export function onButton(attribute, handle) {
  document.addEventListener("click", ({ target }) => {
    const button = target instanceof Element && target.closest(`button[${attribute}]`);
    if (button) handle(button.getAttribute(attribute) ?? "", button);
  });
}

/** @param {Node} node */
function isSelected(node) {
  const selection = getSelection();
  return Boolean(selection && !selection.isCollapsed && selection.getRangeAt(0).intersectsNode(node));
}

/** Whether it holds the keyboard's focus or selected text. @param {Element} element */
export const isInUse = (element) => isSelected(element) || element.querySelector(":focus-visible") !== null;

/** @param {Node} node @param {number} index */
const keyOf = (node, index) => `${node.nodeName} ${(node instanceof Element && node.getAttribute("data-key")) || index}`;

/**
 * Makes these the children of `parent`, by changing the ones that it has. Children with a `data-key` keep their
 * identity, and while one of them is in use none is added, moved or removed.
 * @param {Element} parent
 * @param {...Child} children
 */
export function show(parent, ...children) {
  const unmatched = new Map([...parent.childNodes].map((node, index) => [keyOf(node, index), node]));
  const wanted = children.flatMap((child) => (!child ? [] : [typeof child === "string" ? new Text(child) : child]));
  const nodes = wanted.map((node, index) => {
    const old = unmatched.get(keyOf(node, index));
    unmatched.delete(keyOf(node, index));
    if (old) update(old, node);
    return old ?? node;
  });
  if (parent.firstElementChild?.hasAttribute("data-key") && isInUse(parent)) return;
  unmatched.forEach((node) => node.remove());
  nodes.forEach((node, index) => {
    if (parent.childNodes[index] !== node) parent.insertBefore(node, parent.childNodes[index] ?? null);
  });
}

/** @param {Node} old @param {Node} model */
function update(old, model) {
  if (old.isEqualNode(model)) return;
  if (old instanceof Element && model instanceof Element) {
    for (const name of old.getAttributeNames()) if (!model.hasAttribute(name)) old.removeAttribute(name);
    for (const { name, value } of model.attributes) if (old.getAttribute(name) !== value) old.setAttribute(name, value);
    show(old, ...model.childNodes);
  } else if (!isSelected(old)) {
    old.textContent = model.textContent;
  }
}
