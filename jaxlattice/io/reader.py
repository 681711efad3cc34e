"""`read_grid`: choosing the reader for a file."""

import collections
import contextlib
import dataclasses
import functools
import os
import zipfile
import zlib
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Literal, NamedTuple
from xml.etree.ElementTree import ParseError

from jaxlattice.io.arrays import open_npy, open_npz
from jaxlattice.io.blocks import Block, text_blocks
from jaxlattice.io.datasets import open_netcdf, open_zarr
from jaxlattice.io.layouts import LAYOUTS, Request, table_grids
from jaxlattice.io.rasters import open_raster
from jaxlattice.io.rows import find_delimiter, split_rows, workbook_rows
from jaxlattice.io.selection import (
    Chunking,
    StoredArray,
    choose_array,
    main_arrays,
    read_selected,
    take_chunks,
)
from jaxlattice.io.stores import is_zarr
from jaxlattice.io.tables import RowFilter, Table
from jaxlattice.io.truncation import MOST_LINES, require_whole, warn_if_last_number_is_cut
from jaxlattice.io.values import Missing, unpack
from jaxlattice.labels.business_days import on_business_days
from jaxlattice.labels.grid import Grid, UnknownNameError
from jaxlattice.labels.labelled import place
from jaxlattice.numerics.arrays import as_real_array
from jaxlattice.numerics.chunks import each_block, is_chunked
from jaxlattice.tiles.intake import dask_runner

if TYPE_CHECKING:
    import pandas as pd


def read_grid(
    path: str | os.PathLike[str],
    value: str | int | None = None,
    *,
    select: Mapping[str, object] | None = None,
    axes: Sequence[str] | None = None,
    layout: str | None = None,
    missing: Sequence[str | float] | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    chunks: Literal["auto"] | int | Sequence[int | str] | Mapping[str, int | str] | None = None,
    business_days: "bool | pd.offsets.BusinessDay" = False,
) -> Grid:
    """Read a field with its coordinates. The format is known by the file's content.

    It reads tables (CSV, TSV, white space, xlsx), `.npy`, `.npz`, NetCDF, Zarr, GeoTIFF and ESRI
    ASCII. What is ambiguous raises `ValueError`, naming the line and the option that settles it.

    Args:
        value: the column, array, variable or band, if there are several. A variable in a group
            is `"group/name"`.
        select: what to keep of each axis, or of any column of a table, chosen before reading. An
            integer is an index from 0, and a float, text or a date is a coordinate; either takes
            the axis away. A `slice` of indices or of coordinates, both ends included for the
            latter, keeps a range. Integers that can only be coordinates are taken so.
        axes: a long table's columns of coordinates, in axis order. By default they are the
            fewest of those with a coordinate's name that tell the lines apart, ordered as time,
            height, row (y), column (x).
        layout: `"long"` for one line for each cell, `"matrix"` for a matrix with any labels that
            it has, or `"plain"` for a matrix in which every number is a value.
        missing: more words or numbers that mean a missing value.
        decimal: `"."` or `","`.
        encoding: that of a text file. UTF-8, UTF-16, UTF-32 and Windows-1252 are recognised. In any
            other code page the numbers are right without it, and the names may not be.
        sheet: the sheet of a workbook.
        chunks: gives `values` as a Dask array with chunks of these sides: one for all axes, or one
            for each in a tuple or by name. `"auto"` follows the file's own. NetCDF, Zarr, GeoTIFF
            and `.npy` are then read only as needed, and may have any size.
        business_days: True takes Monday to Friday as consecutive cells, where weekends would
            otherwise be gaps. A pandas `CustomBusinessDay` gives other days, or holidays.
    """
    if layout not in (None, *LAYOUTS):
        raise ValueError(f"layout must be None or one of {', '.join(LAYOUTS)}, not {layout!r}")
    if decimal not in (None, ".", ","):
        raise ValueError(f"decimal must be '.' or ',', not {decimal!r}")
    if select is not None and not isinstance(select, Mapping):
        raise TypeError(f"select must be a dict such as {{'time': 0}}, not {select!r}")
    options = ReadOptions(
        select={str(name): wanted for name, wanted in (select or {}).items()},
        axes=[axes] if isinstance(axes, str) else axes,
        layout=layout,
        missing=[missing] if isinstance(missing, str | int | float) else missing,
        decimal=decimal,
        encoding=encoding,
        sheet=sheet,
        chunking=take_chunks(chunks),
        business_days=business_days,
    )
    grid = read_grids(Path(path), [Request(None if value is None else str(value))], options)[0]
    if options.chunking is None or is_chunked(grid):
        return grid
    sides = tuple(options.chunking.by_axis(grid.axes).values())
    return dataclasses.replace(grid, values=dask_runner().chunked(grid.values).rechunk(sides))


class ReadOptions(NamedTuple):
    """The options of `read_grid`. If `lenient`, the file may lack some axes of `select`."""

    select: Mapping[str, object] = {}
    axes: Sequence[str] | None = None
    layout: str | None = None
    missing: Missing = None
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    lenient: bool = False
    chunking: Chunking | None = None
    business_days: "bool | pd.offsets.BusinessDay" = False


def read_grids(file: Path, requests: Sequence[Request], options: ReadOptions) -> list[Grid]:
    """Read several fields of one file. If the first is unnamed, it is none of the rest."""
    try:
        kind = _format(file)
        if options.sheet is not None and kind != "workbook":
            raise ValueError("sheet= is for a workbook")
        read = _read_table if kind in ("workbook", "text") else _read_arrays
        field, *others = read(file, kind, requests, options)
        if options.business_days is not False:
            # The others are aligned with the field by their dates.
            field = on_business_days(field, options.business_days)
        return [field, *others]
    except (zipfile.BadZipFile, zlib.error, EOFError, ParseError) as error:
        raise ValueError(f"{file}: it is damaged ({error})") from None
    except UnknownNameError as error:
        raise UnknownNameError(f"{file}: {error}", error.name) from None
    except (ValueError, TypeError) as error:
        raise ValueError(f"{file}: {error}") from None


def _read_table(
    file: Path, kind: str, requests: Sequence[Request], options: ReadOptions
) -> list[Grid]:
    if kind == "workbook":
        rows = workbook_rows(file, options.sheet)
        read = functools.partial(Table, rows, (), "", options.decimal, options.missing)
    else:
        read = functools.partial(_text_table, file, options)
    return table_grids(
        read, requests, options.axes, options.layout, options.select, options.lenient
    )


def _text_table(file: Path, options: ReadOptions, keep: RowFilter | None) -> Table:
    last_blocks = collections.deque[str](maxlen=2)

    def remembered(block: Block) -> Block:
        last_blocks.append(block.text)
        return block

    try:
        with contextlib.closing(text_blocks(file, options.encoding)) as source:
            blocks = map(remembered, source)
            head = next(blocks, Block(1, "")).text
            delimiter = find_delimiter(head, options.decimal)
            rows = split_rows(head, delimiter)
            table = Table(rows, blocks, delimiter, options.decimal, options.missing, keep)
    except UnicodeError:
        raise ValueError(
            f"this is not a table of text in {options.encoding}, nor a format that is known"
        ) from None
    if not last_blocks[-1].endswith("\n"):
        warn_if_last_number_is_cut("".join(last_blocks).rsplit("\n", MOST_LINES)[1:], delimiter)
    return table


def _read_arrays(
    file: Path, kind: str, requests: Sequence[Request], options: ReadOptions
) -> list[Grid]:
    table_options = options.axes, options.layout, options.decimal, options.encoding
    if any(option is not None for option in table_options):
        raise ValueError("axes=, layout=, decimal= and encoding= are for tables")
    noun, opener = _OPENERS[kind]
    if kind == "npy" and (name := requests[0].name or requests[-1].name):
        raise UnknownNameError("a .npy file holds one array with no name; leave value= out", name)
    require_whole(file)
    grids = []
    with opener(file) as arrays:
        others = [choose_array(arrays, request.name, noun) for request in requests[1:]]
        if (first := choose_array(arrays, requests[0].name, noun, others)) in others:
            raise ValueError(f"{arrays[first].name!r} is both the value and a term of the trend")
        for k, request in zip([first, *others], requests, strict=True):
            stored, lenient = arrays[k], options.lenient or k != first
            squeeze = kind in ("netcdf", "zarr")
            array = read_selected(stored, options.select, lenient, options.chunking, squeeze)
            if not array.dims:
                raise ValueError(f"{stored.name} has one cell, and is no field")
            array = unpack(array, options.missing)
            is_real = is_chunked(array.values) and array.values.dtype == float
            if not request.is_factor and not is_real:
                real = functools.partial(as_real_array, name=stored.name)
                array = array._replace(values=each_block(real, array.values))
            grids.append(place(array).grid)
    return grids


# For each format, what it calls an array, and the function that lists them.
_OPENERS: dict[
    str, tuple[str, Callable[[Path], contextlib.AbstractContextManager[list[StoredArray]]]]
] = {
    "npy": ("array", open_npy),
    "npz": ("array", open_npz),
    "netcdf": ("variable", open_netcdf),
    "zarr": ("variable", open_zarr),
    "geotiff": ("band", functools.partial(open_raster, driver="GTiff")),
    "ascii": ("band", functools.partial(open_raster, driver="AAIGrid")),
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


def scene_bands(file: Path, others: Sequence[str]) -> list[str]:
    """Return the numbers of a GeoTIFF's bands of data, but for `others`. A cube has none."""
    try:
        if _format(file) != "geotiff":
            return []
        require_whole(file)
        with open_raster(file, "GTiff") as arrays:
            taken = [choose_array(arrays, name, "band") for name in others]
            places = main_arrays(arrays, "band", taken)
            return [str(k + 1) for k in places if len(arrays[k].shape) == 2]
    except ValueError as error:
        raise ValueError(f"{file}: {error}") from None


def is_table(path: Path) -> bool:
    return _format(path) in ("workbook", "text")


def _format(path: Path) -> str:
    if is_zarr(path):
        return "zarr"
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
    for kind, signatures in _SIGNATURES.items():
        if head.startswith(signatures):
            return kind
    return "text"
