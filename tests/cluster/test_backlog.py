import itertools

from hypothesis import given
from hypothesis import strategies as st

from rbfpipe.cluster.backlog import BUNDLES_PER_SLOT, LARGEST_BUNDLE, Backlog


@given(st.integers(0, 400), st.integers(1, 5), st.randoms(use_true_random=True))
def test_every_task_finishes_once_whatever_befalls_its_bundles(count, slots, random):
    backlog, flying, done = Backlog(range(count)), [], []
    clock = itertools.count(step=10)
    while flying := flying + backlog.take(slots, next(clock)):
        assert len(flying) == backlog.in_flight <= BUNDLES_PER_SLOT * slots
        assert len(flying) == 1 or not any(bundle.suspect for bundle in flying)
        bundle = flying.pop(random.randrange(len(flying)))
        if not bundle.suspect and random.random() < 0.05:
            backlog.lost(bundle)
            continue
        ran = bundle.tasks[: random.randint(1, len(bundle.tasks))]
        backlog.ran(bundle, len(ran), random.choice([0.0, 0.01, 5.0]))
        if random.random() < 0.1 and backlog.retry(bundle, ran[-1], next(clock)):
            ran.pop()
        done += ran
    assert sorted(done) == list(range(count))


def sizes(tasks, seconds):
    backlog, flying = Backlog(tasks), []
    while flying := flying + backlog.take(2, 0.0):
        bundle = flying.pop(0)
        backlog.ran(bundle, len(bundle.tasks), seconds * len(bundle.tasks))
        yield len(bundle.tasks)


def test_short_tasks_are_bundled_except_at_the_ends():
    found = list(sizes(range(1000), seconds=0.001))
    assert max(found) == LARGEST_BUNDLE
    assert found[:4] == found[-4:] == [1, 1, 1, 1]


def test_long_tasks_travel_alone():
    assert set(itertools.islice(sizes(itertools.count(), seconds=1.0), 100)) == {1}


def test_a_failed_task_pauses_before_its_next_attempt():
    backlog = Backlog(["only"])
    [bundle] = backlog.take(1, 0.0)
    backlog.ran(bundle, 1, 0.0)
    assert backlog.retry(bundle, "only", 0.0)
    assert backlog.take(1, 0.01) == [] and backlog.in_flight == 1
    assert [again.tasks for again in backlog.take(1, 60.0)] == [["only"]]
