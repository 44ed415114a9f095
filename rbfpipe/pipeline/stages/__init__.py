"""The parts of a run that need files, a cluster or a grid. The fit between them is `model.fit`.

Before the fit, `scan` reads the input. It keeps the `usable_rows`, and leaves them in scratch as `runs`.
`scanned_points` offers those to the fit, and has `index` sort and index them when the fit asks for that.
`target_sample` tells the fit where the targets are.

After the fit, `tiles` evaluates it and writes the chunks. For a grid that is coarser than the data,
`aliasing` measures the harm, or else `block_means` and `cell_means` give each cell's mean.
"""
