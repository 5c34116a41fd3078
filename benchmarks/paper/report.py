"""Write one experiment's tables and figures."""

from dataclasses import dataclass, field
from pathlib import Path

import numpy as np


@dataclass
class Report:
    name: str
    folder: Path
    figures: bool = True
    sections: list = field(default_factory=list)

    def table(self, title, rows):
        """Add a table, given as one ``{heading: value}`` for each row."""
        lines = [list(rows[0]), ["---"] * len(rows[0]), *(row.values() for row in rows)]
        body = "\n".join("| " + " | ".join(map(format, line)) + " |" for line in lines)
        self.sections.append(f"## {title}\n\n{body}")

    def figure(self, name, draw, panels, *, columns=3):
        """Add a figure with one panel for each ``{title: data}``, drawn by ``draw(axes, data)``."""
        if not self.figures:
            return
        from matplotlib.figure import Figure

        columns = min(columns, len(panels))
        rows = -(-len(panels) // columns)
        figure = Figure(figsize=(max(6.0, 4.0 * columns), 3.4 * rows), layout="constrained")
        for place, (title, data) in enumerate(panels.items(), 1):
            axes = figure.add_subplot(rows, columns, place)
            axes.set_title(title, fontsize=11)
            axes.spines[["top", "right"]].set_visible(False)
            draw(axes, data)
        figure.savefig(self.folder / f"{name}.png", dpi=100)
        self.sections.append(f"![{name}]({name}.png)")

    def write(self):
        note = "Intervals are 95% confidence intervals."
        text = "\n\n".join([f"# {self.name}", note, *self.sections]) + "\n"
        (self.folder / f"{self.name}.md").write_text(text, encoding="utf-8")
        return text


def scatter(axes, comparison):
    """Draw one point for each run. DDR is better at the top right."""
    axes.axhline(0, color="grey", linewidth=0.8)
    axes.axvline(50, color="grey", linewidth=0.8)
    axes.scatter(comparison.head_to_head, comparison.reductions, s=10, alpha=0.6, linewidths=0)
    axes.set(xlabel="head-to-head, %", ylabel="regret reduction, %")


def curves(axes, lines, *, xlabel, ylabel="regret reduction, %", evenly=False):
    """Draw ``{label: {x: Estimate}}`` with its confidence bands; `evenly` spaces the values of x equally."""
    axes.axhline(0, color="grey", linewidth=0.8)
    for label, points in lines.items():
        x = range(len(points)) if evenly else list(points)
        mean, margin = np.transpose([(point.mean, point.margin) for point in points.values()])
        axes.plot(x, mean, marker="o", markersize=3, label=label)
        axes.fill_between(x, mean - margin, mean + margin, alpha=0.15, linewidth=0)
        if evenly:
            axes.set_xticks(x, [f"{value:g}" for value in points])
    axes.set(xlabel=xlabel, ylabel=ylabel)
    if len(lines) > 1:
        axes.legend(frameon=False, fontsize=8)
