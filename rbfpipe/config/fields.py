"""The kinds of value that settings take, and the spellings that each accepts."""

import codecs
import math
from typing import Annotated, Any, Literal, Self, TypeVar

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    GetJsonSchemaHandler,
    StringConstraints,
    model_validator,
)

from rbfpipe.config.units import months_in, parse_bytes, parse_duration

T = TypeVar("T")
Auto = Literal["auto"]
LARGEST_COUNT = 2**62  # counts end up in 64-bit integers


class Section(BaseModel):
    """A group of settings."""

    model_config = ConfigDict(
        frozen=True,
        extra="forbid",
        allow_inf_nan=False,
        coerce_numbers_to_str=True,
        hide_input_in_errors=True,
        defer_build=True,
    )


class AlsoWritten:
    """Tells the JSON Schema of a spelling that a validator converts; by default, a list's lone item."""

    def __init__(self, schema: dict[str, Any] | None = None) -> None:
        self.schema = schema

    def __get_pydantic_json_schema__(self, core: Any, handler: GetJsonSchemaHandler) -> dict[str, Any]:
        usual = handler(core)
        return {"anyOf": [self.schema or usual["items"], usual]}


def _refuse_bool(value: object) -> object:
    if isinstance(value, bool):
        raise ValueError("must be a number")
    return value


def _as_list(value: object) -> object:
    return [value] if isinstance(value, str | int | float) else value


def _as_pairs(value: object) -> object:
    if not isinstance(value, list) or not all(isinstance(item, int | float) for item in value):
        return value
    if len(value) != 2:
        raise ValueError("needs one pair per coordinate: [[x_low, x_high], [y_low, y_high]]")
    return [value]


def _distinct(names: list[str]) -> list[str]:
    seen = set()
    for name in names:
        if name in seen:
            raise ValueError(f'must not list "{name}" twice')
        seen.add(name)
    return names


def _one_line(text: str) -> str:
    if not set(text).isdisjoint("\0\a\b\t\n\v\f\r\x1b"):
        raise ValueError("must not hold a line break or control character (a backslash needs single quotes)")
    return text


def _duration(text: str) -> str:
    parse_duration(text)
    return text


def _time_step(text: str) -> str:
    try:
        return text if months_in(text) else _duration(text)
    except ValueError as error:
        raise ValueError(f"{error}. For months or years, write 1MS, 3MS or 1YS") from None


def _delimiter(text: str) -> str:
    text = "\t" if text in ("tab", r"\t") else text
    if text in ("auto", "whitespace") or (len(text) == 1 and text.isascii() and text not in '\0\r\n"'):
        return text
    raise ValueError('must be "auto", "whitespace", "tab" or one ASCII character such as ";"')


def _encoding(name: str) -> str:
    try:
        if name != "auto":
            "".encode(codecs.lookup(name).name)  # refuses codecs, such as zlib, that are not for text
    except (LookupError, ValueError):
        raise ValueError('must be "auto" or a text encoding such as utf-8, utf-16 or cp1252') from None
    return name


NotBool = BeforeValidator(_refuse_bool)
Number = Annotated[float, NotBool]
Positive = Annotated[float, Field(gt=0), NotBool]
NonNegative = Annotated[float, Field(ge=0), NotBool]
Count = Annotated[int, Field(ge=1, le=LARGEST_COUNT), NotBool]
Text = Annotated[str, StringConstraints(strip_whitespace=True, min_length=1)]
Location = Annotated[Text, AfterValidator(_one_line)]
Several = Annotated[list[T], Field(min_length=1), BeforeValidator(_as_list), AlsoWritten()]
AnyNumberOf = Annotated[list[T], BeforeValidator(_as_list), AlsoWritten()]
Distinct = AfterValidator(_distinct)
Names = Annotated[Several[Text], Distinct]
Pair = Annotated[list[Number], Field(min_length=2, max_length=2)]
Bounds = Annotated[list[Pair], BeforeValidator(_as_pairs), AlsoWritten()]
Crs = Annotated[Text, AlsoWritten({"type": "integer"})]
Duration = Annotated[Text, AfterValidator(_duration)]
TimeStep = Annotated[Text, AfterValidator(_time_step)]
Delimiter = Annotated[str, AfterValidator(_delimiter)]
Encoding = Annotated[Text, AfterValidator(_encoding)]
Bytes = Annotated[int, BeforeValidator(parse_bytes), AlsoWritten({"type": "string"})]
Code = Annotated[
    Annotated[float, Field(allow_inf_nan=True), NotBool] | Text, Field(union_mode="left_to_right")
]
# NaN and infinity are always missing, so listing them is harmless.
MissingCodes = Annotated[
    AnyNumberOf[Code],
    AfterValidator(lambda codes: [code for code in codes if isinstance(code, str) or math.isfinite(code)]),
]


class Range(Section):
    """A closed interval; either end may be left out."""

    min: Number | None = Field(default=None, description="The lowest value allowed.")
    max: Number | None = Field(default=None, description="The highest value allowed.")

    @model_validator(mode="after")
    def _check_order(self) -> Self:
        if self.min is None and self.max is None:
            raise ValueError("needs min, max or both")
        if self.min is not None and self.max is not None and self.min > self.max:
            raise ValueError(f"min ({self.min:g}) is above max ({self.max:g})")
        return self
