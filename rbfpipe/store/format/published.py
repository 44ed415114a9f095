"""Reading a published store: its attributes, layout and ledger, or the whole dataset."""

import json
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from rbfpipe.errors import InputError, import_extra
from rbfpipe.space.calendars import ORDINARY, Calendar
from rbfpipe.store.files.bucket import Bucket
from rbfpipe.store.files.failures import remote_failures
from rbfpipe.store.files.folder import Folder
from rbfpipe.store.files.paths import STATE, resolve, work_url
from rbfpipe.store.format.chunks import Chunking
from rbfpipe.store.format.layout import TIME, Layout, bounds_name
from rbfpipe.store.format.metadata import arrays_of, metadata_files, to_json
from rbfpipe.version import __version__

if TYPE_CHECKING:
    import xarray

FORMAT = 1
# These two lie in the first variable's folder: Zarr readers warn about unknown files at the root, but
# never list an array's folder. A copy saved by xarray keeps the attributes but has no manifest, which is
# how it is told from a store that rbfpipe wrote.
MANIFEST = "rbfpipe-manifest.json"
LEDGER = "rbfpipe-ledger.json"
# While a store in a bucket is being replaced: a file at its root, and the attribute of one that lacks steps.
PROMOTING = "rbfpipe-publishing.json"
INCOMPLETE = "rbfpipe_incomplete"


@dataclass(frozen=True)
class Published:
    """A complete store that rbfpipe wrote. `attrs` are its root attributes."""

    folder: Folder
    attrs: dict[str, Any]
    manifest: dict[str, Any] = field(repr=False)

    @property
    def fingerprint(self) -> str:
        return self.manifest["fingerprint"]

    @property
    def steps(self) -> int:
        """The length of its time axis, which it must have."""
        return self.manifest["arrays"][TIME][0][0]

    def layout(self) -> Layout:
        """The layout that it was staged with. This reads the coordinates."""
        contents = {
            name: Chunking(tuple(shape), tuple(chunks), dtype, self.manifest["layout"]["zarr_format"]).read(
                self.folder.child(name)
            )
            for name, (shape, chunks, dtype) in self.manifest["arrays"].items()
        }
        coordinates = {
            name: (tuple(dims), contents[name], attrs)
            for name, (dims, attrs) in self.manifest["coordinates"].items()
        }
        times = None if TIME in coordinates else contents.get(TIME)
        bounds = {axis: contents[bounds_name(axis)] for axis in self.manifest.get("bounds", ())}
        return Layout(**self.manifest["layout"], coordinates=coordinates, times=times, bounds=bounds)

    def ledger(self) -> dict[str, Any] | None:
        """The ledger that it was published with, if any."""
        if not self.manifest["has_ledger"]:
            return None
        return json.loads(self.folder.child(_home(self.manifest["layout"]["variables"])).read(LEDGER))


def read_published(output_url: str, storage_options: Mapping[str, Any] | None = None) -> Published | None:
    """The store at a path; None if it is absent, foreign, or its publishing is not over.

    Entering a Workspace finishes an interrupted publish, so None here does not mean that there is nothing
    to append to: `Workspace.published` says that.
    """
    state = Folder(work_url(output_url), storage_options).read_record(STATE)
    output = Folder(resolve(output_url), storage_options)
    if (state and state.get("phase") != "working") or output.exists(PROMOTING):
        return None
    return read_store(output)


def read_store(folder: Folder) -> Published | None:
    """The store in a folder, if rbfpipe wrote it."""
    attrs = read_root_attrs(folder)
    if attrs is None or "rbfpipe_format" not in attrs:
        return None
    _check_format(folder, attrs)
    manifest = folder.read_record(str(attrs.get("rbfpipe_manifest", MANIFEST)))
    return Published(folder, attrs, manifest) if manifest else None


def read_root_attrs(folder: Folder) -> dict[str, Any] | None:
    """The root attributes in a store's consolidated metadata, if it has any."""
    if root := folder.read_record("zarr.json"):
        attrs = root.get("attributes")
    else:
        members = (folder.read_record(".zmetadata") or {}).get("metadata")
        attrs = members.get(".zattrs") if isinstance(members, dict) else None
    return attrs if isinstance(attrs, dict) else None


def closing_files(
    layout: Layout, attrs: Mapping[str, Any], fingerprint: str, ledger: Mapping[str, Any] | None
) -> dict[str, bytes]:
    """The files that turn a folder of chunks into a store, in the order to write them."""
    home = _home(layout.variables)
    manifest = {"fingerprint": fingerprint, "has_ledger": ledger is not None, **describe(layout)}
    files = {f"{home}/{MANIFEST}": to_json(manifest)}
    if ledger is not None:
        files[f"{home}/{LEDGER}"] = json.dumps(ledger, separators=(",", ":")).encode()
    own = {"rbfpipe_format": FORMAT, "rbfpipe_version": __version__, "rbfpipe_manifest": f"{home}/{MANIFEST}"}
    return files | metadata_files(layout, {"Conventions": "CF-1.10", **attrs, **own})


def describe(layout: Layout) -> dict[str, Any]:
    """Everything in a layout but the numbers in its coordinates and times."""
    plain: tuple[str, ...] = ("dims", "shape", "chunks", "variables", "dtype", "zarr_format", "grid_mapping")
    plain += ("shards",) if layout.shards else ()
    plain += ("over", "labels") if layout.labels else ()
    plain += ("calendar",) if layout.calendar != ORDINARY else ()
    return {
        "bounds": list(layout.bounds),
        "layout": {name: getattr(layout, name) for name in plain},
        "coordinates": {name: (dims, attrs) for name, (dims, _, attrs) in layout.coordinates.items()},
        "arrays": {
            name: (array.chunking.shape, array.chunking.chunks, array.chunking.dtype)
            for name, array in arrays_of(layout).items()
            if array.content is not None
        },
    }


def open_dataset(url: str, storage_options: Mapping[str, Any] | None = None) -> "xarray.Dataset":
    """Open a store lazily. Nothing is built per chunk, so a store of any size opens at once."""
    import xarray

    folder = Folder(url, storage_options)
    zarr_format = 3 if folder.exists("zarr.json") else 2 if folder.exists(".zgroup") else None
    if zarr_format is None:
        interrupted = Folder(work_url(url), storage_options).exists(STATE)
        remedy = (
            "Its run has not finished; wait for it or run it again." if interrupted else "Check the path."
        )
        raise InputError(f"there is no Zarr store at {folder}. {remedy}")
    options: dict[str, Any] = {"chunks": None, "zarr_format": zarr_format, "decode_timedelta": False}
    if _has_own_calendar(folder):  # unasked, xarray would warn that NumPy cannot hold the years
        import_extra("cftime", "netcdf", f"Opening {folder}, whose times need cftime,")
        coder = xarray.coders.CFDatetimeCoder(use_cftime=True)
        options["decode_times"] = dict.fromkeys([TIME, bounds_name(TIME)], coder)
    if isinstance(folder.storage, Bucket):
        with remote_failures("open", folder.url, folder.storage.options):
            fresh = {**folder.storage.options, "use_listings_cache": False}
            dataset = xarray.open_zarr(folder.url, storage_options=fresh, **options)
    else:
        try:
            dataset = xarray.open_zarr(folder.url, **options)
        except (OSError, ValueError, KeyError, TypeError, RuntimeError) as error:
            raise InputError(f"cannot open {folder} as a dataset: {error}. Write it again.") from error
    _check_format(folder, dataset.attrs)
    return dataset


def _has_own_calendar(folder: Folder) -> bool:
    described = folder.read_record(f"{TIME}/zarr.json")
    attrs = described.get("attributes") if described else folder.read_record(f"{TIME}/.zattrs")
    return isinstance(attrs, dict) and attrs.get("units") == Calendar.named("standard").units


def _home(variables: Mapping[str, Any]) -> str:
    return next(iter(variables))


def _check_format(folder: Folder, attrs: Mapping[str, Any]) -> None:
    found = attrs.get("rbfpipe_format", FORMAT)
    if found != FORMAT:
        raise InputError(
            f"{folder} has rbfpipe_format {found}, from rbfpipe {attrs.get('rbfpipe_version', 'unknown')}; "
            f"rbfpipe {__version__} knows format {FORMAT}. Upgrade rbfpipe, or use another path.",
            key="output.path",
        )
