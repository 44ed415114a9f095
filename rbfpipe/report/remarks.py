"""What a value's cross-validation shows, in the sentences that the terminal and the report both give."""

import math
from typing import Any

_HARDLY_BETTER = 0.95  # the RMSE over the standard deviation of the values
_WORSE = 1.2  # likewise
_BIASED = 0.2  # the bias over the RMSE
_STANDARD_ERRORS = 4.0  # by which a bias must differ from 0
_NEGLIGIBLE = 1e-3  # of the values' standard deviation


def field_of(entry: dict[str, Any]) -> str:
    """The time and the slice that an entry of the summary is for. It may have neither."""
    labels = [f"{name} {label}" for name, label in entry.get("slice", {}).items()]
    return " ".join([entry["time"], *labels] if "time" in entry else labels)


def error_by_gap(errors: dict[str, Any]) -> str | None:
    """`errors` is a value's `validation` in the summary. Classes and old stores have no such figures."""
    if errors.get("rmse_in_gaps") is None:
        return None
    return (
        f"RMSE {errors['rmse_near_data']:.3g} near the data, and {errors['rmse_in_gaps']:.3g} in gaps "
        f"(farther than {errors['gap_from']:.3g} from it)"
    )


def doubts(value: dict[str, Any]) -> list[str]:
    """Of an allowance, a grid that hardly beats the mean, and a bias. `value` is an entry of the summary."""
    errors = value.get("validation") or {}
    rmse, spread = errors.get("rmse"), errors.get("value_std")
    if not rmse or not spread or "wrong" in errors:
        return []
    found = []
    if allowance := errors.get("allowance"):
        rmse = math.sqrt(max(rmse**2 - allowance**2, 0))
        found.append(
            f"The RMSE is {rmse:.3g} at the hidden points. The stated one includes an allowance of "
            f"{allowance:.3g} for targets unlike them, at which methods disagree more."
        )
    if rmse >= _WORSE * spread:
        found.append(
            "The grid predicts the hidden points worse than their mean does. Compare other methods with "
            "rbfpipe validate, and check the input for blunders."
        )
    elif rmse >= _HARDLY_BETTER * spread:
        found.append(
            "The grid predicts the hidden points hardly better than their mean does. If they are mostly "
            "noise, a smooth grid can still be right. If not, they lie too far apart to show the field."
        )
    bias, points = errors["bias"], min(errors["holes"], value["rows"]["used"])  # holes may share a point
    least = rmse * max(_BIASED, _STANDARD_ERRORS / math.sqrt(max(points, 1)))
    if abs(bias) > max(least, _NEGLIGIBLE * spread):
        found.append(
            f"The grid is biased: on average it is {abs(bias):.3g} too {'high' if bias > 0 else 'low'} at "
            "the hidden points, so its means will be off. A transform, a clip or wide gaps can do that."
        )
    return found
