"""How a file's cells are written, before any of them has been looked at."""

from rbfpipe.config.schema import InputConfig
from rbfpipe.sources.cells.times import is_time_unit
from rbfpipe.sources.model import Attrs, Spelling


def spelling_of(config: InputConfig, attrs: Attrs) -> Spelling:
    """How cells of text are written, as far as the config and the columns' units say."""
    units = attrs.get(config.time_columns[0], {}).get("units", "") if config.time else ""
    return Spelling(
        decimal="." if config.decimal == "auto" else config.decimal,
        grouped=config.decimal != "auto",
        date_order=None if config.date_order == "auto" else config.date_order,
        time_units=units if is_time_unit(units) else None,
        below_detection=config.below_detection,
    )
