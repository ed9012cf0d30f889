"""One module for each family of mesh files. Each reads a file into a `RawMesh`."""
