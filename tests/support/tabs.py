"""Reading and working the page's tabs, for a `Visitor`."""

from playwright.sync_api import expect

# Not `all_models`, which keeps replaced charts for a while.
_MODELS = "Bokeh.documents[0].roots().flatMap((root) => [...root.references()])"
_LINES = (
    "() => Object.fromEntries("
    + _MODELS
    + """
  .filter((it) => it.type === "LegendItem")
  .flatMap((item) => item.renderers.filter((it) => it.glyph.type === "Line")
    .map((it) => [item.label.value, [...it.data_source.data.y]])))"""
)


def shown(visitor, text):
    return visitor.page.get_by_text(text).locator("visible=true")


def table(visitor, text):
    """The rows, by first cell, of the table on show once it holds `text`."""
    found = visitor.page.locator("table", has_text=text).locator("visible=true")
    expect(found).to_be_visible()
    rows = found.evaluate("(it) => [...it.rows].map((r) => [...r.cells].map((c) => c.textContent))")
    return {first: rest for first, *rest in rows[1:]}


def chart_lines(visitor):
    """The heights that the browser holds for each line in a chart's legend."""
    return visitor.page.evaluate(_LINES)


def wait_for_models(visitor, test, count):
    """Until `count` of the page's Bokeh models pass `test`, which is JavaScript about `it`."""
    visitor.page.wait_for_function(
        f"{_MODELS}.filter((it) => {test}).length === {count}", polling=100
    )


def upload(visitor, name, content):
    file = {"name": name, "mimeType": "application/octet-stream", "buffer": content}
    visitor.page.get_by_label("File", exact=True).set_input_files(file)


def download(visitor, button, folder):
    with visitor.page.expect_download() as started:
        visitor.press(button)
    started.value.save_as(path := folder / started.value.suggested_filename)
    return path
