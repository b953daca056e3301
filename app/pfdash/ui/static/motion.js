// Animates a plot's layers to their positions in a frame; see views/motion.py.

const calm = matchMedia("(prefers-reduced-motion: reduce)")
const PAN = 0.16 // the share of the time in which the axes glide to new limits
const ease = (share) => (share <= 0 ? 0 : share >= 1 ? 1 : share * share * (3 - 2 * share))

export class Motion {
  constructor(card) {
    Object.assign(this, {card, script: null, pan: null, moved: new Map()})
  }

  // Animates only a stage that directly follows the previous one. A jump shows the final state.
  show(script, mostSeconds) {
    const follows = script && script.position === this.script?.position + 1
    const gliding = this.pan && this.moved.size
    this.pan = null
    this.finish()
    if (gliding) this.card.inks[0].resetZoom()
    if (script !== undefined) this.script = script
    const {plot} = this.card.inks[0], before = this.limits
    this.limits = this.script && [plot.x_range, plot.y_range].map(({start, end}) => ({start, end}))
    this.pan = follows && before && JSON.stringify(before) !== JSON.stringify(this.limits) ? before : null
    const seconds = follows && !calm.matches ? Math.min(script.seconds, mostSeconds) : 0
    if (seconds < 0.05) return
    const start = performance.now()
    const tick = () => {
      const share = (performance.now() - start) / 1000 / seconds
      if (share >= 1) return this.finish()
      this.seek(share)
      this.request = requestAnimationFrame(tick)
    }
    tick()
  }

  seek(share) {
    const [ink] = this.card.inks
    this.restore()
    for (const {layer: name, begin, end, columns, alpha, stagger} of this.script.cues) {
      const layer = ink.layers[name], part = (share - begin) / (end - begin)
      if (part >= 1 || !ink.shown.includes(name)) continue
      if (!this.moved.has(layer)) {
        const {data, alpha} = layer
        this.moved.set(layer, {data, alpha, between: (layer.data = {...data})})
      }
      if (alpha !== null) layer.alpha = alpha + (layer.alpha - alpha) * ease(part)
      for (const key of columns.filter((key) => layer.data[`${key}_from`])) {
        const from = layer.data[`${key}_from`], delay = stagger / Math.max(from.length - 1, 1)
        layer.data[key] = layer.data[key].map((to, row) => from[row] + (to - from[row]) * ease((part - row * delay) / (1 - stagger)))
      }
    }
    this.glide(ease(share / PAN))
    ink.paint()
  }

  glide(part) {
    const {plot} = this.card.inks[0]
    for (const [k, range] of this.pan ? [plot.x_range, plot.y_range].entries() : []) {
      const between = (key) => this.pan[k][key] * (1 - part) + this.limits[k][key] * part
      range.setv({start: between("start"), end: between("end")})
    }
  }

  restore() {
    for (const [layer, {data, alpha, between}] of this.moved) {
      layer.alpha = alpha
      if (layer.data === between) layer.data = data // or else a new frame has come
    }
    this.moved.clear()
  }

  finish() {
    cancelAnimationFrame(this.request)
    if (!this.moved.size) return
    this.restore()
    this.glide(1)
    this.card.inks[0].paint()
  }
}
