// Dragging an observation or the true state. It adds a move to the setting of state/dragged.py.

import {element} from "./dom.js"
import {isDrag, nearestRow} from "./pointer.js"

const REACH = 10 // pixels
const DOUBLE_CLICK = 300 // ms

function pixelsOf(ink, event) {
  const {left, top, width, height} = ink.canvas.getBoundingClientRect()
  return [Math.min(Math.max(event.clientX - left, 0), width), Math.min(Math.max(event.clientY - top, 0), height)]
}

// A handle is {layer, kind, t, across, up, on_click}; see views/plot.py.
function grabbed(ink, event) {
  if (!ink.box) return null
  const [x, y] = pixelsOf(ink, event)
  let best = null, least = REACH
  for (const handle of ink.handles.filter(({layer}) => ink.shown.includes(layer))) {
    const {data, kind} = ink.layers[handle.layer], xs = ink.across(data.x), ys = ink.down(data.y)
    for (let row = 0; row < xs.length; row++) {
      const alongLine = kind === "line" && (y - ys[0]) * (y - ys.at(-1)) <= 0
      const distance = Math.hypot(xs[row] - x, alongLine ? 0 : ys[row] - y)
      if (distance <= least) [best, least] = [{...handle, t: handle.t ?? Math.round(data.x[row]), x: xs[row]}, distance]
    }
  }
  return best
}

// Returns the value at a fraction `share` of a range, rounded to the pointer's precision.
function valueAt({start, end}, share) {
  const step = 10 ** Math.floor(Math.log10((end - start) / 200))
  return +(step * Math.round((start + share * (end - start)) / step)).toPrecision(12)
}

function valuesAt(ink, {across, up}, [x, y]) {
  const values = []
  if (across !== null) values[across] = valueAt(ink.plot.x_range, x / ink.box.width)
  if (up !== null) values[up] = valueAt(ink.plot.y_range, 1 - y / ink.box.height)
  return values
}

export function watchDragging(ink, workbench) {
  const {holder} = ink, {tooltip} = workbench
  const marker = holder.appendChild(element("div", {className: "held", hidden: true}))
  let pressed = null, held = null, clicked = null, timer
  const listen = (type, action) => holder.addEventListener(type, action, true)
  const letGo = () => {
    held = clicked = null
    marker.hidden = tooltip.hidden = true
  }
  const move = (handle, values) => {
    const moves = [workbench.status.dragged, `${handle.kind}${handle.t}_${values.join("_")}`]
    workbench.change("dragged", moves.filter(Boolean).join("~"))
  }

  listen("pointerdown", (event) => {
    clearTimeout(timer)
    const again = pressed && event.timeStamp - pressed.timeStamp < DOUBLE_CLICK && !isDrag(pressed, event)
    pressed = event
    held = event.button ? null : grabbed(ink, event)
    // A click that picks a particle, or that unpicks one, must not also move the point.
    const free = !again && !event.button && ink.box && !ink.shown.includes("picked") && !nearestRow(ink, event, (layer) => layer.data.particle)
    clicked = free && !held && ink.handles.find((handle) => handle.on_click)
    if (!held) return
    event.stopPropagation() // or Bokeh would pan
    holder.setPointerCapture(event.pointerId)
    if (workbench.status.playing) workbench.command("pause")
  })
  holder.addEventListener("pointermove", (event) => {
    holder.classList.toggle("grabbable", Boolean(held ?? grabbed(ink, event)))
    if (!held || !isDrag(pressed, event)) return
    const [x, y] = pixelsOf(ink, event)
    marker.hidden = tooltip.hidden = false
    marker.dataset.kind = held.kind
    marker.style.translate = `${ink.box.x + (held.across === null ? held.x : x)}px ${ink.box.y + y}px`
    tooltip.textContent = `t = ${held.t}: ${held.kind} = ${Object.values(valuesAt(ink, held, [x, y])).join(", ")}`
    tooltip.style.transform = `translate(${event.clientX + 14}px, ${event.clientY - 32}px)`
  })
  listen("pointerup", (event) => {
    const handle = held ? isDrag(pressed, event) && held : clicked && !isDrag(pressed, event) && clicked
    if (handle) {
      const [x, y] = pixelsOf(ink, event), values = valuesAt(ink, handle, [x, y])
      const inside = x > 0 && y > 0 && x < ink.box.width && y < ink.box.height
      if (held) move(handle, values)
      else if (inside) timer = setTimeout(move, DOUBLE_CLICK, handle, values) // two clicks restore the zoom
    }
    letGo()
  })
  listen("pointercancel", letGo)
}
