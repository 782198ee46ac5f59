"""Formats that xinv knows but does not read. Taken for columns of text, some would give numbers, and wrong ones."""

import re

_EXPORT = "save its numbers as CSV, .npy or Matrix Market"
_UNPACK = "unpack it first"
_FORMATS = {
    rb"MATLAB 7\.3": ("a MATLAB 7.3 file", "save it with -v7"),
    rb"\x89HDF\r?\n": ("an HDF5 or NetCDF-4 file", _EXPORT),
    rb"CDF[\x01\x02\x05]": ("a NetCDF file", _EXPORT),
    rb"PAR1\x15|ARROW1\0": ("a Parquet or Arrow file", _EXPORT),
    rb"\x80[\x02-\x05]": ("a pickle, which is never loaded", _EXPORT),
    rb"\xd0\xcf\x11\xe0|PK\x03\x04.*?(?:\[Content_Types\]|xl/|mimetypeapplication)": (
        "a workbook",
        "save a workbook as CSV",
    ),
    rb"BZh\d1AY|\xfd7zXZ|\x28\xb5\x2f\xfd|7z\xbc\xaf": ("compressed by other means than gzip", _UNPACK),
    rb".{257}ustar[\0 ]": ("a tar archive", _UNPACK),
    rb"\x00\x12\x7b[\x4e\x50]": ("a PETSc file", _EXPORT),
    rb"(?:Mat|Vec) Object:": ("PETSc's printed output", _EXPORT),
    rb"# vtk DataFile": ("a VTK file", _EXPORT),
    rb"\s*<(?:\?xml|!(?i:doctype)|html|VTKFile)": ("XML or HTML", _EXPORT),
    rb"\$MeshFormat": ("a Gmsh mesh", _EXPORT),
    rb"DSAA\s*\n": ("a Surfer grid", _EXPORT),
    rb"(?i:ncols +\d+\s+nrows +\d+\s+xll)": ("an Esri grid", _EXPORT),
    rb"~V(?i:ersion)|#.*?\n~V(?i:ersion)": ("a LAS well log", _EXPORT),
    rb"#.*?\n# type: (?:sparse|diagonal|permutation|(?:double_)?range|complex|cell|scalar struct|matrix\s+# ndims)": (
        "Octave's text format",
        "save it with -v7",
    ),
    rb"\s*1996\s+\d+\s+\d[.]\d*\s+0\s+\d+\s+[\d.]+\s*\n": (
        "a .vs file of SeisImager",
        "save its picks as a table with the columns sx, selev, rx, relev and time (ms), and pass --rays bent",
    ),
    rb"version https://git-lfs": ("a pointer of Git LFS", "fetch the file itself"),
}
_SEVERAL_VARIABLES = re.compile(r"^# name: \w+\s+# type: ", re.MULTILINE)


def refuse_known_format(content: bytes, path: str) -> None:
    """Say what the file is, and what to do."""
    for signature, (name, advice) in _FORMATS.items():
        if re.match(signature, content[:1024], re.DOTALL):
            raise ValueError(f"{path}: this is {name}; {advice}")


def refuse_known_text(text: str, path: str) -> None:
    """The same for a file's text, whatever its encoding was."""
    refuse_known_format(text[:1024].encode(), path)
    if _SEVERAL_VARIABLES.search(text[:1024]) and len(_SEVERAL_VARIABLES.findall(text)) > 1:
        raise ValueError(f"{path}: this is Octave's text format, with several variables; save it with -v7")
