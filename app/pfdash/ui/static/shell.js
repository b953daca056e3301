// The workbench as a Panel component: this joins it to the server, and to the browser's URL.

import {Address} from "./address.js"
import {embedPlot, mergeLayoutRequests, whenBuilt} from "./bokeh_private.js"
import {Connection} from "./connection.js"
import {element} from "./dom.js"
import {documentOf} from "./panel_private.js"
import {Welcome} from "./welcome.js"
import {Workbench} from "./workbench.js"

// Builds the plots in a hidden element, since Bokeh needs them attached to the document.
async function buildPlots(figures) {
  const plots = figures.map(() => element("div", {style: "height: 100%"}))
  const yard = element("div", {style: "position: fixed; width: 300px; height: 200px; visibility: hidden"}, ...plots)
  document.body.append(yard)
  const plotViews = await Promise.all(figures.map((figure, at) => embedPlot(figure, plots[at])))
  yard.remove()
  return {plots, plotViews}
}

export async function render({model, view}) {
  mergeLayoutRequests(view)
  const {plots, plotViews} = await buildPlots(JSON.parse(model.figures))
  const {layout} = model, doc = documentOf(view), post = (message) => model.send_msg(message)
  const address = layout.ownsPage ? new Address((search) => send({address: search})) : null
  const connection = layout.ownsPage ? new Connection(doc, post, freeze) : null

  function freeze() {
    address.write()
    workbench.freeze()
  }

  function send(message) {
    if (connection?.lost) return
    address?.beforeChange(message.key)
    post(message)
  }

  // With no query in the URL the welcome run plays at once, unless the browser prefers reduced motion.
  let bare = layout.ownsPage && !location.search
  const welcome = new Welcome(layout.lessons, (key, value) => send({key, value}))
  function onShown(status, t) {
    address?.show(status, t)
    welcome.show(status.welcome)
    if (!bare || !status.query || t === null) return
    bare = false
    if (!status.welcome) return
    if (matchMedia("(prefers-reduced-motion: reduce)").matches) workbench.command("jump", status.welcome.still)
    else workbench.command("play")
  }

  const workbench = new Workbench({
    layout, send, plots, plotViews, onShown,
    diagnosis: model.get_child("diagnosis"), tabArea: model.get_child("tab_area"),
  })
  workbench.strip.el.after(welcome.el)
  if (connection) workbench.el.append(connection.el)
  model.on("msg:custom", (message) => {
    connection?.heard()
    workbench.receive(message)
  })
  model.on("remove", () => {
    workbench.close()
    for (const plot of plotViews) plot.remove()
  })
  doc.on_event("client_reconnected", () => workbench.command("ready"))
  whenBuilt(doc, () => {
    workbench.command("ready")
    connection?.watch()
  })
  return workbench.el
}
