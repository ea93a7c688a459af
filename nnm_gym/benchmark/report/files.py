"""Write a summary to its folder, in every format."""

from pathlib import Path

from nnm_gym.benchmark.folder import SUMMARIES
from nnm_gym.benchmark.report.writing import csv_text, latex, markdown
from nnm_gym.benchmark.summary import Summary
from nnm_gym.support.files import atomic


def write_summaries(results: Summary, folder: Path) -> None:
    from nnm_gym.benchmark.report.page import html_report  # it brings in Matplotlib

    for name, write in zip(SUMMARIES, (csv_text, markdown, latex, html_report), strict=True):
        with atomic(folder / name) as scratch:
            scratch.write_text(write(results), encoding="utf-8", newline="")
