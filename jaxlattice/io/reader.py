"""`read_grid`: choosing the reader for a file."""

import dataclasses
import os
import zipfile
import zlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import ParseError

from jaxlattice.io import arrays
from jaxlattice.io.cells import apply_missing
from jaxlattice.io.grid import Grid
from jaxlattice.io.layouts import LAYOUTS, table_grid
from jaxlattice.io.rows import decode, text_rows, workbook_rows
from jaxlattice.io.tables import Table


def read_grid(
    path: str | os.PathLike[str],
    value: str | int | None = None,
    *,
    axes: Sequence[str] | None = None,
    layout: str | None = None,
    missing: Sequence[str | float] | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> Grid:
    """Read a field with its coordinates. The format is known by the file's content.

    It reads tables (CSV, TSV, white space, xlsx), `.npy`, `.npz`, NetCDF, GeoTIFF and ESRI ASCII.
    What is ambiguous raises `ValueError`, naming the line and the option that settles it.

    Args:
        value: the column, array, variable or band, if there are several.
        axes: a long table's columns of coordinates, in axis order. By default they are found by
            their names, and ordered as time, height, row (y), column (x).
        layout: `"long"` for one line for each cell, `"matrix"` for a matrix with any labels that
            it has, or `"plain"` for a matrix in which every number is a value.
        missing: more words or numbers that mean a missing value.
        decimal: `"."` or `","`.
        encoding: that of a text file, if its names come out wrong.
        sheet: the sheet of a workbook.
    """
    if layout not in (None, *LAYOUTS):
        raise ValueError(f"layout must be None or one of {', '.join(LAYOUTS)}, not {layout!r}")
    if decimal not in (None, ".", ","):
        raise ValueError(f"decimal must be '.' or ',', not {decimal!r}")
    axes = [axes] if isinstance(axes, str) else axes
    missing = [missing] if isinstance(missing, str | int | float) else missing
    file = Path(path)
    try:
        kind = _format(file)
        if sheet is not None and kind != "workbook":
            raise ValueError("sheet= is for a workbook")
        if kind == "workbook":
            table = Table(workbook_rows(file, sheet), "", decimal, missing)
        elif kind == "text":
            table = Table(
                *text_rows(decode(file.read_bytes(), encoding), decimal), decimal, missing
            )
        elif any(option is not None for option in (axes, layout, decimal, encoding)):
            raise ValueError("axes=, layout=, decimal= and encoding= are for tables")
        else:
            grid = _READERS[kind](file, value)
            return dataclasses.replace(grid, values=apply_missing(grid.values, missing))
        return table_grid(table, None if value is None else str(value), axes, layout)
    except (zipfile.BadZipFile, zlib.error, EOFError, ParseError) as error:
        raise ValueError(f"{file}: it is damaged ({error})") from None
    except (ValueError, TypeError) as error:
        raise ValueError(f"{file}: {error}") from None


_READERS: dict[str, Any] = {
    "npy": arrays.read_npy,
    "npz": arrays.read_npz,
    "netcdf": arrays.read_netcdf,
    "geotiff": lambda path, value: arrays.read_raster(path, value, "GTiff"),
    "ascii": lambda path, value: arrays.read_raster(path, value, "AAIGrid"),
}
_SIGNATURES = {
    "npy": (b"\x93NUMPY",),
    "netcdf": (b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF"),
    "geotiff": (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"),
}
_REFUSED = {
    b"\xd0\xcf\x11\xe0": "it is an old or encrypted workbook; save it as xlsx or CSV",
    b"\x1f\x8b": "it is compressed; unpack it first",
    **dict.fromkeys(
        (b"\x80\x02", b"\x80\x03", b"\x80\x04", b"\x80\x05"),
        "it is a pickle, and none is ever loaded",
    ),
}


def _format(path: Path) -> str:
    with path.open("rb") as file:
        head = file.read(64)
    for signature, reason in _REFUSED.items():
        if head.startswith(signature):
            raise ValueError(reason)
    if head.startswith(b"PK\x03\x04"):
        with zipfile.ZipFile(path) as archive:
            names = archive.namelist()
        if "xl/workbook.xml" not in names and not any(name.endswith(".npy") for name in names):
            raise ValueError("it is an archive, but neither xlsx nor npz")
        return "workbook" if "xl/workbook.xml" in names else "npz"
    if head.lstrip().lower().startswith((b"ncols ", b"nrows ", b"ncols\t", b"nrows\t")):
        return "ascii"
    return next(
        (kind for kind, signatures in _SIGNATURES.items() if head.startswith(signatures)), "text"
    )
