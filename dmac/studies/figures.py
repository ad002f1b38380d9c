"""The experiments as PNG and CSV files."""

import csv
from pathlib import Path

from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter

from dmac.progress import counted
from dmac.studies.experiments import EXPERIMENTS, CurveKind, Experiment

_ABOUT = """\
The experiments of Wu, Zhu, Liu and Guan (CDC 2022), on the system of `dmac demo`.

The paper's own data are unpublished, so compare the curves' shapes, not their values.

The empirical ε is a lower bound that holds with 99 % confidence. One agent's demand is changed by
1 MW, which the messages show just as they show a shift of its cost curve. An observer scores each
transcript by its likelihood ratio. A threshold is chosen on 3,000 trials of each input, and the
test's two error rates are bounded by the Clopper-Pearson method on 3,000 more.
It hardly varies with q, because most of the true loss lies in round 0, before any decay.

MSE is the mean of ‖x − x*‖² over the trials that converged. Theorem 2's upper bound holds only
where no limit binds. Exact mode hides less than the others do: it reveals the total.
"""


def write_figures(out: Path, seed: int) -> list[Path]:
    out.mkdir(parents=True, exist_ok=True)
    about = out / "about.txt"
    about.write_text(_ABOUT, encoding="utf-8")
    written = [about]
    for run in counted(EXPERIMENTS, "experiment"):
        experiment = run(seed)
        stem = out / run.__name__.replace("_", "-")
        _write_table(experiment, stem.with_suffix(".csv"))
        _plot(experiment).savefig(stem.with_suffix(".png"), dpi=130)
        written += [stem.with_suffix(".png"), stem.with_suffix(".csv")]
    return written


def _write_table(experiment: Experiment, path: Path) -> None:
    """Write x in the first column, and then a column for each curve."""
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        writer.writerow([experiment.x_label, *(curve.column_title for curve in experiment.curves)])
        writer.writerows(zip(experiment.xs, *(curve.values for curve in experiment.curves), strict=True))


def _plot(experiment: Experiment) -> Figure:
    figure = Figure(figsize=(6.4, 4.2), layout="constrained")
    axes = figure.subplots()
    xs = experiment.xs
    measured_style = "o-" if len(xs) < 20 else "-"
    colour = -1
    for curve in experiment.curves:
        if curve.kind is not CurveKind.COMPANION:
            colour += 1
        style = measured_style if curve.kind is CurveKind.MEASURED else "--"
        axes.plot(xs, curve.values, style, color=f"C{colour}", label=curve.label)
    if experiment.reaches_zero:
        axes.set_yscale("symlog", linthresh=0.1, linscale=0.4)
        axes.set_ylim(bottom=-0.02)
    else:
        axes.set_yscale("log")
    if experiment.log_x:
        axes.set_xscale("log")
        axes.set_xticks(xs, [f"{x:g}" for x in xs])
        axes.xaxis.set_minor_formatter(NullFormatter())
    axes.set(title=experiment.title, xlabel=experiment.x_label, ylabel=experiment.y_label)
    axes.grid(alpha=0.3)
    axes.legend(fontsize="small")
    return figure
