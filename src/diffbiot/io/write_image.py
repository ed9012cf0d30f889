"""Writing an image, and fields on its voxels, as VTK image data."""

from collections.abc import Iterable
from itertools import chain

import numpy as np
from numpy.typing import ArrayLike

from diffbiot.files import PathLike, writing
from diffbiot.geometry.voxels import Voxels

_HEADER_BYTES = 8192
_TENSOR = {"XX": 0, "YY": 1, "ZZ": 2, "XY": 5, "YZ": 3, "XZ": 4}  # VTK's order, from Voigt's


def write_image(
    image: Voxels, path: PathLike, fields: Iterable[tuple[str, ArrayLike]] = ()
) -> None:
    """A `.vti` file with the cell data `region`, and without the mirror images.

    Each field is `[x, y, z]`, or has 3 or Voigt's 6 components after those. The fields are taken
    one at a time, so a generator of them needs the memory of one.
    """
    tags = []
    with writing(path) as temporary, temporary.open("wb") as file:
        file.seek(_HEADER_BYTES)
        for name, field in chain([("region", image.regions)], fields):
            values = np.asarray(field).reshape(*image.shape, -1)
            kind, dtype = ("Int16", "<i2") if name == "region" else ("Float32", "<f4")
            order, names = slice(None), ""
            if values.shape[-1] == 6:
                order = list(_TENSOR.values())
                names = "".join(f' ComponentName{i}="{own}"' for i, own in enumerate(_TENSOR))
            tags.append(
                f'<DataArray type="{kind}" Name="{name}" NumberOfComponents="{values.shape[-1]}"'
                f'{names} format="appended" offset="{file.tell() - _HEADER_BYTES}"/>\n'
            )
            file.write((values.size * np.dtype(dtype).itemsize).to_bytes(8, "little"))
            for layer in values.transpose(2, 1, 0, 3):
                file.write(layer[..., order].astype(dtype).tobytes())
        file.write(b"\n</AppendedData>\n</VTKFile>\n")

        extent = " ".join(f"0 {count}" for count in image.shape)
        header = (
            '<VTKFile type="ImageData" version="1.0" byte_order="LittleEndian" '
            f'header_type="UInt64">\n<ImageData WholeExtent="{extent}" Origin="0 0 0" '
            f'Spacing="{" ".join(map(str, image.voxel_size))}">\n<Piece Extent="{extent}">\n'
            f'<CellData Scalars="region">\n{"".join(tags)}</CellData>\n</Piece>\n</ImageData>'
        ).encode()
        start = b'\n<AppendedData encoding="raw">\n_'
        assert len(header) + len(start) <= _HEADER_BYTES
        file.seek(0)
        file.write(header.ljust(_HEADER_BYTES - len(start)) + start)
