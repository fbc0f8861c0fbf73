"""Results files: NetCDF 4, which xarray opens without jaxga."""

import json
import re
import warnings
from pathlib import Path

import numpy as np
import xarray as xr

from jaxga._common.checks import InputError
from jaxga._disk.writing import FilePath, replacing, writable_folder

FORMAT_VERSION = 1

_UNSAFE = re.compile("[\0\ud800-\udfff]")
_ESCAPED = {"escaped_as": "JSON"}


def save(results: xr.Dataset, path: FilePath, *, overwrite: bool = False) -> None:
    """Write results to a NetCDF file, atomically.

    Args:
        results: what `run` returned, or a part of it.
        path: the file. Its folder is made if need be.
        overwrite: whether to replace a file that holds something else.

    Raises:
        FileExistsError: if the file holds something else, and `overwrite` is false.
        OSError: if it cannot be written. Any earlier version is then unchanged.
    """
    if not isinstance(results, xr.Dataset):
        raise InputError(f"save takes results and then a path, not a {type(results).__name__}.")
    results = results.drop_encoding().assign_attrs(format_version=FORMAT_VERSION)
    if Path(path).exists() and not overwrite:
        if _holds(path, results):
            return
        raise FileExistsError(
            f"{path} holds something else. Choose another name, or pass overwrite=True."
        )
    checked = {"zlib": True, "complevel": 1, "fletcher32": True}
    encoding = {
        name: checked
        for name, array in results.variables.items()
        if array.dtype.kind in "biuf" and array.ndim and array.size
    }
    # HDF5 copes badly with a full disk, so it only ever writes to memory.
    content = _escaped(results).to_netcdf(engine="h5netcdf", encoding=encoding)
    writable_folder(Path(path).parent)
    with replacing(path) as file:
        file.write(content)


def load(path: FilePath) -> xr.Dataset:
    """Read results that `save` wrote. This needs none of the code that made them.

    Returns:
        The Dataset that was saved, all in memory.

    Raises:
        FileNotFoundError: if there is no such file.
        InputError: if it is damaged, or from a later release.
    """
    if not Path(path).is_file():
        raise FileNotFoundError(f"There is no results file {path}. Check the path.")
    try:
        with warnings.catch_warnings(action="ignore"):
            results = xr.load_dataset(path, engine="h5netcdf")
    except Exception as error:  # HDF5 reports damage with many kinds of exception.
        raise InputError(
            f"{path} is damaged or is no results file ({error}). Run the experiment again."
        ) from error
    check_format(path, results.attrs.get("format_version"), FORMAT_VERSION)
    return _unescaped(results.drop_encoding())


def _escaped(results: xr.Dataset) -> xr.Dataset:
    """HDF5 holds no NUL and no lone surrogate. A variable with one has its texts as JSON."""
    for name, array in results.variables.items():
        if array.dtype.kind in "UO" and _UNSAFE.search("".join(map(str, array.values.flat))):
            texts = np.vectorize(json.dumps, [str])(array.values)
            results = results.assign({name: (array.dims, texts, array.attrs | _ESCAPED)})
    return results


def _unescaped(results: xr.Dataset) -> xr.Dataset:
    for name, array in results.variables.items():
        if all(str(array.attrs.get(key)) == value for key, value in _ESCAPED.items()):
            attrs = {key: value for key, value in array.attrs.items() if key not in _ESCAPED}
            texts = np.vectorize(json.loads, [str])(array.values)
            results = results.assign({name: (array.dims, texts, attrs)})
    return results


def check_format(path: FilePath, found: object, known: int) -> None:
    """Refuse a file that is not ours, or is from a later release."""
    if not str(found).isdigit():
        raise InputError(f"{path} has no format version, so jaxga did not write it.")
    if int(str(found)) > known:
        raise InputError(
            f"{path} is in format {found}, and this jaxga reads up to format {known}. "
            "Upgrade jaxga."
        )


def _holds(path: FilePath, results: xr.Dataset) -> bool:
    try:
        return load(path).identical(results)
    except (InputError, OSError):
        return False
