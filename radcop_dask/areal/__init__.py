"""The areal rain of catchments.

Read `series` first: it is the public function. `areas` reads the polygons, and `weights` finds
each cell's share of each. `cubes` opens the rain and averages it on Dask, with the kernel in
`sums`, and `tables` writes the result.

Only `areas` and `weights` need the extra `catchments`, and no worker imports them.
"""
