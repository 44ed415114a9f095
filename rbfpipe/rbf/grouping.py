"""Finding which items have something in common."""

from collections import defaultdict
from collections.abc import Hashable, Iterable
from typing import TypeVar

K = TypeVar("K", bound=Hashable)


def places_by_key(keys: Iterable[K]) -> dict[K, list[int]]:
    """For each distinct key, in the order of their first appearance, the places at which it stands."""
    places = defaultdict(list)
    for place, key in enumerate(keys):
        places[key].append(place)
    return dict(places)
