"""Put a measured table into the docs."""

import csv
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

ROOT = Path(__file__).parent.parent
DOCS = ROOT / "docs"
DATA = DOCS / "data"


def outcome(cell: Any) -> str:
    """A benchmark's cell: its median swing-up time, and its successes."""
    return f"{cell.swing_up_time.value:.2f} ({cell.successes}/{cell.episodes})".replace("inf", "∞")


def publish(page: Path, name: str, text: str) -> None:
    """Put `text` between a page's two comments that bear `name`, and print it too."""
    print(text)
    block = re.compile(rf"(<!-- {name} -->\n).*?(<!-- /{name} -->)", re.DOTALL)
    updated, found = block.subn(lambda match: match[1] + text + match[2], page.read_text("utf-8"))
    if not found:
        raise SystemExit(f"{page} has no block named {name}")
    page.write_text(updated, "utf-8")


def write_csv(name: str, header: Sequence[str], rows: Sequence[Sequence[object]]) -> None:
    """Write a table to the file of that name in `docs/data`."""
    _write(DATA / f"{name}.csv", [header, *rows])


def publish_rows(path: Path, header: Sequence[str], rows: Sequence[Sequence[object]]) -> None:
    """Write rows to a CSV file, where they replace those that begin with the same name."""
    names = {row[0] for row in rows}
    _, *stored = csv.reader(path.read_text("utf-8").splitlines())
    kept = [row for row in stored if row[0] not in names]
    _write(path, [header, *kept, *rows])


def _write(path: Path, rows: Sequence[Sequence[object]]) -> None:
    with path.open("w", encoding="utf-8", newline="") as file:
        csv.writer(file, lineterminator="\n").writerows(rows)
    print(f"Wrote {path}")
