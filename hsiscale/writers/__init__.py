"""Maps, cubes and points out.

A raster is stored in square blocks, and whoever computes the pixels also encodes them:

1. A job gives its pixels to a `blocks.BlockMaker`. That encodes each block that the job fills, and
   halves it for the next overview. The pixels of a block that it only partly fills are fragments.
2. The job leaves its blocks and fragments in a block store, on the client's disk or in the output's
   bucket. If it can reach neither, the client does so. `staging.Staging` notes their places.
3. When all the jobs are done, `staging` makes more jobs, which turn the fragments into blocks.
4. The jobs of `geotiff` or `zarr_store` copy the blocks into place, and `opening` publishes the
   files. The client does any job whose worker cannot reach the bytes.
"""
