"""Run the Python blocks of the README and the manual. Start it from the repository's root.

python docs/run_pages.py                          # every page
python docs/run_pages.py --draw docs/gallery.md   # one page, with new images and output

With --draw, a block of text that directly follows some code gets what that code prints. A image
that follows either gets the code's last figure.
"""

import argparse
import functools
import io
import re
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt

BLOCK = re.compile(
    r"^```python\n(?P<code>.*?)^```\n"
    r"(?:\n```text\n(?P<output>.*?)^```\n)?"
    r"(?:\n!\[[^\]]*\]\((?P<image>[^)]*)\))?",
    re.DOTALL | re.MULTILINE,
)
DPI = 80


def run_page(page: Path, draw: bool) -> None:
    names: dict[str, Any] = {"__name__": "manual"}

    def run_block(block: re.Match[str]) -> str:
        printed = io.StringIO()  # of the block's own calls of print, and not of progress bars
        names["print"] = functools.partial(print, file=printed)
        exec(compile(block["code"], str(page), "exec"), names)
        if draw and block["image"]:
            plt.gcf().savefig(page.parent / block["image"], dpi=DPI, bbox_inches="tight")
        plt.close("all")
        if block["output"] is None:
            return block[0]
        start, end = (position - block.start() for position in block.span("output"))
        lines = [line.rstrip() for line in printed.getvalue().strip("\n").splitlines()]
        return block[0][:start] + "\n".join(lines) + "\n" + block[0][end:]

    text = BLOCK.sub(run_block, page.read_text("utf-8"))
    if draw:
        page.write_text(text, "utf-8")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("pages", nargs="*", type=Path)
    parser.add_argument("--draw", action="store_true")
    parser.add_argument("--skip", nargs="*", type=Path, default=[])
    arguments = parser.parse_args()
    for page in arguments.pages or [Path("README.md"), *sorted(Path("docs").glob("*.md"))]:
        if page not in arguments.skip:
            print(f"--- {page}", flush=True)
            run_page(page, arguments.draw)
