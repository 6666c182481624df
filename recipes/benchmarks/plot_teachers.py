"""The README's figure, drawn from the tables that the `teachers` benchmark prints, or from docs/benchmarks.md."""

import re
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from recipes.benchmarks.common import parser_for
from recipes.benchmarks.teachers import ARMS

TITLES = {"logistic": "simulated teachers, logistic", "flipping": "simulated teachers, flipping real labels"}


def main() -> None:
    parser = parser_for(__doc__)
    parser.add_argument("tables")
    parser.add_argument("plot")
    args = parser.parse_args()
    text = Path(args.tables).read_text(encoding="utf-8")
    figure = Figure(figsize=(9, 3.2), layout="constrained")
    for axes, (world, title) in zip(figure.subplots(1, 2), TITLES.items(), strict=True):
        lines = text[text.index(f"| {world}: labels") :].split("\n\n")[0].splitlines()
        labels, _, plain, *arms = (np.array(re.findall(r"[-+]?\d+\.?\d*", line), float) for line in lines)
        axes.plot(labels, plain, "o-", color="grey", label="plain training")
        for line, figures in zip(lines[3:], arms, strict=True):
            name = line.split("|")[1].strip()
            colour, label = f"C{list(ARMS).index(name)}", f"dal-trl, rationality {name}"
            axes.errorbar(labels, plain + figures[::2], figures[1::2], marker="o", color=colour, label=label)
        axes.set(title=title, xlabel="labels", ylabel="held-out accuracy, %", xticks=labels)
        axes.spines[["top", "right"]].set_visible(False)
    figure.axes[0].legend(frameon=False)
    figure.savefig(args.plot, dpi=110)


if __name__ == "__main__":
    main()
