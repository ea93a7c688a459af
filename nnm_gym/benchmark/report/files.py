"""Write a summary to its folder, in every format."""

from pathlib import Path

from nnm_gym.benchmark.folder import FIGURE_FORMATS, FIGURES, SUMMARIES, figure_files
from nnm_gym.benchmark.report.writing import csv_text, latex, markdown
from nnm_gym.benchmark.summary import Summary
from nnm_gym.support.files import atomic


def remove_summaries(folder: Path) -> None:
    for path in (*figure_files(folder), *(folder / name for name in SUMMARIES)):
        path.unlink(missing_ok=True)


def write_summaries(results: Summary, folder: Path) -> None:
    if not results.cells:
        remove_summaries(folder)
        return
    # Imported here, because they load Matplotlib.
    from nnm_gym.benchmark.report.figures import figures
    from nnm_gym.benchmark.report.page import html_report
    from nnm_gym.plots.style import save

    # Remove earlier figures, since the current results may not replace all of them.
    for path in figure_files(folder):
        path.unlink()
    shown = []
    for picture in figures(results):
        figure = picture.draw()
        figure.draw_without_rendering()
        figure.set_layout_engine("none")  # layout is the slow part, so do it only once
        for suffix in FIGURE_FORMATS:
            save(figure, folder / FIGURES / f"{picture.name}.{suffix}", dpi=300)
        shown.append((picture, (folder / FIGURES / f"{picture.name}.svg").read_bytes()))
    texts = csv_text(results), markdown(results), latex(results), html_report(results, shown)
    for name, text in zip(SUMMARIES, texts, strict=True):
        with atomic(folder / name) as scratch:
            scratch.write_text(text, encoding="utf-8", newline="")
