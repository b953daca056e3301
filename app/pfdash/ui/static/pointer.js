// Hover text and picking, for the layers that ink.js paints.

const REACH = 14 // pixels

function shortNumber(value) {
  return Number.isInteger(value) && Math.abs(value) < 1e15
    ? value.toLocaleString("en-US")
    : String(+value.toPrecision(5))
}

// Returns the row nearest to a pointer event, among the layers that `wanted` accepts.
export function nearestRow(ink, event, wanted) {
  const corner = ink.canvas.getBoundingClientRect()
  const x = event.clientX - corner.left, y = event.clientY - corner.top
  if (!ink.box || x < 0 || y < 0 || x > corner.width || y > corner.height) return null
  let best = null, least = REACH
  for (const layer of ink.visibleLayers().filter(wanted)) {
    const {data} = layer
    const left = ink.across(data.left ?? data.x), right = data.right ? ink.across(data.right) : left
    const top = ink.down(data.top ?? data.y), bottom = data.bottom ? ink.down(data.bottom) : top
    for (let row = 0; row < left.length; row++) {
      const distance = Math.hypot(
        Math.max(left[row] - x, 0, x - right[row]), Math.max(top[row] - y, 0, y - bottom[row]))
      if (distance <= least) [best, least] = [{layer, data, row}, distance]
    }
  }
  return best
}

export const isDrag = (pressed, event) => Math.hypot(event.clientX - pressed.clientX, event.clientY - pressed.clientY) > 4

export function watchPointer(ink, tooltip, pick) {
  const {holder} = ink, pickable = (layer) => "particle" in layer.data
  let pressed = null
  holder.addEventListener("pointermove", (event) => {
    const found = nearestRow(ink, event, (layer) => layer.tip)
    tooltip.hidden = !found
    if (!found) return
    tooltip.textContent = found.layer.tip.replace(/@(\w+)/g, (_, key) => shortNumber(found.data[key][found.row]))
    const left = Math.min(event.clientX + 12, window.innerWidth - tooltip.offsetWidth - 6)
    tooltip.style.transform = `translate(${left}px, ${event.clientY - 30}px)`
  })
  holder.addEventListener("pointerleave", () => (tooltip.hidden = true))
  holder.addEventListener("pointerdown", (event) => (pressed = event), true)
  holder.addEventListener("pointerup", (event) => {
    if (!pressed || isDrag(pressed, event) || !ink.visibleLayers().some(pickable)) return
    const found = nearestRow(ink, event, pickable)
    pick(found ? found.data.particle[found.row] : -1)
  }, true)
  holder.addEventListener("dblclick", () => ink.resetZoom())
}
