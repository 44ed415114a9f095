"""Regridding many fields from one mesh onto 1°, beside sparse weights and xESMF.

    python benchmarks/regrid.py [--mesh FILE] [--xesmf PYTHON]    # processor time, as ratios
    python benchmarks/regrid.py --xesmf PYTHON --errors FILE:VARIABLE ...

The mesh is made up, unless a netCDF file with lon and lat lists is given. PYTHON is an interpreter that has
xESMF. `--errors` thins real fields on 2-D grids to every second row and column, and compares the methods at
the points that were left out. The 10,000 steps need 5 GB of disk.
"""

import argparse
import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import xarray as xr
from scipy.sparse import csr_array
from scipy.spatial import KDTree

GRID = {"spacing": 1, "bounds": [[0, 360], [-90, 90]], "registration": "cell"}
NODES = {"lat": np.arange(-89.5, 90), "lon": np.arange(0.5, 360)}
STEPS = 1000
THIS = str(Path(__file__).resolve())


def on_sphere(lon, lat):
    lon, lat = np.radians(np.ravel(lon)), np.radians(np.ravel(lat))
    return np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])


def mesh_of(path):
    if path:
        lon, lat = (xr.open_dataset(path)[name].values for name in ("lon", "lat"))
    else:
        k = np.arange(48_602) + 0.5
        lon, lat = k * 137.50776405 % 360, np.degrees(np.arcsin(1 - 2 * k / len(k)))
    east, north = {"units": "degrees_east"}, {"units": "degrees_north"}
    return xr.Dataset(coords={"lon": ("cell", lon, east), "lat": ("cell", lat, north)})


def fields(mesh, steps):
    """Lazy: a pattern with detail at many scales, which turns into another and back."""
    random, points = np.random.default_rng(0), on_sphere(mesh.lon, mesh.lat)
    numbers = np.geomspace(1, 60, 200)
    waves = np.exp(1j * points @ (numbers * random.normal(size=(3, len(numbers))))) @ (1 / numbers)
    angles = xr.DataArray(np.arange(steps) / 7, {"time": xr.date_range("2000", periods=steps)}).chunk(100)
    values = np.cos(angles) * xr.DataArray(waves.real, dims="cell") + np.sin(angles) * xr.DataArray(
        waves.imag, dims="cell"
    )
    return mesh.assign(t=(280 + values).astype("f4"))


def four_weights(mesh):
    distances, nearest = KDTree(on_sphere(mesh.lon, mesh.lat)).query(
        on_sphere(*np.meshgrid(NODES["lon"], NODES["lat"])), 4
    )
    weights = 1 / (distances + 1e-12)
    weights /= weights.sum(axis=1, keepdims=True)
    starts = np.arange(0, weights.size + 1, 4)
    return csr_array((weights.ravel(), nearest.ravel(), starts), shape=(len(weights), mesh.lon.size))


def by_sparse_weights(matrix, values):
    """Laid out and typed as the input is, which is also what a Regridder returns."""
    return np.ascontiguousarray((matrix @ values.T).T, values.dtype).reshape(-1, 180, 360)


def sparse_script(source):
    """The peer of a whole run."""
    data = xr.open_dataset(source)
    values = by_sparse_weights(four_weights(data), data.t.values)
    grid = xr.DataArray(values, {"time": data.time, **NODES}, name="t")
    grid.to_zarr("grid.zarr", encoding={"t": {"chunks": (1, 180, 360)}}, consolidated=False)


def least_seconds(function):
    seconds = []
    for _ in range(3):
        start = time.process_time()
        function()
        seconds.append(time.process_time() - start)
    return min(seconds)


def show(name, ours, theirs, unit="s"):
    print(f"| {name} | {ours:.2f} {unit} | {theirs:.2f} {unit} | {ours / theirs:.2f} |", flush=True)


def in_memory(mesh):
    import rbfpipe

    data, matrix = fields(mesh, STEPS).t.compute(), four_weights(mesh)
    regrid = rbfpipe.Regridder(mesh, GRID)
    ours = least_seconds(lambda: regrid(data))
    show(
        "`Regridder` on 1,000 fields, over CSR",
        ours,
        least_seconds(lambda: by_sparse_weights(matrix, data.values)),
    )
    show("The same, over the bare CSR product", ours, least_seconds(lambda: matrix @ data.values.T))


def whole_runs(mesh, folder):
    from measuring import fresh

    def run(steps, method):
        source = {"path": f"{steps}.nc", "coords": ["lon", "lat"], "values": ["t"], "time": "time"}
        job = {"input": source, "grid": GRID, "method": method, "output": {"path": "grid.zarr"}}
        (folder / "job.yaml").write_text(json.dumps(job))
        return fresh(folder, [sys.executable, "-m", "rbfpipe", "run", "job.yaml", "--quiet"])

    for steps in (100, STEPS, 10 * STEPS):
        fields(mesh, steps).to_netcdf(folder / f"{steps}.nc")
    run(100, {"kernel": "cubic"})  # this compiles
    peer = fresh(folder, [sys.executable, THIS, "--as", "sparse_script", f"{STEPS}.nc"]).processor_seconds
    short = run(STEPS, {"kernel": "cubic"})
    show("1,000 steps, `cubic`, over the script", short.processor_seconds, peer)
    show("The same, tuned", run(STEPS, {}).processor_seconds, peer)
    long = run(10 * STEPS, {"kernel": "cubic"})
    show("10,000 steps, over 1,000", long.processor_seconds, short.processor_seconds)
    show("Their memory", long.megabytes, short.megabytes, "MB")


def xesmf_seconds():
    """xESMF's bilinear method takes no list of points, so both start from a grid with about as many."""
    import xesmf

    source = regular_source()
    for method in ("bilinear", "patch"):
        start = time.process_time()
        regrid = xesmf.Regridder(source, xr.Dataset(coords=NODES), method, periodic=True)
        print_seconds(f"xESMF, {method}", start, regrid, source)


def regular_source():
    axes = {"lat": np.linspace(-89.4, 89.4, 156), "lon": np.arange(312) * 360 / 312}
    values = np.random.default_rng(0).random((STEPS, 156, 312), np.float32)
    return xr.DataArray(values, axes, ["time", "lat", "lon"], "t").to_dataset()


def print_seconds(name, start, regrid, source):
    built = time.process_time() - start
    print(f"| {name} | {built:.2f} s to build | {least_seconds(lambda: regrid(source)):.2f} s to apply |")


def xesmf_results(folder):
    import xesmf

    source, target = (xr.open_dataset(Path(folder, name)) for name in ("source.nc", "target.nc"))
    for method in ("bilinear", "patch"):
        regrid = xesmf.Regridder(
            source, target, method, locstream_out=True, unmapped_to_nan=True, ignore_degenerate=True
        )
        np.save(Path(folder, f"{method}.npy"), regrid(source.v).values)


def errors(case, python, folder):
    """The RMS errors, at the left-out points where every method has a value."""
    import rbfpipe

    path, name = case.rsplit(":", 1)
    field = xr.open_dataset(path, decode_times=False)[name]
    field = field.isel(dict.fromkeys(field.dims[:-2], 0))
    lon, lat = (field[own].broadcast_like(field).transpose(*field.dims).values for own in ("lon", "lat"))
    whole = xr.Dataset(
        {"v": (("j", "i"), field.values.astype(float))}, {"lon": (("j", "i"), lon), "lat": (("j", "i"), lat)}
    )
    is_left_out = np.ones(field.shape, bool)
    is_left_out[::2, ::2] = False
    source = whole.isel(j=slice(None, None, 2), i=slice(None, None, 2))
    target = xr.Dataset(coords={"lon": ("n", lon[is_left_out]), "lat": ("n", lat[is_left_out])})
    source.to_netcdf(folder / "source.nc")
    target.to_netcdf(folder / "target.nc")
    subprocess.run([python, THIS, "--as", "xesmf_results", folder], check=True)
    results = {method: np.load(folder / f"{method}.npy") for method in ("bilinear", "patch")}
    results["default"] = rbfpipe.Regridder(source, target)(source.v).values
    for kernel in ("cubic", "linear"):
        results[kernel] = rbfpipe.Regridder(source, target, kernel=kernel)(source.v).values
    residuals = np.array(list(results.values())) - whole.v.values[is_left_out]
    rms = np.sqrt(np.mean(residuals[:, np.isfinite(residuals).all(axis=0)] ** 2, axis=1))
    print(
        f"| {Path(path).name}, {name} |",
        *(f"{key} {own:.3g} |" for key, own in zip(results, rms, strict=True)),
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--mesh")
    parser.add_argument("--xesmf")
    parser.add_argument("--errors", nargs="+")
    parser.add_argument("--in-memory", action="store_true", help="leave out the whole runs")
    options = parser.parse_args()
    if options.errors and not options.xesmf:
        parser.error("--errors needs --xesmf")
    with tempfile.TemporaryDirectory() as name:
        if options.errors:
            for case in options.errors:
                errors(case, options.xesmf, Path(name))
            return
        in_memory(mesh_of(options.mesh))
        if not options.in_memory:
            whole_runs(mesh_of(options.mesh), Path(name))
    if options.xesmf:
        import rbfpipe

        source, start = regular_source(), time.process_time()
        print_seconds("`Regridder`", start, rbfpipe.Regridder(source, GRID), source)
        subprocess.run([options.xesmf, THIS, "--as", "xesmf_seconds"], check=True)


if __name__ == "__main__":
    if sys.argv[1:2] == ["--as"]:  # a peer, in a process of its own
        globals()[sys.argv[2]](*sys.argv[3:])
    else:
        main()
