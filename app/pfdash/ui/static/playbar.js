// The play bar, and the row of statistics under it.

import {element, setText} from "./dom.js"

const SPEEDS = ["0.5", "1", "2", "5", "10", "20", "max"]

export class PlayBar {
  constructor(command, change, canFit) {
    const button = (label, title, onclick) => element("button", {title, onclick}, label)
    this.play = button("Play", "Play or pause (space)", () => command(this.playing ? "pause" : "play"))
    this.play.className = "primary"
    this.slider = element("input", {type: "range", min: 0, max: 1, value: 0, label: "Time"})
    this.slider.oninput = () => command("jump", this.slider.valueAsNumber)
    this.slider.onpointerdown = () => (this.held = true)
    this.slider.onpointerup = this.slider.onpointercancel = () => (this.held = false)
    this.speed = element("select", {label: "Speed", onchange: () => change("speed", this.speed.value)})
    this.undo = button("Undo move", "Put back what was dragged last", () => change("dragged", this.moves.slice(0, -1).join("~")))
    this.canFit = canFit
    this.fit = button("Fit to these data", "Estimate the model's parameters, and come back here with them", () => {
      change("tab", "fit")
      change("fit_start", "use")
    })
    this.fit.style.borderColor = "var(--accent)"
    this.el = element("div", {className: "playbar"},
      button("Reset", "Go to t = 0", () => command("jump", 0)),
      button("Back", "One step back (left arrow)", () => command("back")),
      button("Step", "One step on (right arrow)", () => command("step")),
      this.play,
      button("Run to the end", "Skip the drawing", () => command("end")),
      this.slider, this.undo, this.fit, this.speed)
    this.figures = element("div", {className: "figures"})
  }

  showStatus({playing, travelling, busy, speed, dragged, query}) {
    this.fit.hidden = !(this.canFit && ["uploaded", "given"].includes(new URLSearchParams(query).get("data")))
    this.moves = dragged ? dragged.split("~") : []
    this.undo.hidden = !dragged
    this.playing = playing || (travelling && busy !== "")
    setText(this.play, this.playing ? "Pause" : "Play")
    if (speed && speed !== this.speed.value) {
      const text = (value) => (value === "max" ? "max speed" : `${value} / second`)
      this.speed.replaceChildren(...[...new Set([...SPEEDS, speed])].map((value) => new Option(text(value), value)))
      this.speed.value = speed
    }
  }

  showFrame({t, last, figures}) {
    if (+this.slider.max !== last) this.slider.max = last
    if (!this.held) this.slider.value = t
    const cells = figures.flat()
    if (this.figures.children.length !== cells.length) {
      this.figures.replaceChildren(...cells.map(() => element("span")))
      this.figures.classList.toggle("compared", figures.length > 1)
    }
    for (const [at, text] of cells.entries()) setText(this.figures.children[at], text)
  }
}
