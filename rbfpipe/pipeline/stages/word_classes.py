"""Classes that the input gives as words. They are fitted and stored as codes, which count from 1.

The words are not known until they have been read. So a scan notes them, and is done again if it met new ones.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from rbfpipe.errors import InputError
from rbfpipe.rbf.compiled.arrays import Floats
from rbfpipe.sources.model import MOST_CLASSES, Batch, Labels, may_be_class

Classes = dict[str, list[str]]  # by the name of the value: its words, in the order of their codes

_NO_CODE_YET = 0.0


def as_codes(labels: Labels, words: Sequence[str] | None) -> Floats:
    """Each row's code, or NaN. `words` is None unless the value is known to hold words."""
    if words is None and all(may_be_class(name) for name in labels.names if name):
        return np.full(len(labels.codes), np.nan)  # with no other word beside them, these are missing numbers
    code_of = {word: float(place + 1) for place, word in enumerate(words or ())} | {"": np.nan}
    codes = [code_of.get(name, _NO_CODE_YET) for name in labels.names]
    return np.array(codes, float)[labels.codes]


@dataclass
class WordsSeen:
    """How one piece of the input writes its values."""

    words: dict[str, list[str]] = field(default_factory=dict)  # by the name of the value
    numbered: list[str] = field(default_factory=list)  # the values of which it has numbers

    def note(self, batch: Batch, names: Sequence[str]) -> None:
        """`names` are those of the batch's values."""
        for name, column in zip(names, batch.values, strict=True):
            if name in batch.words:
                self.words[name] = sorted({*self.words.get(name, ()), *batch.words[name].names} - {""})
            elif name not in self.numbered and np.isfinite(column).any():
                self.numbered.append(name)


def with_new_words(known: Classes, seen: Sequence[tuple[str, WordsSeen]], appends: bool) -> Classes:
    """The known words keep their codes, and the new ones follow in alphabetical order.

    `seen` has the name of each piece's file, and what the piece held.
    """
    classes = {}
    for name in sorted(known.keys() | {name for _, piece in seen for name in piece.words}):
        old = known.get(name, [])
        new = sorted({word for _, piece in seen for word in piece.words.get(name, ())} - set(old))
        # "none" and the like may be missing numbers, so only other words prove that the value holds words.
        sure_words = [word for word in old + new if not may_be_class(word)]
        if not sure_words:
            continue
        numbered = [file for file, piece in seen if name in piece.numbered]
        if appends and not old:
            numbered.append("the store")
        if numbered:
            worded = [file for file, piece in seen if sure_words[0] in piece.words.get(name, ())]
            raise InputError(
                f'"{name}" holds numbers in {numbered[0]}, but words such as "{sure_words[0]}" in '
                f"{worded[0] if worded else 'the store'}. Write all classes in one way, or list the word in "
                "input.nodata if it marks a missing value",
                "input.values",
            )
        if len(old + new) > MOST_CLASSES:
            raise InputError(
                f'"{name}" holds {len(old + new):,} different words, and the limit is {MOST_CLASSES:,} '
                "classes. Choose a column that names a class, and not a sample",
                "input.values",
            )
        classes[name] = old + new
    return classes
