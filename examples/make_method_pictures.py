"""Draws docs/images/cover.webp and holes.webp from the demo's survey. Run it from the project's root."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.patches import Circle

from rbfpipe.rbf.cover.cells import OWN, START, STOP
from rbfpipe.rbf.cover.find import anchor_patches, find_patches
from rbfpipe.rbf.cover.rules import cover_rule
from rbfpipe.rbf.evaluation import order_targets
from rbfpipe.rbf.points.index import index_in_memory
from rbfpipe.rbf.tuning.choose import untuned_method
from rbfpipe.rbf.tuning.holes import Targets, draw_holes

survey = pd.read_csv("examples/data/terrain-tracks.csv", comment="#")
points = np.column_stack([survey.lon * np.cos(np.radians(survey.lat.mean())), survey.lat]) * 111.2
points -= points.min(axis=0)
index = index_in_memory(np.column_stack([points, np.ones(len(points)), survey.elevation]), 2)
targets = np.random.default_rng(0).uniform(0, points.max(axis=0), (20_000, 2))


def panels(*titles):
    figure, axes = plt.subplots(1, 2, figsize=(11, 5), layout="constrained")
    for axis, title in zip(axes, titles, strict=True):
        axis.set_title(title)
    return figure, axes


def show_points(axis, middle, half_width):
    axis.plot(*points.T, ".", color="0.55", markersize=1.5)
    axis.set(xlim=middle[0] + half_width * np.array([-1, 1]), ylim=middle[1] + half_width * np.array([-1, 1]))
    axis.set(aspect="equal", xlabel="km")


def draw_cover():
    cover, no_holes = untuned_method({"kernel": "linear"}, 2, index.count).cover, np.empty((0, 3))
    rule, (ordered, _) = cover_rule(cover, index, 0.0), order_targets(targets)
    patches = find_patches(index, rule, ordered.tree(), no_holes, False)
    anchor_patches(index, cover, rule, patches, no_holes, False)
    figure, (whole, one) = panels(
        "Cells split until their patches hold few points", "One patch and its anchors"
    )
    middle, sparse = points.max(axis=0) / 2, patches.spans[:, OWN] - patches.spans[:, START] < rule.ample
    show_points(whole, middle, middle.min())
    for x, y, radius in patches.balls:
        half = radius / rule.radius_per_half_side
        whole.add_patch(
            plt.Rectangle((x - half, y - half), 2 * half, 2 * half, fill=False, lw=0.4, color="C0")
        )
    chosen = np.argmin(np.hypot(*(patches.balls[:, :2] - middle).T) + 1e3 * ~sparse)
    ball, span = patches.balls[chosen], patches.spans[chosen]
    members = np.vstack([index.tree.rows, index.tree.summaries.reshape(-1, 4)[::-1]])[:, :2]
    show_points(one, ball[:2], 6 * ball[2])
    one.add_patch(Circle(ball[:2], ball[2], fill=False, color="C0"))
    one.plot(*members[patches.members[span[START] : span[OWN]]].T, ".", color="C0", label="its own points")
    one.plot(*members[patches.members[span[OWN] : span[STOP]]].T, "D", color="C1", ms=5, label="anchors")
    one.legend(loc="upper right")
    figure.savefig("docs/images/cover.webp", dpi=90)


def draw_validation():
    figure, (where, widths) = panels("Sixty of the holes", "Distance to the nearest point used")
    holes, hidden = draw_holes(index, 0.0, Targets(targets), 2400)
    show_points(where, points.max(axis=0) / 2, points.max(axis=0).min() / 2)
    for x, y, radius in holes[:60]:
        where.add_patch(Circle((x, y), radius, color="C1", alpha=0.6))
    where.plot(*hidden[:60, :2].T, "+", color="k", ms=4)
    is_left = np.linalg.norm(holes[:, None, :2] - points, axis=2) > holes[:, 2:]
    apart = np.linalg.norm(hidden[:, None, :2] - points, axis=2)
    gaps = {
        "real targets": index.nearest(targets)[0],
        "holes": np.where(is_left, apart, np.inf).min(axis=1),
        "leaving out one point": np.partition(apart, 1)[:, 1],
    }
    for label, distances in gaps.items():
        widths.ecdf(distances, label=label)
    widths.set(
        xlabel="km", ylabel="share nearer than this", xlim=(0, np.quantile(gaps["real targets"], 0.99))
    )
    widths.legend()
    figure.savefig("docs/images/holes.webp", dpi=90)


draw_cover()
draw_validation()
