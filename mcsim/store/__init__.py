"""The zarr cube: its layout, commits, growth and lock."""
