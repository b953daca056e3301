// The model's equations. Bokeh's bundled MathJax is large, so it loads when they are first shown.

import {bundledMathJax, drawTex, mathJaxUrl} from "./bokeh_private.js"
import {element} from "./dom.js"

// Loads MathJax if needed, and returns whether it is available.
async function loadMathJax() {
  const src = mathJaxUrl()
  if (src && !bundledMathJax()) {
    const script = element("script", {src})
    const event = await new Promise((done) => document.head.append(Object.assign(script, {onload: done, onerror: done})))
    return event.type === "load"
  }
  return bundledMathJax() !== null
}

export class Equations {
  constructor() {
    this.el = element("div", {className: "equations wide"})
    this.lines = []
  }

  async reveal() {
    if (this.drawn === this.lines.join()) return
    this.drawn = this.lines.join()
    this.loading ??= loadMathJax()
    const canDraw = await this.loading
    // MathJax draws nothing at all for a bare underscore in \text{}.
    const escaped = (line) => line.replace(/\\text\{[^}]*\}/g, (text) => text.replace(/(?<!\\)_/g, "\\_"))
    const drawn = (line) => (canDraw ? drawTex(escaped(line)) : null)
    this.el.replaceChildren(...this.lines.map((line) => drawn(line) ?? element("code", {}, line)))
  }

  show({lines}) {
    this.lines = lines
  }
}
