// The frame around each view: title, menus, legend, note and help.

import {element, setText} from "./dom.js"
import {Formulas} from "./formulas.js"
import {Motion} from "./motion.js"
import {SaveMenu} from "./saving.js"

const SYMBOLS = {circle: "●○", diamond: "◆◇", square: "■□", cross: "++", x: "××"} // filled, hollow

// A small card hides its minor plots, and their entries with them.
function legendEntry(layer, ink, minor) {
  const swatch = element("i", {className: `${layer.kind} ${layer.dashed ? "dashed" : ""}`})
  swatch.style.color = ink.colour(layer)
  if (layer.kind === "dots") swatch.textContent = SYMBOLS[layer.marker][+layer.hollow]
  return element("span", {className: minor ? "minor" : ""}, swatch, layer.legend)
}

export class Card {
  constructor({name, title, help}, workbench) {
    const {change} = workbench, saving = new SaveMenu(this, title, workbench)
    Object.assign(this, {name, change, inks: [], motion: new Motion(this), formulas: new Formulas()})
    this.menus = element("span", {className: "menus"})
    this.legend = element("div", {className: "legend"})
    this.plots = element("div", {className: "plots"})
    this.body = element("div", {className: "body"}, this.plots, this.formulas.el)
    this.note = element("div", {className: "note"})
    this.note.onpointerenter = () => { this.note.title = this.note.textContent } // a small card cuts a long one short
    const text = element("p", {className: "help", hidden: true}, help, element("small", {}, "Ctrl + scroll zooms, dragging pans, and a double click restores."))
    const ask = element("button", {className: "icon", label: `About ${title}`, title: help}, "?")
    const enlarge = element("button", {className: "icon", label: `Enlarge ${title}`, title: "Enlarge or restore"}, "⤢")
    ask.onclick = () => (text.hidden = !text.hidden)
    text.onclick = () => (text.hidden = true)
    enlarge.onclick = () => change("focus", this.el.classList.contains("focused") ? "none" : name)
    const bar = element("header", {}, element("h2", {}, title), this.menus, ask, saving.button, enlarge)
    this.el = element("section", {className: `card ${name}`, label: title}, bar, this.legend, this.body, this.note, text, saving.el)
  }

  // Any animation must finish within `seconds`, when the next frame is due.
  update({note, choices, script, formulas}, seconds) {
    this.motion.show(script, seconds)
    if (formulas) this.formulas.show(formulas)
    if (note !== undefined) setText(this.note, note)
    if (choices) this.showMenus(choices)
    this.updateLegend()
  }

  showMenus(choices) {
    const offered = JSON.stringify(choices.map(({key, options}) => [key, options]))
    if (offered !== this.offered) this.menus.replaceChildren(...choices.map((choice) => this.menu(choice)))
    this.offered = offered
    for (const [at, {value}] of choices.entries()) this.menus.children[at].value = value
  }

  menu({key, label, options}) {
    const menu = element("select", {label, title: label}, ...options.map(([value, text]) => new Option(text, value)))
    menu.onchange = () => this.change(key, menu.value)
    return menu
  }

  updateLegend() {
    const entries = new Map()
    for (const ink of this.inks) {
      for (const layer of ink.visibleLayers()) {
        if (layer.legend && !entries.has(layer.legend)) entries.set(layer.legend, [layer, ink, ink !== this.inks[0]])
      }
    }
    const signature = [this.inks[0]?.look.text, ...entries.keys()].join()
    if (signature === this.signature) return
    this.signature = signature
    this.legend.replaceChildren(...[...entries.values()].map((entry) => legendEntry(...entry)))
  }
}
