// Access to a library's private API, with an error that names any part that an upgrade removed.

export function partsOf(library) {
  return (owner, path) => {
    const [, ...keys] = path.split(".") // the first word says what the owner is
    const found = keys.reduce((value, key) => value?.[key], owner)
    if (found === undefined) throw new Error(`pfdash needs ${path}, which this ${library} lacks.`)
    return found
  }
}
