// A view's menu for saving it: as a still image, or as a GIF of a range of steps.

import {element, saveFile, setText} from "./dom.js"
import {cardSvg, rasterise} from "./figure.js"
import {Gif} from "./gif.js"

const PNG_SCALE = 3, GIF_WIDTH = 900, STRETCH = 30, STAGED_STRETCH = 2
const MOTION_INTERVAL = 0.05, LAST_PAUSE = 1.5 // seconds

// Bokeh lays new axes out a little after the frame that asks for them.
async function settled() {
  for (let i = 0; i < 3; i++) await new Promise(requestAnimationFrame)
}

export class SaveMenu {
  constructor(card, title, workbench) {
    Object.assign(this, {card, workbench})
    const step = (label) => element("input", {type: "number", min: 0, required: true, label})
    this.from = step("First step")
    this.to = step("Last step")
    this.film = element("button", {}, "GIF")
    const still = (kind) => element("button", {type: "button", onclick: () => this.saveStill(kind)}, kind.toUpperCase())
    this.el = element("form", {className: "help saving", hidden: true},
      element("span", {}, "This picture"), element("span", {}, still("png"), still("svg")),
      element("span", {}, "t =", this.from, "to", this.to), this.film)
    this.el.onsubmit = (event) => {
      event.preventDefault()
      if (this.stop) this.stop()
      else this.saveFilm(this.from.valueAsNumber, this.to.valueAsNumber)
    }
    this.from.oninput = () => (this.to.min = this.from.value)
    this.button = element("button", {className: "icon", label: `Save ${title}`, title: "Save as PNG, SVG or GIF", onclick: () => this.toggle()}, "⤓")
  }

  toggle() {
    this.el.hidden = !this.el.hidden
    if (this.el.hidden || this.stop) return
    const last = +this.workbench.bar.slider.max, length = this.card.motion.script ? STAGED_STRETCH : STRETCH
    const first = Math.max(Math.min(this.workbench.t, last - length), 0)
    Object.assign(this.from, {max: last, value: first})
    Object.assign(this.to, {min: first, max: last, value: Math.min(first + length, last)})
  }

  picture(steady) { return cardSvg(this.card, this.workbench.bar.figures.firstChild.textContent, steady) }

  async saveStill(kind) {
    this.el.hidden = true
    this.card.motion.finish()
    const name = `pfengine-${this.card.name}-t${this.workbench.t}.${kind}`, picture = this.picture()
    const canvas = kind === "png" && (await rasterise(picture, PNG_SCALE))
    saveFile(name, canvas ? await new Promise((done) => canvas.toBlob(done)) : picture.blob)
  }

  // Records a GIF frame by frame, not in real time, so that a slow machine gives the same result.
  async saveFilm(first, last) {
    const {workbench, card} = this, back = workbench.t
    const stopped = new Promise((done) => (this.stop = () => done(false)))
    const arrive = (...command) => Promise.race([stopped, workbench.frameAfter(...command)])
    this.gif = null
    try {
      for (let moved = await arrive("jump", first); moved; moved = workbench.t < last && (await arrive("step"))) {
        setText(this.film, `Stop at ${workbench.t}`)
        card.motion.finish()
        await settled()
        const seconds = this.gif && card.motion.script ? card.motion.script.seconds : 0
        for (let time = 0; time < seconds; time += MOTION_INTERVAL) {
          card.motion.seek(time / seconds)
          await this.addPicture(MOTION_INTERVAL)
        }
        card.motion.finish()
        await this.addPicture(workbench.t >= last ? LAST_PAUSE : card.motion.script ? 0.8 : 1 / workbench.status.speed || 0.04)
      }
      if (this.gif) saveFile(`pfengine-${card.name}-t${first}-${workbench.t}.gif`, this.gif.blob())
    } finally {
      this.stop = this.gif = null
      this.el.hidden = true
      setText(this.film, "GIF")
      if (!workbench.status.notice) workbench.command("jump", back) // a jump would clear the notice
    }
  }

  async addPicture(seconds) {
    const picture = this.picture(true)
    if (!this.gif) this.size = {width: picture.width, height: picture.height}
    const canvas = await rasterise({...picture, ...this.size}, Math.min(Math.max(GIF_WIDTH / this.size.width, 1), 2))
    this.gif ??= new Gif(canvas.width, canvas.height)
    this.gif.add(canvas.getContext("2d").getImageData(0, 0, canvas.width, canvas.height), seconds)
  }
}
