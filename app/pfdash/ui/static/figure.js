// Exports a view as an image: its title, legend, plots and note, as SVG or as pixels.
// Bokeh paints the axes and ink.js the data, as they do on the screen.

import {paintAxes, svgContext} from "./bokeh_private.js"

const MARGIN = 12, FONT = "system-ui, sans-serif"
const isShown = (node) => node.getClientRects().length > 0

// Writes wrapped text in the style of the element `node`, and returns the y of the next line.
function write(ctx, node, text, x, y, width) {
  const {fontWeight, fontSize, color} = getComputedStyle(node), lines = [""]
  Object.assign(ctx, {font: `${fontWeight} ${fontSize} ${FONT}`, fillStyle: color, textAlign: "left", textBaseline: "alphabetic"})
  for (const word of text.trim().split(/\s+/)) {
    if (lines.at(-1) && ctx.measureText(lines.at(-1) + word).width > width) lines.push("")
    lines[lines.length - 1] += `${word} `
  }
  const size = parseFloat(fontSize)
  for (const [k, line] of lines.entries()) ctx.fillText(line.trim(), x, y + size * (1 + 1.3 * k))
  return y + 1.3 * size * lines.length
}

function paintSwatch(ctx, swatch, x, y, size) {
  if (swatch.textContent) return write(ctx, swatch, swatch.textContent, x, y, Infinity)
  ctx.save()
  ctx.fillStyle = swatch.style.color
  ctx.globalAlpha = +getComputedStyle(swatch).opacity
  const dashes = swatch.matches(".dashed") ? [[0, 0.25], [0.375, 0.25], [0.75, 0.25]] : [[0, 1]]
  if (swatch.matches(".line")) for (const [at, length] of dashes) ctx.fillRect(x + at * size, y + 0.6 * size, length * size, 2)
  else ctx.fillRect(x + 0.1 * size, y + 0.25 * size, 0.8 * size, 0.8 * size)
  ctx.restore()
}

function paintLegend(ctx, legend, top, width) {
  const size = parseFloat(getComputedStyle(legend).fontSize)
  let x = MARGIN, y = top
  for (const {firstChild: swatch, lastChild: {textContent: label}} of legend.children) {
    ctx.font = `${size}px ${FONT}`
    const length = 1.3 * size + ctx.measureText(label).width
    if (x > MARGIN && x + length > MARGIN + width) [x, y] = [MARGIN, y + 1.3 * size]
    paintSwatch(ctx, swatch, x, y, size)
    write(ctx, legend, label, x + 1.3 * size, y, Infinity)
    x += length + 0.9 * size
  }
  return y + 1.5 * size
}

function paintPlot(ctx, ink, {x, y}) {
  const {box} = ink
  ctx.save()
  ctx.translate(x, y)
  paintAxes(ink.plot, ctx)
  ctx.translate(box.x, box.y)
  ctx.beginPath()
  ctx.rect(0, 0, box.width, box.height)
  ctx.clip()
  ink.paintOn(ctx)
  ctx.restore()
}

// Copies a formula of stage mode, which MathJax has drawn as SVG already.
function paintFormula(ctx, svg, node, {x, y, width, height}) {
  if (node.tagName !== "svg") return write(ctx, node, node.textContent, x, y, width)
  const copy = svg.appendChild(node.cloneNode(true))
  for (const [key, value] of Object.entries({x, y, width, height, color: getComputedStyle(node).color})) copy.setAttribute(key, value)
}

// `steady` leaves room for a longer legend and note, so that a GIF's frames have one size.
export function cardSvg(card, clock, steady = false) {
  const body = card.body.getBoundingClientRect(), width = Math.round(body.width), {ctx, svg} = svgContext()
  const heading = card.el.querySelector("h2"), line = 1.3 * parseFloat(getComputedStyle(card.note).fontSize)
  const legendTop = write(ctx, heading, `${heading.textContent} · ${clock}`, MARGIN, MARGIN / 2, width) + 2
  const top = Math.max(paintLegend(ctx, card.legend, legendTop, width), steady ? legendTop + 2.2 * line : 0)
  const placeOf = (node) => {
    const {x, y, width, height} = node.getBoundingClientRect()
    return {x: x - body.x + MARGIN, y: y - body.y + top, width, height}
  }
  for (const ink of card.inks) if (isShown(ink.holder) && ink.box) paintPlot(ctx, ink, placeOf(ink.holder))
  for (const node of card.formulas.parts().filter(isShown)) paintFormula(ctx, svg, node, placeOf(node))
  const noteTop = top + body.height + 4, bottom = write(ctx, card.note, card.note.textContent, MARGIN, noteTop, width)
  const size = {width: width + 2 * MARGIN, height: Math.ceil(Math.max(bottom, steady ? noteTop + 3 * line : 0) + MARGIN)}
  ctx.fillStyle = getComputedStyle(card.el).backgroundColor
  ctx.fillRect(0, 0, size.width, size.height)
  svg.prepend(svg.lastChild) // the background, whose height was not known before
  for (const [key, value] of Object.entries({...size, viewBox: `0 0 ${size.width} ${size.height}`})) svg.setAttribute(key, value)
  for (const empty of svg.querySelectorAll("path:not([d]), text[fill=none]")) empty.remove() // Bokeh adds invisible outlines to labels
  const text = new XMLSerializer().serializeToString(svg)
    .replace(/ d="[^"]*"/g, (path) => path.replace(/(\.\d\d)\d+/g, "$1"))
    .replace(/[^\t\n -\uFFFD]/g, "") // XML has no way to write these
  return {...size, blob: new Blob([text], {type: "image/svg+xml"})}
}

export async function rasterise({blob, width, height}, scale) {
  const canvas = document.createElement("canvas"), image = new Image(), url = URL.createObjectURL(blob)
  await new Promise((onload, onerror) => Object.assign(image, {onload, onerror, src: url}))
  Object.assign(canvas, {width: Math.round(scale * width), height: Math.round(scale * height)})
  canvas.getContext("2d", {willReadFrequently: true}).drawImage(image, 0, 0, canvas.width, canvas.height)
  URL.revokeObjectURL(url)
  return canvas
}
