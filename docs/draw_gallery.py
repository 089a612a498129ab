"""Runs the code of the pages of jobs, and saves each figure as the picture that follows it.

Name pages, as in `python docs/draw_gallery.py models.md`, to redraw only theirs.
"""

import io
import re
import sys
from pathlib import Path

import matplotlib.pyplot as plt
from PIL import Image

DOCS = Path(__file__).parent
PAGES = ("gallery.md", "models.md", "least_squares.md")
BLOCK = re.compile(r"^```python\n(.*?)^```\n(?:\n!\[[^]]*\]\((\S+)\))?", re.MULTILINE | re.DOTALL)


def save(path: Path) -> None:
    """With few colours, which makes the file a third of the size."""
    plt.savefig(buffer := io.BytesIO(), dpi=100, bbox_inches="tight")
    Image.open(buffer).convert("RGB").quantize(64).save(path, optimize=True)
    plt.close()


if __name__ == "__main__":
    plt.switch_backend("agg")
    plt.rcParams.update({"figure.figsize": (5.2, 3.6), "font.size": 9, "axes.titlesize": 10})
    for page in sys.argv[1:] or PAGES:
        names: dict[str, object] = {}
        for code, picture in BLOCK.findall((DOCS / page).read_text(encoding="utf-8")):
            exec(code, names)
            if picture:
                save(DOCS / picture)
