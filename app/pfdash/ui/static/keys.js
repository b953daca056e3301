// The dashboard's keyboard shortcuts, and when a focused control gets the key instead.

const TYPED = "textarea, input:not([type=range], [type=checkbox], [type=radio])"
const FROM_ANYWHERE = ["Escape", "PageUp", "PageDown"] // a presenter's remote must not change a menu

// Returns whether the focused control gets the key. One reached by Tab gets more than one clicked.
function keeps(target, key, byTab) {
  if (FROM_ANYWHERE.includes(key) || target.matches(".playbar :not(select)") && key !== " ") return false
  if (target.matches(TYPED)) return key !== " " || !target.closest("aside") // the sidebar's fields hold numbers
  if (key === " ") return byTab && target.matches("button, summary, a, select, [type=checkbox], [type=radio]")
  return target.matches("input[type=range]") || (byTab && target.matches("select"))
}

// `actionFor(key)` returns the key's current action, if any. Returns a function that stops watching.
export function watchKeys(area, actionFor) {
  const watching = new AbortController(), options = {signal: watching.signal, capture: true}
  let byTab = false
  area.addEventListener("pointerdown", () => (byTab = false), options)
  area.addEventListener("keydown", (event) => {
    byTab ||= event.key === "Tab"
    const action = !(event.ctrlKey || event.metaKey || event.altKey) && actionFor(event.key)
    const [target] = event.composedPath()
    if (!action || (target instanceof Element && keeps(target, event.key, byTab))) return
    event.preventDefault()
    // Firefox would still press a button as the space bar rises.
    if (event.key === " ") target.blur?.()
    action()
  }, options)
  return () => watching.abort()
}
