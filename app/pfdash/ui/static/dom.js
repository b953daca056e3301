// DOM helpers. Strings are always set as text, never as HTML.

export function element(tag, properties = {}, ...children) {
  const {label, ...rest} = properties, made = Object.assign(document.createElement(tag), rest)
  if (label) made.setAttribute("aria-label", label)
  made.append(...children)
  return made
}

export function setText(node, text) {
  if (node.textContent !== text) node.textContent = text
}

export function saveFile(name, content) {
  const href = URL.createObjectURL(new Blob([content], {type: content.type}))
  element("a", {href, download: name}).click()
  setTimeout(() => URL.revokeObjectURL(href), 60000)
}
