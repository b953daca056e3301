"""Make the README's pictures from the real page: python -m assets.record"""

from io import BytesIO
from pathlib import Path

from PIL import Image

from tests.support.browser import Visitor, chromium, serving

FOLDER = Path(__file__).parent

with serving() as server, chromium() as browser:
    visitor = Visitor(browser).open(
        server, "data=nile&particles=40&resampler=multinomial&seed=1&t=92"
    )
    visitor.settle()
    visitor.page.screenshot(path=FOLDER / "page.png")
    visitor = Visitor(browser)
    visitor.open(server, "model=growth&particles=150&seed=2&t=30&theme=dark")
    frames = []
    for t in range(31, 81):
        visitor.press("Step")
        visitor.wait_for_t(t)
        visitor.settle()
        frames.append(Image.open(BytesIO(visitor.page.screenshot())).convert("RGB"))

palette = frames[-1].quantize(200, Image.Quantize.MAXCOVERAGE)
first, *rest = (frame.quantize(palette=palette, dither=Image.Dither.NONE) for frame in frames)
first.save(FOLDER / "playing.gif", save_all=True, append_images=rest, duration=160, loop=0)
