"""Dolan and Moré's performance profiles."""

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

WIDEST_RATIO = 128


def ratios_to_best(costs):
    """From a cost for each solver and problem, infinite where unsolved, to multiples of each problem's least."""
    table = np.array(list(costs.values()), float)
    solved = np.isfinite(table)
    return dict(zip(costs, np.divide(table, table.min(axis=0), out=table.copy(), where=solved), strict=True))


def draw(panels, path):
    """One panel for each measure in `panels`, which maps it to the costs that `ratios_to_best` takes."""
    figure = Figure(figsize=(4.5 * len(panels), 3.6), layout="constrained")
    row = figure.subplots(1, len(panels), sharey=True, squeeze=False)[0]
    colours = {solver: f"C{k}" for k, solver in enumerate(next(iter(panels.values())))}
    for axes, (measure, costs) in zip(row, panels.items(), strict=True):
        for solver, ratios in ratios_to_best(costs).items():
            steps = np.unique(np.r_[1, ratios[ratios < WIDEST_RATIO], WIDEST_RATIO])
            axes.step(steps, (ratios <= steps[:, None]).mean(axis=1), where="post", label=solver, color=colours[solver])
        axes.set_xscale("log", base=2)
        axes.xaxis.set_major_formatter("{x:g}")
        axes.set(xlabel=f"{measure}, as a multiple of the best solver's", xlim=(1, WIDEST_RATIO), ylim=(0, 1.01))
        axes.grid(alpha=0.3)
    row[0].set_ylabel("problems solved")
    row[0].yaxis.set_major_formatter(PercentFormatter(1))
    row[0].legend(loc="lower right")
    figure.savefig(path, dpi=100)
