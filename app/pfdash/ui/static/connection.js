// Reports a lost connection, and reloads the same URL once the server is back.

import {element, setText} from "./dom.js"

const ASK_AFTER = 2, WORRY_AFTER = 5 // seconds of silence
const RETRY = 700 // milliseconds

export class Connection {
  constructor(doc, post, onLost) {
    Object.assign(this, {post, lost: false, quiet: 0})
    this.el = element("div", {className: "connection", ariaLive: "assertive", hidden: true})
    doc.on_event("connection_lost", () => {
      if (this.lost) return
      this.lost = true
      this.say("The server has gone. The dashboard will return to the same step when it is back.")
      onLost()
      reloadWhenServed()
    })
    // A page that comes out of the browser's own cache has no socket any more.
    addEventListener("pageshow", (event) => event.persisted && location.reload())
  }

  // Pings a silent server, since a pulled cable closes no socket. It counts ticks, not time, so that a
  // browser that was busy or asleep does not blame the server.
  watch() {
    setInterval(() => {
      if (this.lost || document.hidden) return
      this.quiet += 1
      if (this.quiet === ASK_AFTER) this.post({command: "ping"})
      if (this.quiet === WORRY_AFTER) this.say("The server is not answering. Waiting for it.")
    }, 1000)
  }

  heard() {
    if (this.quiet >= WORRY_AFTER) this.say("")
    this.quiet = 0
  }

  say(text) {
    this.el.hidden = !text
    setText(this.el, text)
  }
}

// Bokeh's own reconnection needs the old session, which a restart has lost. The URL holds the state.
async function reloadWhenServed() {
  const probe = `${location.pathname.replace(/\/+$/, "")}/metadata` // it starts no session
  const served = () => fetch(probe, {cache: "no-store", signal: AbortSignal.timeout(5000)}).then(({ok}) => ok, () => false)
  do await new Promise((done) => setTimeout(done, RETRY))
  while (!(await served()))
  location.reload()
}
