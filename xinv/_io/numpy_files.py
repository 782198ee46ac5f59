"""NumPy's .npy files, and the .npz archives of NumPy and SciPy. Nothing is unpickled."""

import math
import tokenize
import zipfile
import zlib
from typing import IO, Any

import scipy.sparse
from numpy.lib import format as npy

from xinv._core.protocols import HostArray
from xinv._io.limits import check_dimensions, check_expansion
from xinv._io.streams import size_of
from xinv._operators.compressed import compress


def read_npy(stream: IO[bytes], size: int, where: str) -> HostArray:
    """The array in a stream of ``size`` bytes."""
    try:
        read_header = npy.read_array_header_1_0 if npy.read_magic(stream) == (1, 0) else npy.read_array_header_2_0
        shape, _, dtype = read_header(stream)
        if dtype.hasobject:
            raise ValueError(
                "it holds pickled Python objects, which are never loaded; use scipy.sparse.save_npz for a sparse matrix"
            )
        if (declared := math.prod(shape) * dtype.itemsize) > size - stream.tell():
            raise ValueError(f"its header declares {declared:,} bytes, but it holds {size - stream.tell():,}")
        stream.seek(0)
        return npy.read_array(stream, allow_pickle=False)
    except (ValueError, SyntaxError, TypeError, tokenize.TokenError) as error:
        raise ValueError(f"{where}: cannot read the array: {error}") from None


def read_arrays(stream: IO[bytes], path: str) -> dict[str, HostArray]:
    """Every array in an archive."""
    arrays, size = {}, size_of(stream)
    try:
        with zipfile.ZipFile(stream) as archive:
            check_expansion(sum(member.file_size for member in archive.infolist()), size, path)
            for member in archive.infolist():
                with archive.open(member) as content:
                    name = member.filename.removesuffix(".npy")
                    arrays[name] = read_npy(content, member.file_size, f"{path}, member {name!r}")
    except (zipfile.BadZipFile, RuntimeError, OSError, EOFError, UnicodeError, zlib.error) as error:
        raise ValueError(f"{path}: the .npz archive is damaged: {error}") from None
    return arrays


def read_npz(stream: IO[bytes], path: str) -> Any:
    """The sparse matrix in an archive from ``scipy.sparse.save_npz``, or the only array in any other."""
    arrays = read_arrays(stream, path)
    if "format" in arrays and "shape" in arrays:
        try:
            matrix = _assemble(arrays, path)
        except KeyError as error:
            raise ValueError(f"{path}: the sparse matrix lacks its array {error}") from None
        except (ValueError, TypeError) as error:
            raise ValueError(f"{path}: {str(error).removeprefix(f'{path}: ')}") from None
        return matrix
    if len(arrays) != 1:
        raise ValueError(f"{path}: expected a sparse matrix or one array, but it holds {', '.join(arrays) or 'none'}")
    return next(iter(arrays.values()))


def _assemble(arrays: dict[str, HostArray], path: str) -> Any:
    kind, shape = arrays["format"].astype(str).item(), tuple(map(int, arrays["shape"]))
    check_dimensions(shape, path)
    data = arrays["data"]
    if kind in ("csr", "csc", "bsr"):
        if any(arrays[name].dtype.kind not in "iu" for name in ("indices", "indptr")):
            raise ValueError("the indices are not integers")
        matrix = getattr(scipy.sparse, f"{kind}_array")((data, arrays["indices"], arrays["indptr"]), shape=shape)
    elif kind == "coo":
        places = tuple(arrays["coords"]) if "coords" in arrays else (arrays["row"], arrays["col"])
        matrix = scipy.sparse.coo_array((data, places), shape=shape)
    elif kind == "dia":
        matrix = scipy.sparse.dia_array((data, arrays["offsets"]), shape=shape)
    else:
        raise ValueError(f"the sparse format {kind!r} is unknown")
    rows, transposed = compress(matrix, "the matrix")
    return rows.T if transposed else rows
