// Loads ES modules from their text, so that they need no server, no URL and no build step.
// `sources` lists [file name, text], each after all that it imports. Returns the last module.

export function link(sources) {
  const urls = new Map()
  for (const [name, text] of sources) {
    const linked = text.replace(/\bfrom "\.\/(.+?)"/g, (_, other) => `from "${urls.get(other)}"`)
    const named = `${linked}\n//# sourceURL=pfdash/${name}` // for the debugger and error messages
    urls.set(name, URL.createObjectURL(new Blob([named], {type: "text/javascript"})))
  }
  return import([...urls.values()].at(-1))
}
