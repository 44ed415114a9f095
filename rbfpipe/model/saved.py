"""What a fit has decided, as plain data. A store keeps it for its appends, and a pickle for its next use."""

from dataclasses import dataclass, field
from typing import Any

from rbfpipe.config.method import parse_method
from rbfpipe.model.settings import SliceMethod


@dataclass(frozen=True)
class SavedModel:
    """The dictionaries go by the name of the value."""

    methods: dict[str, dict[str, Any]] = field(default_factory=dict)  # keys of a config's `method` section
    std_factors: dict[str, float] = field(default_factory=dict)  # of the values that were cross-validated
    axis_scale: list[float] | None = None  # if it was tuned
    time_scale: float | None = None  # likewise
    # The `PooledTrend` of each value that has one. None in an old store, whose steps each have a straight
    # trend of their own.
    trends: dict[str, dict[str, Any]] | None = field(default_factory=dict)
    # For slices with a method of their own: its keys as `method`, with their `slices` and `std_factor`.
    by_slice: dict[str, list[dict[str, Any]]] = field(default_factory=dict)

    def to_json(self) -> dict[str, Any]:
        return dict(vars(self))

    @classmethod
    def from_json(cls, saved: dict[str, Any]) -> "SavedModel":
        """Early stores have no scales. Their patches did not grow, and their methods do not say so."""
        methods = {
            name: {"gap_growth": 1.0} | method if "patch_points" in method else method
            for name, method in saved["methods"].items()
        }
        scales = saved.get("axis_scale"), saved.get("time_scale")
        return cls(methods, saved["std_factors"], *scales, saved.get("trends"), saved.get("by_slice", {}))

    def fixed(self, name: str, dim: int) -> dict[str, Any]:
        """The settings of a value's estimator, with nothing left to tune."""
        return parse_method(self.methods[name], dim).fixed()

    def slice_methods(self, name: str, dim: int) -> tuple[SliceMethod, ...]:
        return tuple(
            SliceMethod(tuple(one["slices"]), parse_method(one["method"], dim).fixed())
            for one in self.by_slice.get(name, ())
        )
