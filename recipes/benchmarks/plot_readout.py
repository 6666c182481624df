"""Draws the README's figure from the read-out's table in the benchmarks' page."""

import re
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from recipes.benchmarks.common import parser_for

LABELS, SETS = (100, 200, 600), ("SummEval", "PandaLM", "ConvArg", "HH")
LINES = {
    "middle, dual": {"color": "C0", "marker": "o"},
    "middle, random": {"color": "C0", "linestyle": ":"},
    "last, random": {"color": "C1", "linestyle": ":"},
}


def figures(page: str, start: str) -> np.ndarray:
    """[2, cells]: the means and errors of the first row that starts so."""
    row = next(line for line in page.splitlines() if line.startswith(start))
    return np.array(re.findall(r"([\d.]+) ± ([\d.]+)", row), float).T


def main() -> None:
    parser = parser_for(__doc__)
    parser.add_argument("page")
    parser.add_argument("plot")
    args = parser.parse_args()
    page, figure = Path(args.page).read_text(encoding="utf-8"), Figure(figsize=(10, 3.1), layout="constrained")
    for name, axes in zip(SETS, figure.subplots(1, len(SETS)), strict=True):
        for line, style in LINES.items():
            mean, error = figures(page, f"| {name} | {line} |")[:, : len(LABELS)]
            axes.errorbar(LABELS, mean, error, label=line, **style)
        axes.axhline(
            figures(page, f"| {name} | longer wins |")[0, 0], color="grey", linestyle="--", label="longer wins"
        )
        axes.set(title=name, xlabel="labels from people", xticks=LABELS)
    figure.axes[0].set(ylabel="held-out accuracy, %")
    figure.legend(*axes.get_legend_handles_labels(), loc="outside upper center", ncols=4, frameon=False)
    figure.savefig(args.plot, dpi=110)


if __name__ == "__main__":
    main()
