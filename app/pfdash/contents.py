"""The dashboard's views and tabs, in order. Each name is also its name in a URL."""

# live/views/NAME.py defines one subclass of `View`.
VIEWS = (
    "state",
    "cloud",
    "weights",
    "genealogy",
    "coalescence",
    "adaptive",
)

# {name: title}. tabs/NAME.py defines `build(store)`, which returns a Panel layout.
TABS = {
    "smoothing": "Smoothing",
    "fit": "Fit",
    "selection": "Model selection",
    "data": "Data",
    "export": "Export",
    "experiments": "Experiments",
}
