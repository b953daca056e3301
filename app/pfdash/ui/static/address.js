// Keeps the URL in step with the dashboard, so that a reload, a copied link and Back all work.

// Changing one of these settings adds a history entry. Other settings replace the current entry.
const MOVES = new Set(["tab", "lesson", "lesson_step", "focus", "model", "data"])
const AT_REST = 120, AT_MOST = 1000 // milliseconds; browsers limit how often the URL may change

export class Address {
  // `open` is called with the URL's query after Back or Forward.
  constructor(open) {
    addEventListener("popstate", () => {
      this.search = null
      open(location.search.slice(1))
    })
  }

  // Schedules an update of the URL, unless the run is still being built or is jumping to a step.
  show({query, stage, busy, travelling}, t) {
    if (!query || busy || travelling || t === null) return
    this.search = `?${query}&t=${t}${stage === "weight" ? "" : `&stage=${stage}`}`
    clearTimeout(this.atRest)
    this.atRest = setTimeout(() => this.write(), AT_REST)
    this.atMost ??= setTimeout(() => this.write(), AT_MOST)
  }

  write() {
    clearTimeout(this.atMost)
    this.atMost = null
    if (this.search && this.search !== location.search) history.replaceState(null, "", this.search)
  }

  beforeChange(key) {
    if (!MOVES.has(key)) return
    this.write()
    history.pushState(null, "")
  }
}
