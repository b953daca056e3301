// The whole dashboard. It shows the messages that `receive` is given and asks for changes through
// `send`, and knows nothing of what carries them.

import {Card} from "./cards.js"
import {element, setText} from "./dom.js"
import {watchDragging} from "./dragging.js"
import {Header} from "./header.js"
import {Ink} from "./ink.js"
import {watchKeys} from "./keys.js"
import {buildLessonsTab, LessonStrip} from "./lessons.js"
import {PlayBar} from "./playbar.js"
import {watchPointer} from "./pointer.js"
import {Sidebar} from "./sidebar.js"

const STARTING = {
  theme: "light", focus: "none", projector: false, tab: "live", progress: null,
  busy: "Starting. Kernels compile on first use.",
}

export class Workbench {
  // `plots` are the elements of the Bokeh figures, and `plotViews` their views.
  // `onShown` is given the status and the step after each change of either.
  constructor({layout, send, plots, plotViews, diagnosis = "", tabArea = "", onShown = () => {}}) {
    Object.assign(this, {layout, onShown, status: {}, t: null, inks: new Map(), waiting: []})
    this.command = (name, ...numbers) => send({command: name, numbers})
    this.change = (key, value) => send({key, value: String(value)})
    this.look = {families: layout.families}
    this.tooltip = element("div", {className: "tooltip", hidden: true})
    this.sidebar = new Sidebar(layout.sections, diagnosis, send)
    this.header = new Header(layout.tabs, this.change, () => this.el.classList.toggle("drawer-open"))
    this.header.settings.disabled = !layout.sections.length
    this.bar = new PlayBar(this.command, this.change, layout.tabs.some(([name]) => name === "fit"))
    this.strip = new LessonStrip(this.change)
    this.cards = layout.views.map((view) => this.buildCard(view, plots, plotViews))
    this.grid = element("div", {className: "grid"}, ...this.cards.map((card) => card.el))
    this.live = element("div", {className: "live"}, this.bar.el, this.bar.figures, this.grid)
    this.tabArea = element("div", {className: "tab-area"}, tabArea)
    this.lessons = buildLessonsTab(layout, this.change)
    const main = element("main", {}, this.header.el, this.strip.el, this.live, this.tabArea, this.lessons, this.buildMessages())
    const veil = element("div", {className: "veil", onclick: () => this.el.classList.remove("drawer-open")})
    this.el = element("div", {className: "workbench", tabIndex: -1}, ...(layout.sections.length ? [this.sidebar.el, veil] : []), main, this.tooltip)
    this.close = watchKeys(layout.ownsPage ? document : this.el, (key) => this.actionFor(key))
    if (layout.ownsPage) takeWindow()
    // A notebook would take Enter for its own, and no field could be confirmed.
    else this.el.addEventListener("keydown", (event) => event.stopPropagation())
    this.showStatus(STARTING)
  }

  buildCard(description, plots, plotViews) {
    const card = new Card(description, this)
    for (const {name, styles} of description.plots) {
      const holder = element("div", {className: card.inks.length ? "plot minor" : "plot"}, plots[this.inks.size])
      holder.dataset.plot = name
      const ink = new Ink(plotViews[this.inks.size], styles, holder, this.look)
      watchPointer(ink, this.tooltip, (particle) => this.command("pick", this.t, particle))
      watchDragging(ink, this)
      this.inks.set(name, ink)
      card.inks.push(ink)
      card.plots.append(holder)
    }
    return card
  }

  buildMessages() {
    this.meter = element("progress")
    this.busy = element("div", {className: "busy", role: "status"}, this.meter, element("span"))
    const dismiss = element("button", {className: "icon", label: "Dismiss", onclick: () => this.command("dismiss")}, "×")
    this.notice = element("div", {role: "alert"}, element("span"), dismiss)
    return element("div", {className: "messages"}, this.notice, this.busy)
  }

  receive(message) {
    if (message.status) this.showStatus(JSON.parse(message.status))
    else if (message.sidebar) this.sidebar.show(JSON.parse(message.sidebar))
    else if (message.frame && this.waiting.push(message) === 1) requestAnimationFrame(() => this.drawNext())
  }

  // Disables the controls after the connection is lost, and leaves the plots visible.
  freeze() {
    this.showStatus({playing: false, travelling: false, busy: ""})
    for (const part of [this.sidebar.el, this.header.el, this.bar.el, this.tabArea]) part.inert = true
  }

  showStatus(latest) {
    this.status = {...this.status, ...latest}
    const {status} = this, tab = this.layout.tabs.some(([name]) => name === status.tab) ? status.tab : "live"
    this.header.show(status, tab)
    this.bar.showStatus(status)
    this.strip.show(status.lesson)
    this.live.hidden = tab !== "live"
    this.lessons.hidden = tab !== "lessons"
    this.tabArea.hidden = !this.live.hidden || !this.lessons.hidden
    this.showMessages(status)
    if (status.notice?.[0] === "error") this.onFrame?.(false)
    this.arrangeCards(status)
    this.applyLook(status)
    this.onShown(status, this.t)
  }

  showMessages({busy, progress, notice}) {
    this.busy.hidden = !busy
    setText(this.busy.lastChild, busy)
    Object.assign(this.meter, {hidden: progress === null, value: progress ?? 0})
    Object.assign(this.notice, {hidden: !notice, className: `notice ${notice?.[0] ?? ""}`})
    setText(this.notice.firstChild, notice?.[1] ?? "")
  }

  // Arranges the views: one alone, or one large beside five small ones, or six alike.
  arrangeCards({focus, lead, lesson}) {
    const led = focus === "none" && Boolean(lead)
    if (lead !== this.lead) this.grid.scrollTop = 0
    this.lead = lead
    this.grid.classList.toggle("led", led)
    for (const card of this.cards) {
      card.el.classList.toggle("focused", card.name === focus)
      card.el.classList.toggle("lead", led && card.name === lead)
      card.el.classList.toggle("pointed-at", card.name === lesson?.view)
    }
  }

  applyLook({theme, focus, projector, lesson}) {
    const dark = theme === "dark", enlarged = focus !== "none", {look, el} = this
    el.classList.toggle("dark", dark)
    el.classList.toggle("projector", projector)
    el.classList.toggle("enlarged", enlarged)
    const roomy = enlarged && innerWidth > 600
    const largest = lesson && innerHeight < 900 ? 1.4 : 1.8 // below a lesson's words, type would crowd out the plot
    const scale = projector ? (roomy ? largest : 1.2) : roomy ? 1.25 : 1
    if (look.scale === scale && look.dark === dark) return
    el.style.setProperty("--scale", scale)
    Object.assign(look, {scale, dark, text: dark ? "#b6bfc9" : "#4b5560", colours: dark ? this.layout.darkColours : {}})
    for (const ink of this.inks.values()) ink.restyle()
    for (const card of this.cards) card.updateLegend()
  }

  // Draws one frame for each repaint of the screen, so that every acknowledged frame is seen.
  drawNext() {
    const {frame, buffer} = this.waiting.shift(), header = JSON.parse(frame)
    this.command("drawn")
    if (this.waiting.length) requestAnimationFrame(() => this.drawNext())
    for (const [name, part] of Object.entries(header.plots)) this.inks.get(name).update(part, buffer)
    const seconds = this.status.playing ? 0.9 / this.status.speed || 0 : Infinity // NaN at "max"
    for (const card of this.cards) if (card.name in header.cards) card.update(header.cards[card.name], seconds)
    this.bar.showFrame(header)
    this.t = header.t
    this.onShown(this.status, this.t)
    this.onFrame?.(true)
  }

  // Sends a command, and resolves to true once the next frame is drawn, or to false on an error.
  frameAfter(...command) {
    this.command(...command)
    return new Promise((done) => (this.onFrame = done))
  }

  // Returns a key's action. Page Down and Page Up, from a presenter's remote, step the lesson or the run.
  actionFor(key) {
    if (key === "Escape") return this.closer()
    const {lesson} = this.status, turn = {PageDown: 1, PageUp: -1}[key], page = lesson?.step + turn
    if (page >= 1 && page <= lesson.steps) return () => this.change("lesson_step", page)
    if (this.live.hidden) return null
    if (key === " ") return () => this.bar.play.click()
    const command = {ArrowRight: "step", PageDown: "step", ArrowLeft: "back", PageUp: "back"}[key]
    return command && (() => this.command(command))
  }

  // Returns the action that closes the topmost drawer, help text, enlarged view or notice.
  closer() {
    const help = this.grid.querySelector(".help:not([hidden])"), {classList} = this.el
    if (classList.contains("drawer-open")) return () => classList.remove("drawer-open")
    if (help) return () => (help.hidden = true)
    if (this.status.focus !== "none" && !this.live.hidden) return () => this.change("focus", "none")
    return this.status.notice && (() => this.command("dismiss"))
  }
}

// Fills the window. Without the viewport tag, a phone would shrink a desktop layout.
function takeWindow() {
  document.head.append(element("meta", {name: "viewport", content: "width=device-width, initial-scale=1"}))
  document.body.style.cssText += "margin: 0; overflow: hidden"
}
