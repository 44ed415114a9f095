"""Which features are tested together. A combination is a tuple of names, in the order of `FEATURES`."""

import itertools
import zlib

from tests.pairs.features import FEATURES, MEANINGLESS, REFUSED, REFUSED_TOGETHER

LARGEST_GROUP = 7  # larger groups are fewer, but slower, and a failure in one is harder to trace

ALL_PAIRS = list(itertools.combinations(FEATURES, 2))
PAIRS = [pair for pair in ALL_PAIRS if pair not in REFUSED and pair not in MEANINGLESS]


def seed_of(names):
    """A seed that stays the same when other features are added."""
    return zlib.crc32("+".join(names).encode())


def in_order(names):
    return tuple(name for name in FEATURES if name in names)


def pairs_in(names):
    return set(itertools.combinations(in_order(names), 2))


def can_combine(names):
    if any(refused <= set(names) for refused in REFUSED_TOGETHER):
        return False
    return pairs_in(names) <= set(PAIRS)


def pairs_with_every_feature():
    """A few seeded pairs that hold every feature between them."""
    chosen = []
    unseen = set(FEATURES)
    for new_features in 2, 1:
        for pair in sorted(PAIRS, key=seed_of):
            if len(unseen.intersection(pair)) == new_features:
                chosen.append(pair)
                unseen -= set(pair)
    return chosen


def groups_with_every_pair():
    """Groups of features that hold every pair between them: a covering array, built greedily."""
    groups = []
    unseen = set(PAIRS)
    while unseen:
        group = min(unseen, key=seed_of)
        while len(group) < LARGEST_GROUP:
            larger = [in_order([*group, name]) for name in FEATURES if name not in group]
            gains = {names: len(pairs_in(names) & unseen) for names in larger if can_combine(names)}
            if max(gains.values(), default=0) <= len(pairs_in(group) & unseen):
                break
            group = max(gains, key=gains.get)
        groups.append(group)
        unseen -= pairs_in(group)
    return groups


EVERYDAY_PAIRS = pairs_with_every_feature()
GROUPS = groups_with_every_pair()
