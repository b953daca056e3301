// In a notebook: pings until the kernel answers, and runs the MathJax that it answers with.

import {bundledMathJax} from "./bokeh_private.js"
import {element} from "./dom.js"

export function render({model}) {
  const caller = String(Math.random()), timer = setInterval(() => model.send_msg(caller), 400)
  model.on("remove", () => clearInterval(timer))
  model.on("msg:custom", (mathJax) => {
    clearInterval(timer)
    if (window.pfdashHasMathJax) return
    // Jupyter keeps another version under the same name, which this one would take for its own.
    const jupyters = window.MathJax
    try {
      window.MathJax = undefined
      new Function(mathJax).call(window)
      window.pfdashHasMathJax = bundledMathJax() !== null
    } finally {
      window.MathJax = jupyters
    }
  })
  return element("span")
}
