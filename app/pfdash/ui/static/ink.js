// Paints a plot's layers (see views/layers.py) on a canvas over its Bokeh figure's frame.
// Bokeh keeps the axes, the grid and the zoom, and repaints only when those change.

import {holdPlot} from "./bokeh_private.js"

const TAU = 2 * Math.PI
const SIDES = ["x", "y"]
const SPECK = 0.9 // the least radius that can be seen; a lighter particle is drawn this size, and fainter
const RINGED = 12 // a hollow marker this large is drawn over particles, and needs a halo to be seen
const SHADES = 8 // opacity levels of a line that fades

function tracePath(ctx, xs, ys) {
  let down = false
  for (let i = 0; i < xs.length; i++) {
    const known = !Number.isNaN(xs[i] + ys[i])
    if (known && down) ctx.lineTo(xs[i], ys[i])
    else if (known) ctx.moveTo(xs[i], ys[i])
    down = known
  }
}

// Traces a polygon from its corners (x, y, x, y, ...), rotated anticlockwise by `angle`.
function outline(ctx, x, y, r, angle, corners) {
  const cos = r * Math.cos(angle), sin = r * Math.sin(angle)
  for (let i = 0; i < corners.length; i += 2) {
    const along = corners[i], aside = corners[i + 1]
    ctx[i ? "lineTo" : "moveTo"](x + along * cos - aside * sin, y - along * sin - aside * cos)
  }
  ctx.closePath()
}

const ARROW = [2.3, 0, -1.5, 1.1, -0.6, 0, -1.5, -1.1] // about as large as the circle that it replaces
const NOSE = [2, 0, 0.85, 0.55, 1, 0, 0.85, -0.55] // on a hollow circle

function strokeFading(ctx, xs, ys, fade, alpha) {
  for (let shade = 1; shade <= SHADES; shade++) {
    ctx.globalAlpha = (alpha * shade) / SHADES
    ctx.beginPath()
    for (let i = 1, end = -1; i < xs.length; i++) {
      if (Math.round(fade[i] * SHADES) !== shade || Number.isNaN(xs[i - 1] + ys[i - 1] + xs[i] + ys[i])) continue
      if (end !== i - 1) ctx.moveTo(xs[i - 1], ys[i - 1])
      ctx.lineTo(xs[i], ys[i])
      end = i
    }
    ctx.stroke()
  }
}

function strokeHalo(ctx, dark) {
  const {strokeStyle, lineWidth} = ctx
  Object.assign(ctx, {strokeStyle: dark ? "#191f27" : "#ffffff", lineWidth: 2.4 * lineWidth})
  ctx.stroke()
  Object.assign(ctx, {strokeStyle, lineWidth})
}

const MARKERS = {
  circle(ctx, x, y, r) { ctx.arc(x, y, r, 0, TAU) },
  diamond(ctx, x, y, r) {
    tracePath(ctx, [x, x + r / 1.3, x, x - r / 1.3], [y - r, y, y + r, y])
    ctx.closePath()
  },
  square(ctx, x, y, r) { outline(ctx, x, y, r, 0, [1, 1, -1, 1, -1, -1, 1, -1]) },
  cross(ctx, x, y, r) { tracePath(ctx, [x - r, x + r, NaN, x, x], [y, y, NaN, y - r, y + r]) },
  x(ctx, x, y, r) { tracePath(ctx, [x - r, x + r, NaN, x - r, x + r], [y - r, y + r, NaN, y + r, y - r]) },
}

const PAINTERS = {
  line(ctx, {data, size, dashed, alpha}, ink) {
    ctx.lineWidth = size * ink.look.scale
    ctx.setLineDash(dashed ? [4, 3] : [])
    if (data.fade) return strokeFading(ctx, ink.across(data.x), ink.down(data.y), data.fade, alpha)
    ctx.beginPath()
    tracePath(ctx, ink.across(data.x), ink.down(data.y))
    ctx.stroke()
  },
  area(ctx, {data}, ink) {
    ctx.beginPath()
    tracePath(ctx, ink.across(data.x), ink.down(data.y))
    ctx.fill()
  },
  bars(ctx, layer, ink) {
    const {data} = layer
    const left = ink.across(data.left), right = ink.across(data.right)
    const top = ink.down(data.top), bottom = ink.down(data.bottom)
    for (let i = 0; i < left.length; i++) {
      if (!layer.colour) ctx.fillStyle = ink.colour(layer, data.family[i])
      ctx.fillRect(left[i], top[i], right[i] - left[i], bottom[i] - top[i])
    }
  },
  dots(ctx, layer, ink) {
    const {data, size, colour, hollow, marker} = layer, xs = ink.across(data.x), ys = ink.down(data.y)
    // Particles grow with the plot, so that they stay visible on a large map.
    const room = Math.min(ink.box.width, ink.box.height) / 330
    const scale = size ? ink.look.scale : Math.min(Math.max(room, 0.7), 2)
    ctx.lineWidth = 1.6 * ink.look.scale
    ctx.setLineDash([])
    for (let i = 0, family = 0; i < xs.length; i++) {
      if (Number.isNaN(xs[i] + ys[i])) continue
      if (!colour && data.family[i] !== family) ctx.fillStyle = ink.colour(layer, (family = data.family[i]))
      const radius = ((size ?? data.size[i]) * scale) / 2, angle = data.angle?.[i] ?? NaN
      ctx.globalAlpha = layer.alpha * (radius < SPECK ? 0.7 : 1)
      ctx.beginPath()
      if (radius < SPECK) ctx.arc(xs[i], ys[i], SPECK, 0, TAU)
      else if (hollow || Number.isNaN(angle)) MARKERS[marker](ctx, xs[i], ys[i], radius)
      else outline(ctx, xs[i], ys[i], radius, angle, ARROW)
      if (hollow && size >= RINGED) strokeHalo(ctx, ink.look.dark)
      if (hollow) ctx.stroke()
      else ctx.fill()
      if (hollow && !Number.isNaN(angle)) {
        ctx.beginPath()
        outline(ctx, xs[i], ys[i], radius, angle, NOSE)
        ctx.fill()
      }
    }
  },
}

// Returns limits [x, y] that contain the given ones and have the same scale on both axes.
// An axis with `floor` goes below 0 only by the room that a dot there needs.
export function equalLimits(limits, {width, height}) {
  const pixels = [width, height], unit = Math.max(...limits.map(([start, end], k) => (end - start) / pixels[k]))
  return limits.map(([start, end, , floor], k) => {
    const span = unit * pixels[k], least = floor ? Math.min(start, -0.03 * span) : -Infinity
    const from = Math.max((start + end - span) / 2, least)
    return [from, from + span]
  })
}

// Converts data to pixels. Far-off points are clamped, because a canvas drops huge coordinates.
function project(values, range, scale, from, to) {
  const warp = scale.type === "LogScale" ? Math.log : (value) => value
  const start = warp(range.start), slope = (to - from) / (warp(range.end) - start)
  const pixels = new Float32Array(values.length)
  for (let i = 0; i < pixels.length; i++) {
    pixels[i] = Math.max(-1e5, Math.min(1e5, from + slope * (warp(values[i]) - start)))
  }
  return pixels
}

export class Ink {
  // `look` is shared by all plots: {scale, text, colours, families}.
  constructor(plotView, styles, holder, look) {
    const {plot, box} = holdPlot(plotView, holder, () => this.paint())
    Object.assign(this, {plot, measure: box, holder, look, shown: [], message: "", labels: [], handles: [], equal: false, axes: {}})
    this.layers = Object.fromEntries(styles.map((style) => [style.name, {...style, data: {}}]))
    holder.ink = this // for the browser's console, and for tests
    this.canvas = holder.appendChild(document.createElement("canvas"))
  }

  colour(layer, family = 0) {
    const colour = layer.colour ?? this.look.families[family]
    return this.look.colours[colour] ?? colour
  }

  across(values) { return project(values, this.plot.x_range, this.plot.x_scale, 0, this.box.width) }
  down(values) { return project(values, this.plot.y_range, this.plot.y_scale, this.box.height, 0) }

  visibleLayers() { return Object.values(this.layers).filter((layer) => this.shown.includes(layer.name)) }

  update(change, buffer) {
    const Numbers = change.double ? Float64Array : Float32Array
    for (const [name, columns] of Object.entries(change.layers)) {
      const data = {}
      for (const [key, [offset, bytes]] of Object.entries(columns)) {
        data[key] = new Numbers(buffer, offset, bytes / Numbers.BYTES_PER_ELEMENT)
      }
      this.layers[name].data = data
    }
    for (const key of ["shown", "message", "labels", "equal", "handles"]) this[key] = change[key] ?? this[key]
    if ("hidden" in change) this.holder.hidden = change.hidden
    for (const side of SIDES) if (change[side]) this.setAxis(side, (this.axes[side] = change[side]))
    if (change.x || change.y || "equal" in change) this.resetZoom(this.equal || "equal" in change ? SIDES : SIDES.filter((side) => change[side]))
    if (Object.keys(change.layers).length || Object.keys(change).length > 2) this.paint()
  }

  axisOf(side) { return (side === "x" ? this.plot.below : this.plot.left)[0] }

  setAxis(side, [label, , , ticks]) {
    const axis = this.axisOf(side)
    const shared = axis.ticker.args
    ;(shared.usual ?? shared.get("usual")).setv({tags: [ticks]})
    axis.setv({axis_label: label})
    this.placeLabel()
  }

  // Centres the y label, or aligns it to the bottom if the plot is too low for it.
  placeLabel() {
    if (!this.box || !this.axes.y) return
    const ctx = this.canvas.getContext("2d")
    ctx.font = `${Math.round(12 * this.look.scale)}px system-ui, sans-serif`
    const fits = ctx.measureText(this.axes.y[0]).width <= this.box.height + 2 * this.box.y
    this.axisOf("y").setv({axis_label_align: fits ? "center" : "start"})
  }

  resetZoom(sides = SIDES) {
    if (!this.axes.x) return
    const asked = SIDES.map((side) => this.axes[side].slice(1))
    const limits = this.equal && this.box ? equalLimits(asked, this.box) : asked
    for (const side of sides) {
      const [start, end] = limits[SIDES.indexOf(side)]
      this.plot[`${side}_range`].setv({start, end})
    }
  }

  restyle() {
    const {scale, text} = this.look
    this.plot.setv({min_border_left: Math.round(14 + 40 * scale)}) // so that plots in a column line up
    for (const side of SIDES) {
      this.axisOf(side).setv({
        axis_label_text_color: text, axis_label_text_font_size: `${Math.round(12 * scale)}px`,
        major_label_text_color: text, major_label_text_font_size: `${Math.round(11 * scale)}px`,
      })
    }
    this.paint()
  }

  paint() {
    const {canvas} = this, box = this.measure(), ratio = window.devicePixelRatio
    if (this.holder.hidden || !(box.width > 0 && box.height > 0)) return
    if (["x", "y", "width", "height"].some((key) => this.box?.[key] !== box[key]) || ratio !== this.ratio) {
      Object.assign(this, {box, ratio})
      Object.assign(canvas, {width: Math.round(box.width * ratio), height: Math.round(box.height * ratio)})
      canvas.style.cssText = `left:${box.x}px; top:${box.y}px; width:${box.width}px; height:${box.height}px`
      if (this.equal) this.resetZoom()
      this.placeLabel()
    }
    const ctx = canvas.getContext("2d")
    ctx.setTransform(ratio, 0, 0, ratio, 0, 0)
    ctx.clearRect(0, 0, box.width + 1, box.height + 1)
    this.paintOn(ctx)
  }

  // Paints the layers on any 2-D context whose origin is the corner of the box inside the axes.
  paintOn(ctx) {
    const {box} = this
    ctx.lineJoin = "bevel"
    for (const layer of this.visibleLayers()) {
      ctx.fillStyle = ctx.strokeStyle = this.colour(layer)
      ctx.globalAlpha = layer.alpha
      PAINTERS[layer.kind](ctx, layer, this)
    }
    Object.assign(ctx, {globalAlpha: 1, fillStyle: this.look.text, textAlign: "center", textBaseline: "middle"})
    if (this.labels.length && Math.min(box.width, box.height) > 200) this.writeLabels(ctx)
    if (this.message) {
      ctx.font = `${12 * this.look.scale}px system-ui, sans-serif`
      const letters = Math.max(12, Math.floor(0.9 * this.message.length * box.width / ctx.measureText(this.message).width))
      const lines = this.message.match(new RegExp(`\\S.{0,${letters - 1}}(?!\\S)|\\S+`, "g"))
      for (const [at, line] of lines.entries()) ctx.fillText(line, box.width / 2, box.height / 2 + 14 * this.look.scale * (at - (lines.length - 1) / 2))
    }
  }

  // Writes each label under its point, or else above or beside it. A label with no room is omitted.
  writeLabels(ctx) {
    const size = 10.5 * this.look.scale, gap = 1.25 * size, {width, height} = this.box
    const xs = this.across(this.labels.map(([x]) => x)), ys = this.down(this.labels.map(([, y]) => y))
    const taken = this.labels.map((_, i) => [xs[i], ys[i], size / 2])
    ctx.font = `${size}px system-ui, sans-serif`
    for (const [i, [, , text]] of this.labels.entries()) {
      const half = ctx.measureText(text).width / 2, aside = half + 0.8 * size
      const isFree = ([x, y]) => x > half && x < width - half && y > size / 2 && y < height - size / 2 &&
        taken.every(([atX, atY, reach]) => Math.abs(x - atX) > half + reach || Math.abs(y - atY) > size)
      const place = [[0, gap], [0, -gap], [aside, 0], [-aside, 0]].map(([dx, dy]) => [xs[i] + dx, ys[i] + dy]).find(isFree)
      if (!place) continue
      taken.push([...place, half + 2])
      ctx.fillText(text, ...place)
    }
  }
}
