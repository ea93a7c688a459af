"""Put a measured table into the docs, between the two comments that bear its name."""

import re
from collections.abc import Sequence
from pathlib import Path

ROOT = Path(__file__).parent.parent
DOCS = ROOT / "docs"


def table(header: Sequence[str], rows: Sequence[Sequence[object]]) -> str:
    rows = [row if row[1:] else [f"**{row[0]}**", *[""] * len(header[1:])] for row in rows]
    rule = ["---"] + ["---:"] * (len(header) - 1)
    return "".join(f"| {' | '.join(map(str, row))} |\n" for row in (header, rule, *rows))


def publish(page: Path, name: str, text: str) -> None:
    """Replace the block `name` of a page with `text`, and print that too."""
    print(text)
    block = re.compile(rf"(<!-- {name} -->\n).*?(<!-- /{name} -->)", re.DOTALL)
    updated, found = block.subn(lambda match: match[1] + text + match[2], page.read_text("utf-8"))
    if not found:
        raise SystemExit(f"{page} has no block named {name}")
    page.write_text(updated, "utf-8")
