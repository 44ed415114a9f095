"""How messages and the summary say which of a value's fields is meant."""

from typing import Any, NamedTuple

from rbfpipe.config.schema import InputConfig
from rbfpipe.model.fields import Label
from rbfpipe.space.calendars import Calendar


class FieldNames(NamedTuple):
    has_time: bool
    over: list[str]
    calendar: Calendar

    @classmethod
    def of(cls, config: InputConfig, calendar: Calendar) -> "FieldNames":
        return cls(bool(config.time), config.over or [], calendar)

    @property
    def are_several(self) -> bool:
        """Whether a value can have several fields."""
        return self.has_time or bool(self.over)

    def time(self, time: int) -> str:
        return self.calendar.show(time)

    def entry(self, label: Label) -> dict[str, Any]:
        """The keys `time` and `slice` of an entry in the summary, as far as the field has them."""
        entry: dict[str, Any] = {"time": self.time(label.time)} if self.has_time else {}
        if labels := self._labels(label):
            entry["slice"] = labels
        return entry

    def words(self, label: Label) -> list[str]:
        """Such as "2020-01-31" and "lev 500"."""
        time = [self.time(label.time)] if self.has_time else []
        return time + [f"{name} {own}" for name, own in self._labels(label).items()]

    def text(self, label: Label) -> str:
        return " ".join(self.words(label))

    def _labels(self, label: Label) -> dict[str, str]:
        return {name: own for name, own in zip(self.over, label.slice, strict=False) if own}
