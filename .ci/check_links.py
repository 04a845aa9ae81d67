"""Checks that every relative link and picture in the Markdown files reaches a tracked file and heading.

Links to other sites are left alone, so that the result depends on the checkout only.
"""

import os
import re
import subprocess
import sys
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from urllib.parse import unquote, urlsplit

from markdown_it import MarkdownIt
from markdown_it.token import Token


def anchors(page: list[Token]) -> Iterator[str]:
    """The headings' names as GitHub makes them. A repeated one is numbered."""
    seen: Counter[str] = Counter()
    for opening, heading in zip(page, page[1:], strict=False):
        if opening.type == "heading_open":
            name = "".join(part.content for part in heading.children or []).lower()
            name = re.sub(r"[^\w\- ]", "", name).replace(" ", "-")
            yield f"{name}-{seen[name]}" if seen[name] else name
            seen[name] += 1


def links(page: list[Token]) -> Iterator[tuple[int, str]]:
    """Each link's target, with the line on which its paragraph or row starts."""
    line = 0
    for block in page:
        line = block.map[0] + 1 if block.map else line
        for part in block.children or []:
            if target := part.attrGet("href") or part.attrGet("src"):
                yield line, str(target)


def main() -> int:
    listing = subprocess.run(["git", "ls-files", "-z"], check=True, capture_output=True, text=True).stdout
    files = [Path(name) for name in listing.split("\0") if name]
    places = {place for file in files for place in (file, *file.parents)}
    parser = MarkdownIt().enable("table")
    pages = {file: parser.parse(file.read_text("utf-8")) for file in files if file.suffix == ".md"}
    checked = dead = 0
    for file, page in pages.items():
        for line, link in links(page):
            scheme, host, path, _, anchor = urlsplit(link)
            if scheme or host:
                continue
            target = Path(os.path.normpath(file.parent / unquote(path))) if path else file
            checked += 1
            if target not in places:
                print(f"{file}:{line}: {link}: the repository has no {target}")
                dead += 1
            elif anchor and target in pages and unquote(anchor) not in anchors(pages[target]):
                print(f"{file}:{line}: {link}: {target} has no such heading")
                dead += 1
    print(f"{dead} of {checked} links in {len(pages)} pages are dead")
    return int(dead > 0 or checked == 0)


if __name__ == "__main__":
    sys.exit(main())
