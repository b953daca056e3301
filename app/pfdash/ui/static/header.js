// The header: the button that opens a hidden sidebar, the tabs, and the theme and projector switches.

import {element, setText} from "./dom.js"

export class Header {
  constructor(tabs, change, toggleSidebar) {
    this.name = element("span")
    this.settings = element("button", {className: "settings", label: "Settings", title: "Settings", onclick: toggleSidebar}, "☰", this.name)
    this.tabs = tabs.map(([name, title]) => element("button", {role: "tab", name, onclick: () => change("tab", name)}, title))
    // The same choice, for where the tabs have no room.
    this.menu = element("select", {label: "Tab", onchange: () => change("tab", this.menu.value)}, ...tabs.map(([name, title]) => new Option(title, name)))
    this.projector = element("button", {className: "to-projector", title: "Big type, no sidebar", onclick: () => change("projector", !this.status.projector)}, "Projector")
    this.theme = element("button", {onclick: () => change("theme", this.status.theme === "dark" ? "light" : "dark")})
    this.el = element("nav", {}, this.settings, element("div", {role: "tablist"}, ...this.tabs), this.menu, this.projector, this.theme)
  }

  show(status, tab) {
    this.status = status
    setText(this.name, status.title ?? "")
    for (const button of this.tabs) button.ariaSelected = button.name === tab
    this.menu.value = tab
    this.projector.ariaPressed = status.projector
    setText(this.theme, status.theme === "dark" ? "Light" : "Dark")
  }
}
