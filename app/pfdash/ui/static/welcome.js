// The caption of the run that a URL with no query opens, with a button for the first lesson.

import {element, setText} from "./dom.js"

export class Welcome {
  constructor(lessons, change) {
    this.words = element("p", {}, element("b"), " ", element("span"))
    const start = element("button", {className: "start", onclick: () => change("lesson", lessons[0][0])}, "Start here")
    const close = element("button", {className: "icon", label: "Close the welcome", onclick: () => this.close()}, "×")
    this.el = element("section", {className: "lesson welcome", label: "Welcome", hidden: true}, this.words, start, close)
    this.closed = !lessons.length
  }

  close() { this.el.hidden = this.closed = true }

  show(caption) {
    this.el.hidden = this.closed || !caption
    if (!caption) return
    setText(this.words.firstChild, caption.title)
    setText(this.words.lastChild, caption.text)
  }
}
