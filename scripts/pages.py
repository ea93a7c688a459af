"""Put a measured table into the docs, between the two comments that bear its name."""

import re
from pathlib import Path
from typing import Any

ROOT = Path(__file__).parent.parent
DOCS = ROOT / "docs"


def outcome(cell: Any) -> str:
    """A benchmark's cell: its median swing-up time, and its successes."""
    return f"{cell.swing_up_time.value:.2f} ({cell.successes}/{cell.episodes})".replace("inf", "∞")


def publish(page: Path, name: str, text: str) -> None:
    """Replace the block `name` of a page with `text`, and print that too."""
    print(text)
    block = re.compile(rf"(<!-- {name} -->\n).*?(<!-- /{name} -->)", re.DOTALL)
    updated, found = block.subn(lambda match: match[1] + text + match[2], page.read_text("utf-8"))
    if not found:
        raise SystemExit(f"{page} has no block named {name}")
    page.write_text(updated, "utf-8")
