"""Maps, cubes and points out.

A raster is stored in square blocks, and whoever computes the pixels also encodes them:

1. A job gives its pixels to a `blocks.BlockMaker`. That encodes each block that the job fills, and
   halves it for the next overview. The pixels of a block that it only partly fills are fragments.
2. The client appends the job's parcel of blocks and fragments to a `spool.Spool`.
3. When all the jobs are done, `joining` makes more jobs, which turn the fragments into blocks.
4. `geotiff` or `zarr_store` copies the blocks into place, and `opening` publishes the files.
"""
