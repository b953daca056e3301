// The control for one parameter, as controls.py describes it. Its value is text both ways.

import {element, setText} from "./dom.js"

let nextId = 0

const SHAPES = {
  box(ask) {
    const input = element("input", {type: "checkbox", onchange: () => ask(String(input.checked))})
    const text = element("span"), el = element("label", {className: "control box wide"}, input, text)
    return {el, show({label, value, disabled}) {
      setText(text, label)
      Object.assign(input, {checked: value === "true", disabled})
    }}
  },
  menu(ask) {
    const menu = element("select", {onchange: () => ask(menu.value)})
    let offered
    return labelled(menu, ({options, value}) => {
      const latest = JSON.stringify(options)
      if (latest !== offered) {
        menu.replaceChildren(...options.map(([value, text, disabled]) => element("option", {value, disabled}, text)))
      }
      offered = latest
      menu.value = value
    })
  },
  text(ask) {
    const input = element("input", {type: "text", spellcheck: false, autocomplete: "off"})
    let typing = false
    input.oninput = () => (typing = true)
    input.onblur = () => (typing = false)
    input.onchange = () => {
      typing = false
      ask(input.value)
    }
    const slider = makeSlider((value) => ask((input.value = value)))
    const made = labelled(input, (control) => {
      input.placeholder = control.placeholder
      slider.show(control)
      if (!typing && !slider.held) input.value = control.value
    })
    made.el.append(slider.el)
    slider.onRelease = made.show
    return made
  },
}

// Returns a slider over the control's `stops`. For a typed value it shows the nearest stop.
function makeSlider(ask) {
  const el = element("input", {type: "range", min: 0})
  let stops = [], answer = null // the server's reply to the latest move, kept until the release
  const slider = {el, held: false, show(control) {
    answer = control
    if (slider.held) return
    stops = control.stops
    const distances = stops.map((stop) => Math.abs(stop - control.value))
    Object.assign(el, {hidden: stops.length < 2, disabled: control.disabled, max: stops.length - 1, ariaLabel: `${control.label} slider`})
    Object.assign(el, {value: distances.indexOf(Math.min(...distances)), ariaValueText: control.value})
  }}
  el.oninput = () => {
    answer = null
    ask(stops[el.value])
  }
  el.onpointerdown = () => (slider.held = true)
  el.onpointerup = el.onpointercancel = () => {
    slider.held = false
    if (answer) slider.onRelease(answer)
  }
  return slider
}

function labelled(input, showValue) {
  input.id = `field-${nextId++}`
  const label = element("label", {htmlFor: input.id}), el = element("div", {className: "control"}, label, input)
  return {el, show(control) {
    setText(label, control.label)
    el.title = control.hint
    el.classList.toggle("wide", control.wide)
    input.disabled = control.disabled
    showValue(control)
  }}
}

// Returns {el, show(control)}. `ask` is called with each value that the visitor chooses.
export function makeControl(shape, ask) {
  return SHAPES[shape](ask)
}
