// The dashboard as a file. Recorded frames (reports/recorded_frames.py) stand in for the server.

import {embedPlot} from "./bokeh_private.js"
import {element} from "./dom.js"
import {Workbench} from "./workbench.js"

function unpack(base64) {
  const text = atob(base64), bytes = new Uint8Array(text.length)
  for (let i = 0; i < bytes.length; i++) bytes[i] = text.charCodeAt(i)
  return new Response(new Blob([bytes]).stream().pipeThrough(new DecompressionStream("gzip")))
}

const same = (a, b) => JSON.stringify(a) === JSON.stringify(b)

class FramePlayer {
  constructor({runs, scenes}, pool, deliver) {
    Object.assign(this, {runs, scenes, pool, deliver, status: {}, plots: {}, drawing: false})
  }

  // As on the server, a step of a lesson that has no link of its own leaves the run alone.
  open(index) {
    const scene = this.scenes[index], {focus, speed, theme, projector} = this.status
    const stays = this.scene && this.status.lesson && same(scene.link, this.scene.link)
    const look = this.scene ? {theme, projector, ...(stays && {focus, speed, playing: this.status.playing})} : {}
    this.status = {...scene.status, tab: "live", ...look}
    if (this.scene && (projector || focus !== "none")) this.enlargeLessonView()
    this.scene = scene
    if (stays) return
    this.run = this.runs[scene.run]
    this.deliver({sidebar: JSON.stringify(this.run.sidebar)})
    const exact = this.run.frames.findIndex(({t, stage}) => t === scene.t && stage === scene.stage)
    this.goTo(exact < 0 ? this.indexOf(scene.t) : exact)
  }

  enlargeLessonView() { this.status.focus = this.status.lesson?.view || this.status.focus }

  indexOf(t) {
    const index = this.run.frames.findIndex((frame) => frame.t >= t)
    return index < 0 ? this.last : index
  }

  get last() { return this.run.frames.length - 1 }

  goTo(index, playing = false) {
    this.index = Math.max(0, Math.min(index, this.last))
    const {pause, stage} = this.run.frames[this.index], ended = this.index === this.last
    Object.assign(this.status, {stage, playing: playing && !pause && !ended})
    if (playing && pause) this.status.notice = ["pause", pause]
    if (ended && this.run.failure) this.status.notice = ["error", this.run.failure]
    this.stale = true
  }

  receive({command, numbers, key, value}) {
    if (command === "drawn") this.drawing = false
    else if (command) this.obey(command, ...numbers)
    else this.change(key, value)
    this.answer()
  }

  obey(command, t) {
    this.status.notice = null
    if (command === "step" || command === "back") this.goTo(this.index + (command === "step" ? 1 : -1))
    else if (command === "jump") this.goTo(this.indexOf(t))
    else if (command === "end") {
      const stop = this.run.frames.findIndex(({pause}, index) => pause && index > this.index)
      this.goTo(stop < 0 ? this.last : stop, true)
    } else if (command === "play" && this.index === this.last) this.goTo(0, true)
    else if (command === "play" || command === "pause") Object.assign(this.status, {playing: command === "play"})
    this.due = 0
  }

  change(key, value) {
    if (key === "lesson_step") this.open(value - 1)
    else if (key === "lesson") {
      Object.assign(this.status, {lesson: null, lead: ""})
      if (value) this.open(0)
    } else if (key === "projector") {
      this.status.projector = value === "true"
      if (this.status.projector) this.enlargeLessonView()
    } else if (["speed", "focus", "theme", "tab"].includes(key)) this.status[key] = value
    this.stale = true
  }

  // Delivers the status and at most one frame, so that Pause takes effect at once.
  answer() {
    clearTimeout(this.timer)
    if (this.status.playing && !this.drawing && !this.stale) {
      const now = performance.now(), interval = 1000 / this.status.speed || 0 // NaN for "max"
      this.due = Math.min(this.due, now + interval)
      if (now < this.due) this.timer = setTimeout(() => this.answer(), this.due - now)
      else {
        this.due = Math.max(this.due + interval, now + interval / 2)
        this.goTo(this.index + 1, true)
      }
    }
    const status = JSON.stringify(this.status)
    if (status !== this.told) this.deliver({status: (this.told = status)})
    if (!this.stale || this.drawing) return
    Object.assign(this, {stale: false, drawing: true})
    const {header, enlarged} = this.run.frames[this.index]
    this.deliver({frame: JSON.stringify(this.difference(enlarged[this.status.focus] ?? header)), buffer: this.pool})
  }

  // Returns a frame's header without the unchanged parts, which would otherwise reset the zoom.
  difference(header) {
    const plots = Object.entries(header.plots).map(([name, plot]) => {
      const before = this.plots[name] ?? {}
      this.plots[name] = {...before, ...plot}
      const changed = Object.entries(plot).filter(([key, part]) => key === "layers" || key === "double" || !same(part, before[key]))
      return [name, Object.fromEntries(changed)]
    })
    return {...header, plots: Object.fromEntries(plots)}
  }
}

export async function render(holder, packedFrames, packedPool) {
  const saved = await unpack(packedFrames).json(), pool = await unpack(packedPool).arrayBuffer()
  const plots = saved.plots.map(() => holder.appendChild(element("div", {style: "height: 100%"})))
  const plotViews = await Promise.all(saved.plots.map((plot, at) => embedPlot(plot, plots[at])))
  const player = new FramePlayer(saved, pool, (message) => workbench.receive(message))
  // Reply asynchronously, as a server does: the workbench's handlers are not re-entrant.
  const send = (message) => queueMicrotask(() => player.receive(message))
  const workbench = new Workbench({layout: saved.layout, send, plots, plotViews})
  holder.attachShadow({mode: "open"}).append(element("style", {}, saved.style), workbench.el)
  player.open(0)
  player.answer()
}
