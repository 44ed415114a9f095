"""One run's hold on its output: lock, scratch, staged store and publishing."""

import hashlib
import json
import logging
import os
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass, field, replace
from typing import Any, Literal

import numpy as np

from rbfpipe.errors import InputError, RunError
from rbfpipe.store.files.disk import flush, remove_partials
from rbfpipe.store.files.failures import shown
from rbfpipe.store.files.folder import Folder, LostFiles, Receipts
from rbfpipe.store.files.paths import SCRATCH, STATE, resolve, scratch_home, work_url
from rbfpipe.store.format.chunks import Writer
from rbfpipe.store.format.layout import Layout
from rbfpipe.store.format.metadata import arrays_of, metadata_files, to_json
from rbfpipe.store.format.published import MANIFEST, PROMOTING, Published, closing_files, describe, read_store
from rbfpipe.store.publish import lock
from rbfpipe.store.publish.append import carry_over, step_moves
from rbfpipe.store.publish.guards import check_places
from rbfpipe.store.publish.promote import InPlace, is_half_promoted, promote, salvage
from rbfpipe.store.publish.swap import settle, swap_in

STAGED = "staged"
PROBE = "probe"  # an empty file in scratch, by which workers tell that they see it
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
    contents: Receipts | None = None  # of the complete staged store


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
    output = Folder(resolve(output_url), storage_options)
    if (state and state.get("phase") == "publishing") or output.exists(PROMOTING):
        return None  # the next run repairs whatever is at the output
    return _replaceable(output, overwrite)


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
    `require_sources` is for `promote.salvage`.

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
        require_sources: Callable[[dict[str, Any], list[int]], None] = lambda ledger, times: None,
    ) -> None:
        self._require_sources = require_sources
        self._options = storage_options
        self._scratch_url = scratch_url
        self._fingerprint = fingerprint
        self._overwrite = overwrite
        self._inputs = inputs
        self._output = Folder(resolve(output_url), storage_options)
        self._work = Folder(work_url(output_url), storage_options)
        self._scratch_home = Folder(scratch_home(output_url, scratch_url), storage_options)
        self._layout: Layout | None = None
        self._moves: dict[int, int] = {}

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
            is_unstaged = self._state.phase == "working" and not self._state.staged
            if is_unstaged and set(self.scratch.names()) <= {PROBE}:
                self.discard()  # there is nothing to resume from
        self._release()

    def stage(self, layout: Layout, keep: Sequence[int] | None = None) -> Writer:
        """A writer into the staged store, which on a resume holds the earlier run's chunks.

        An append gives `keep`: the times whose chunks carry over from the published store.
        """
        moves = step_moves(self.published, layout, keep or ())
        digest = _layout_digest(layout, moves)
        if self._state.staged is None:
            self._save(staged=digest, base=None if keep is None else _store_digest(self.published))
        elif self._state.staged != digest:
            # The caller's records of finished tiles describe the other layout, so none of the work can stay.
            self._clear()
            raise RunError(
                f"the unfinished work in {self._work} was for another grid and is now removed. Run again."
            )
        self._layout, self._moves = layout, moves
        return Writer(self._staged.shared(), layout)

    def publish(
        self, chunks: Receipts, attrs: Mapping[str, Any], ledger: Mapping[str, Any] | None = None
    ) -> None:
        """Publish these staged chunks and no others, with these root attributes and this ledger.

        Then remove all work.
        """
        if self._layout is None:
            raise ValueError("nothing is staged")
        self._lock.check()
        current = _replaceable(self._output, self._overwrite)
        if self._state.base not in (None, _store_digest(current)):
            raise RunError(f"{self._output} changed while this run was appending to it. Run again.")
        contents = self._complete(
            self._layout, chunks, closing_files(self._layout, attrs, self._fingerprint, ledger)
        )
        self._save(phase="publishing", sealed=_store_digest(read_store(self._staged)), contents=contents)
        self._put_in_place(read_again=False)
        self.published = read_store(self._output)
        try:
            self._clear()
        except RunError as error:
            log.warning("%s is published, but its work is not all removed: %s", self._output, error)

    def amend(self, attrs: Mapping[str, Any]) -> None:
        """Change root attributes of the store that was just published."""
        assert self._layout and self.published
        for name, data in metadata_files(self._layout, self.published.attrs | dict(attrs)).items():
            if "/" not in name:
                self._output.write(name, data)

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
                with suppress(LostFiles):
                    self._repair()
        self._salvage(is_replacing=earlier is not None and earlier.base is None)
        if earlier is not None and self._state.phase == "publishing":
            log.info("The staged store is damaged, so part of its work is done again")
            self._save(phase="working", contents=None)
        self.published = _replaceable(self._output, self._overwrite)
        self.resumed = earlier is not None and self._can_resume()
        if not self.resumed:
            if earlier is not None:
                self._clear()
            self._remove_work()
            self._state = State(self._fingerprint, shown(self._scratch_home.url), os.urandom(4).hex())
        self._save()
        self.scratch = self._scratch_home.child(self._state.token).shared()

    def _load_state(self) -> State | None:
        try:
            return State(**(self._work.read_record(STATE) or {}))
        except TypeError:  # absent, or from a release that kept other fields
            return None

    def _save(self, **changes: Any) -> None:
        self._state = replace(self._state, **changes)
        self._work.write(STATE, json.dumps(vars(self._state)).encode())
        if self._work.is_local:
            flush(self._work.url, fully=True)

    def _can_resume(self) -> bool:
        state = self._state
        return (
            state.phase == "working"
            and state.fingerprint == self._fingerprint
            and state.base in (None, _store_digest(self.published))
            and state.scratch_home == shown(self._scratch_home.url)
        )

    def _complete(self, layout: Layout, chunks: Receipts, closing: Mapping[str, bytes]) -> Receipts:
        """Add all the rest to the staged chunks. Only now, so that it has no time to be purged."""
        staged, moves = self._staged, self._moves
        staged.remove_files(staged.sizes().keys() - chunks.keys())
        if self._state.base and self.published and not staged.is_local:
            unmoved = [old for old, new in moves.items() if old == new]
            self._state.in_place = asdict(InPlace.of(self.published, unmoved))
            moves = {old: new for old, new in moves.items() if old != new}
        carried = carry_over(self._output, staged, layout, moves)
        with staged.receipts() as written:
            for name, array in arrays_of(layout).items():
                if array.content is not None:
                    array.chunking.write(staged.child(name), array.content)
            for name, data in closing.items():
                staged.write(name, data)
        if staged.is_local:
            settle(staged.url, [*chunks, *written])
        return chunks | written | carried

    def _repair(self) -> None:
        log.info("Finishing the interrupted publishing of %s", self._output)
        # A half-promoted store looks foreign, unlike what a swap leaves.
        if self._output.is_local or not is_half_promoted(self._output):
            _replaceable(self._output, self._overwrite)
        self._put_in_place(read_again=True)

    def _put_in_place(self, read_again: bool) -> None:
        """Raises LostFiles if the staged store is not as it was sealed. Sizes are always checked."""
        state, staged = self._state, self._staged
        if self._output.exists(PROMOTING) or _store_digest(read_store(self._output)) != state.sealed:
            # The first release kept no receipts.
            contents = state.contents or {name: (size, None) for name, size in staged.sizes().items()}
            store = read_store(staged)
            wrong = (read_again and staged.wrong_contents(contents)) or staged.wrong_sizes(contents)
            if wrong or not store or _store_digest(store) != state.sealed:
                raise LostFiles.at(staged, wrong or [MANIFEST])
            in_place = InPlace(**state.in_place) if state.in_place else None
            if staged.is_local:
                swap_in(staged.url, self._output.url, self._work.child(PREVIOUS).url)
            elif in_place is None or in_place.is_intact(self._output, store):
                promote(store, contents, self._output, in_place)
            else:
                self._clear()
                raise RunError(f"steps of {self._output} were removed during an append to it. Run again.")
        self._save(phase="clearing", contents=None)

    def _salvage(self, is_replacing: bool) -> None:
        """Deal with a publishing that was interrupted and cannot be finished, if there is one."""
        if not self._output.is_local:
            salvage(self._output, self._require_sources)
        elif not is_replacing and not self._output.exists() and self._work.exists(PREVIOUS):
            raise RunError(
                f"a run was stopped while it replaced {self._output}, and its work was damaged since. The "
                f"old store is {self._work.child(PREVIOUS)}: check it and move it back, or delete it."
            )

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
