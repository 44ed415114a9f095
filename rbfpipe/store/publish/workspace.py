"""One run's hold on its output: lock, scratch, staged store and publishing."""

import hashlib
import logging
import os
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass, field
from typing import Any, Literal

import numpy as np

from rbfpipe.errors import InputError, RunError
from rbfpipe.store.files.disk import flush, remove_partials
from rbfpipe.store.files.failures import local_failures, shown
from rbfpipe.store.files.folder import Folder
from rbfpipe.store.files.paths import SCRATCH, STATE, resolve, scratch_home, work_url
from rbfpipe.store.format.chunks import Writer
from rbfpipe.store.format.layout import Layout
from rbfpipe.store.format.metadata import arrays_of, to_json
from rbfpipe.store.format.published import Published, closing_files, describe, read_store
from rbfpipe.store.publish import lock
from rbfpipe.store.publish.append import carry_over, step_moves
from rbfpipe.store.publish.guards import check_places
from rbfpipe.store.publish.promote import InPlace, is_half_promoted, promote
from rbfpipe.store.publish.swap import settle, swap_in

STAGED = "staged"
PREVIOUS = "previous"
_WORK_NAMES = frozenset({STATE, STAGED, PREVIOUS, SCRATCH, lock.LOCK, lock.LEASES})

log = logging.getLogger(__name__)


@dataclass
class State:
    """What the work folder holds, saved before each step that the next run must know about."""

    fingerprint: str
    scratch_home: str
    # Names the scratch and staged folders, so that a straggler from another job cannot write into them.
    token: str
    phase: Literal["working", "publishing", "clearing"] = "working"
    staged: str | None = None  # digest of the staged layout and kept steps
    base: str | None = None  # digest of the published store that an append builds on
    sealed: str | None = None  # digest of the staged store, once it is complete
    in_place: dict[str, Any] = field(default_factory=dict)  # the fields of an InPlace


def inspect_output(
    output_url: str,
    storage_options: Mapping[str, Any] | None,
    scratch_url: str | None,
    overwrite: bool,
    inputs: Sequence[str],
) -> Published | None:
    """The published store, after the checks that a Workspace makes, but with no lock and no write."""
    check_places(output_url, storage_options, scratch_url, inputs)
    state = Folder(work_url(output_url), storage_options).read_record(STATE)
    if state and state.get("phase") == "publishing":
        return None  # the next run repairs whatever is at the output
    return _replaceable(Folder(resolve(output_url), storage_options), overwrite)


def _replaceable(output: Folder, overwrite: bool) -> Published | None:
    """The published store. Anything else at the output is refused, unless it may be overwritten."""
    published = read_store(output)
    if published is None and not overwrite and (output.is_file() or output.names()):
        raise InputError(
            f"{output} exists, and rbfpipe did not write it. "
            "Choose another path, or pass --overwrite to replace it.",
            key="output.path",
        )
    return published


class Workspace:
    """A context manager for one run.

    Entering checks the paths, takes the lock, finishes an interrupted publish, and keeps earlier work only
    if it has the same `fingerprint`. Work stays for the next run unless `publish` succeeds.

    Attributes
    ----------
    scratch
        A folder for the run's own files.
    resumed
        Whether scratch and the staged store come from an earlier run.
    published
        The store at the output, read under the lock and after any repair.
    """

    scratch: Folder
    resumed: bool
    published: Published | None

    def __init__(
        self,
        output_url: str,
        storage_options: Mapping[str, Any] | None,
        scratch_url: str | None,
        fingerprint: str,
        overwrite: bool = False,
        inputs: Sequence[str] = (),
    ) -> None:
        self._options = storage_options
        self._scratch_url = scratch_url
        self._fingerprint = fingerprint
        self._overwrite = overwrite
        self._inputs = inputs
        self._output = Folder(resolve(output_url), storage_options)
        self._work = Folder(work_url(output_url), storage_options)
        self._scratch_home = Folder(scratch_home(output_url, scratch_url), storage_options)
        self._layout: Layout | None = None

    def __enter__(self) -> "Workspace":
        check_places(self._output.url, self._options, self._scratch_url, self._inputs)
        if self._work.is_file() or {name for name in self._work.names() if name[0] != "."} - _WORK_NAMES:
            message = f"rbfpipe keeps its work in {self._work}, which holds something else. Move that away."
            raise InputError(message, key="output.path")
        self._lock = lock.acquire(self._work, self._output)
        try:
            self._open()
        except BaseException:
            self._release()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        with suppress(RunError):
            if self._state.phase == "working" and not self._state.staged and not self.scratch.names():
                self.discard()  # there is nothing to resume from
        self._release()

    def stage(self, layout: Layout, keep: Sequence[int] = ()) -> Writer:
        """Create the staged store, or reopen it on resume.

        `keep` lists the times, in nanoseconds, whose chunks carry over from the published store.
        """
        moves = step_moves(self.published, layout, keep)
        digest = _layout_digest(layout, moves)
        if self._state.staged is None:
            self._create_staged(layout, moves)
            self._save(staged=digest, base=_store_digest(self.published) if moves else None)
        elif self._state.staged != digest:
            # The caller's records of finished tiles describe the other layout, so none of the work can stay.
            self._clear()
            raise RunError(
                f"the unfinished work in {self._work} was for another grid and is now removed. Run again."
            )
        self._layout = layout
        return Writer(self._staged.shared(), layout)

    def publish(self, attrs: Mapping[str, Any], ledger: Mapping[str, Any] | None = None) -> None:
        """Put the staged store in place, with these root attributes and this ledger, and remove all work."""
        if self._layout is None:
            raise ValueError("nothing is staged")
        self._lock.check()
        current = _replaceable(self._output, self._overwrite)
        if self._state.base not in (None, _store_digest(current)):
            raise RunError(f"{self._output} changed while this run was appending to it. Run again.")
        for name, data in closing_files(self._layout, attrs, self._fingerprint, ledger).items():
            self._staged.write(name, data)
        if self._staged.is_local:
            settle(self._staged.url)
        self._save(phase="publishing", sealed=_store_digest(read_store(self._staged)))
        self._put_in_place()
        self._layout = None
        self.published = read_store(self._output)
        try:
            self._clear()
        except RunError as error:
            log.warning("%s is published, but its work is not all removed: %s", self._output, error)

    def discard(self) -> None:
        """Remove all work, and leave the published store as it is."""
        self._lock.check()
        self._clear()

    @property
    def _staged(self) -> Folder:
        return self._work.child(f"{STAGED}/{self._state.token}")

    def _open(self) -> None:
        earlier = self._load_state()
        if earlier is not None:
            self._state = earlier
            if earlier.phase == "publishing":
                self._repair()
        self.published = _replaceable(self._output, self._overwrite)
        self.resumed = earlier is not None and self._can_resume()
        if not self.resumed:
            if earlier is not None:
                self._clear()
            self._remove_work()
            self._state = State(self._fingerprint, shown(self._scratch_home.url), os.urandom(4).hex())
        self._save()
        self.scratch = self._scratch_home.child(self._state.token).shared()
        self._scratch_home.write(self._scratch_mark, b"")

    def _load_state(self) -> State | None:
        try:
            return State(**(self._work.read_record(STATE) or {}))
        except TypeError:  # absent, or from a release that kept other fields
            return None

    def _save(self, **changes: Any) -> None:
        self._state = State(**(asdict(self._state) | changes))
        self._work.write(STATE, to_json(asdict(self._state)))
        if self._work.is_local:
            with local_failures("write", self._work.url):
                flush(self._work.url)

    @property
    def _scratch_mark(self) -> str:
        """A file whose absence shows that the scratch was purged."""
        return f"{self._state.token}.owned"

    def _can_resume(self) -> bool:
        state = self._state
        return (
            state.phase == "working"
            and state.fingerprint == self._fingerprint
            and state.base in (None, _store_digest(self.published))
            and self._scratch_home.exists(self._scratch_mark)
            and (state.staged is None or self._staged.exists())
        )

    def _create_staged(self, layout: Layout, moves: dict[int, int]) -> None:
        self._staged.clear()
        for name, array in arrays_of(layout).items():
            if array.content is not None:
                array.chunking.write(self._staged.child(name), array.content)
        if moves and self.published and not self._output.is_local:
            unmoved = [old for old, new in moves.items() if old == new]
            self._state.in_place = asdict(InPlace.of(self.published, unmoved))
            moves = {old: new for old, new in moves.items() if old != new}
        carry_over(self._output, self._staged, layout, moves)

    def _repair(self) -> None:
        log.info("Finishing the interrupted publishing of %s", self._output)
        # A half-promoted store looks foreign, unlike what a swap leaves.
        if self._output.is_local or not is_half_promoted(self._output):
            _replaceable(self._output, self._overwrite)
        self._put_in_place()

    def _put_in_place(self) -> None:
        staged = read_store(self._staged)
        # After a swap, the staged folder is gone or holds the old store, and there is nothing left to do.
        if staged and _store_digest(staged) == self._state.sealed:
            in_place = InPlace(**self._state.in_place)
            if self._output.is_local:
                swap_in(self._staged.url, self._output.url, self._work.child(PREVIOUS).url)
            elif in_place.is_intact(self._output, staged):
                promote(staged, self._output, in_place)
            else:
                self._clear()
                raise RunError(f"steps of {self._output} were removed during an append to it. Run again.")
        self._save(phase="clearing")

    def _clear(self) -> None:
        """Remove all work. If this is interrupted, the next run finishes it."""
        if self._state.phase != "clearing":
            # Half-removed work must not be resumed. Removing the state says so even on a full disk.
            self._state.phase = "clearing"
            self._work.remove_files([STATE])
        earlier = Folder(self._state.scratch_home, self._options)
        ours = os.path.basename(scratch_home(self._output.url, self._work.url))
        if earlier.url != self._scratch_home.url and os.path.basename(earlier.url) == ours:
            with suppress(RunError, InputError):  # cluster.scratch has changed, and may be out of reach now
                earlier.clear()
        self._remove_work()

    def _remove_work(self) -> None:
        self._scratch_home.clear()
        for name in {STAGED, PREVIOUS, SCRATCH}.intersection(self._work.names()):
            self._work.remove(name)
        self._work.remove_files([STATE])
        if self._work.is_local:
            remove_partials(self._work.url)

    def _release(self) -> None:
        self._lock.release()
        if self._work.is_local:
            with suppress(OSError):  # it stays if it holds work
                os.rmdir(self._work.url)


def _store_digest(store: Published | None) -> str:
    return hashlib.sha256(to_json(store and [store.attrs, store.manifest])).hexdigest()


def _layout_digest(layout: Layout, moves: Mapping[int, int]) -> str:
    digest = hashlib.sha256(to_json([describe(layout), moves]))
    for array in arrays_of(layout).values():
        if array.content is not None:
            digest.update(np.ascontiguousarray(array.content).data)
    return digest.hexdigest()
