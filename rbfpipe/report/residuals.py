"""The figure of a value's cross-validation."""

import numpy as np
from matplotlib.figure import Figure

from rbfpipe.report.drawing import ACCENT, FULL_WIDTH, INK, MUTED, printable

GAP_CLASSES = 8
FEWEST_IN_CLASS = 20  # hidden points, for an RMSE worth drawing


def residual_figure(validation: dict[str, list[float | None]], gap_unit: str) -> Figure | None:
    """Predicted against observed, the residuals' spread, and their growth with the gap."""
    table = np.array([validation[key] for key in ("observed", "predicted", "gaps")], float)
    observed, predicted, gaps = table[:, np.isfinite(table).all(axis=0)]
    if not len(observed):
        return None
    residuals, figure = predicted - observed, Figure((FULL_WIDTH, 3.1))
    match, spread, growth = figure.subplots(1, 3)

    match.scatter(observed, predicted, 7, ACCENT, alpha=0.5, linewidths=0)
    match.axline((observed[0], observed[0]), slope=1, color=MUTED, linewidth=0.8)
    match.set(xlabel="observed", ylabel="predicted")

    reach = np.percentile(np.abs(residuals), 99) or 1.0
    spread.hist(np.clip(residuals, -reach, reach), np.linspace(-reach, reach, 42).tolist(), color=ACCENT)
    spread.set(xlabel="predicted − observed", ylabel="hidden points")

    growth.scatter(gaps, np.abs(residuals), 7, ACCENT, alpha=0.4, linewidths=0)
    if count := min(GAP_CLASSES, len(gaps) // FEWEST_IN_CLASS):
        classes = np.array_split(np.argsort(gaps), count)
        rmse = [np.sqrt(np.mean(residuals[rows] ** 2)) for rows in classes]
        growth.plot([np.median(gaps[rows]) for rows in classes], rmse, ".-", color=INK, label="RMSE")
        growth.legend(frameon=False)
    growth.set(
        xlabel=printable("gap to the nearest point" + f" ({gap_unit})" * bool(gap_unit)),
        ylabel="absolute error",
    )

    for panel in figure.axes:
        panel.spines[["top", "right"]].set_visible(False)
        panel.locator_params(nbins=5)
    return figure
