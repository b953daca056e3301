// Every use of the private parts of BokehJS: its views, its layout and its module loader.

import {partsOf} from "./private_parts.js"

const part = partsOf("Bokeh")
const PLOT_LAYOUT = ["update_layout", "measure_layout", "update_bbox", "_compute_layout", "after_layout"]

// Returns a function that calls the view's methods `names` in order. They are looked up at once on
// the prototype, to bypass overrides and to report a missing one when the dashboard opens.
function methodsInOrder(view, kind, names) {
  const methods = names.map((name) => part(Object.getPrototypeOf(view), `${kind}.${name}`))
  return () => {
    for (const method of methods) method.call(view)
  }
}

// Merges layout requests, since every widget that changes asks to lay out the whole dashboard again.
export function mergeLayoutRequests(view) {
  // Without the last of these, the document would wait for this layout for ever.
  const layOut = methodsInOrder(view, "LayoutDOMView", ["update_layout", "compute_layout", "notify_finished"])
  const host = part(view, "LayoutDOMView.el")
  guardUnbuiltWidgets()
  let waiting = false
  part(view, "LayoutDOMView.invalidate_layout")
  view.invalidate_layout = view.compute_layout = () => {
    if (waiting) return
    waiting = true
    setTimeout(() => {
      waiting = false
      if (host.isConnected) layOut()
    })
  }
}

// A widget that is disabled or enabled while it is being built would throw, and the rest of that
// message would be lost. Work that starts as its tab opens does just that to its button.
function guardUnbuiltWidgets() {
  for (const [file, name] of [["abstract_button", "AbstractButtonView"], ["input_widget", "InputWidgetView"]]) {
    const prototype = part(part(Bokeh, "Bokeh.require")(`models/widgets/${file}`), `${file}.${name}.prototype`)
    const controls = part(prototype, `${name}.controls`)
    prototype.controls = function () { return [...controls.call(this)].filter(Boolean) }
  }
}

const plotViews = new WeakMap()

// Confines a plot's layout to a holder of fixed size, so that new tick labels affect nothing else.
// `onRepaint` is called after a resize or a zoom. `box` gives the rectangle inside the axes.
export function holdPlot(plotView, holder, onRepaint) {
  const layOut = methodsInOrder(plotView, "PlotView", PLOT_LAYOUT)
  plotView.invalidate_layout = layOut
  plotViews.set(part(plotView, "PlotView.model"), plotView)
  new ResizeObserver(() => {
    if (holder.clientHeight && plotView.layout) layOut()
  }).observe(holder)
  part(plotView, "PlotView.repainted").connect(onRepaint)
  return {plot: part(plotView, "PlotView.model"), box: () => part(plotView, "PlotView.frame.bbox")}
}

// Paints the grid and the axes of a plot from `holdPlot` on any 2-D context.
export function paintAxes(plot, ctx) {
  const view = plotViews.get(plot), {x, y, width, height} = part(view, "PlotView.frame.bbox")
  for (const guide of part(view, "PlotView.computed_renderer_views")) {
    ctx.save()
    if (part(guide, "RendererView.model.type") === "Grid") { // it has lines for ticks beyond the axes
      ctx.beginPath()
      ctx.rect(x, y, width, height)
      ctx.clip()
    }
    part(guide, "RendererView.paint").call(guide, ctx)
    ctx.restore()
  }
}

// Returns a 2-D context that writes SVG, and the element that it writes to.
export function svgContext() {
  const Context = part(part(Bokeh, "Bokeh.require")("core/util/svg"), "core/util/svg.SVGRenderingContext2D"), ctx = new Context()
  return {ctx, svg: part(ctx, "SVGRenderingContext2D.get_svg").call(ctx)}
}

// Runs `action` once the document is built. A message sent before then would be lost.
export function whenBuilt(doc, action) {
  const idle = part(doc, "Document.idle")
  if (part(doc, "Document.is_idle")) action()
  else idle.connect(action)
}

// Returns Bokeh's bundled MathJax, or null until its script has run.
export function bundledMathJax() {
  const load = part(Bokeh, "Bokeh.require")
  try {
    return load("models/text/mathjax")
  } catch {
    return null
  }
}

// Returns the URL of Bokeh's MathJax script, or undefined if Bokeh is inlined in the HTML.
export function mathJaxUrl() {
  const core = [...document.scripts].find((script) => /\/bokeh(-[\d.]+)?(\.min)?\.js/.test(script.src))
  return core?.src.split("?")[0].replace(/\/bokeh(?=[^/]*$)/, "/bokeh-mathjax")
}

// Returns TeX drawn as an <svg> element. MathJax must have loaded.
export function drawTex(tex) {
  const draw = part(bundledMathJax(), "models/text/mathjax.tex2svg")
  return draw(tex, {display: false}).querySelector("svg")
}

// Builds a figure from Python's `json_item` inside `holder`, and returns the figure's view.
export async function embedPlot(item, holder) {
  return part(await part(Bokeh, "Bokeh.embed.embed_item")(item, holder), "ViewManager.roots")[0]
}
