"""Formats that we recognise and do not read: what each is called, and the way to convert it."""

import re
from typing import NamedTuple

from ..._paths import AnyPath
from .location import format_suffix
from .messages import Refusal

HEAD_BYTES = 512


class _Format(NamedTuple):
    name: str
    way: str
    suffixes: str = ""
    mark: bytes | None = None
    """A pattern for its first bytes."""


_TO_PARQUET, _TO_NPY = "and save it as Parquet or CSV", "and save the matrix with numpy.save"
_BINARY_FORMATS = [
    _Format(
        "a spreadsheet",
        "save the sheet as CSV, or pass what pandas.read_excel gives",
        ".xlsx .xlsm .xlsb .xltx .xls .ods .numbers",
        rb"\xd0\xcf\x11\xe0|PK\x03\x04.{26}(\[Content_Types|xl/|docProps/|mimetype)",
    ),
    _Format(
        "one of R's own files (RDS or RData)",
        "load it in R, and use write.csv or Matrix::writeMM",
        ".rds .rdata .rda .qs .qs2 .fst",
        rb"RD[XAB][23]\n|[XB]\n\x00\x00\x00[\x02\x03]",
    ),
    _Format(
        "pickled, and to read it could run any code",
        f"if you trust it, load it yourself {_TO_NPY}",
        ".pkl .pickle .joblib .pt .pth",
        rb"\x80[\x02-\x05]",
    ),
    _Format(
        "in Arrow's format (Feather)",
        f"use pandas.read_feather, {_TO_PARQUET}",
        ".feather .arrow .ipc",
        rb"ARROW1|FEA1",
    ),
    _Format("in the ORC format", f"use pandas.read_orc, {_TO_PARQUET}", ".orc", rb"ORC"),
    _Format("in the Avro format", f"read it with fastavro, {_TO_PARQUET}", ".avro", rb"Obj\x01"),
    _Format(
        "a database (SQLite or DuckDB)",
        f"query the table, {_TO_PARQUET}",
        ".sqlite .db .duckdb",
        rb"SQLite format 3|.{8}DUCK",
    ),
    _Format("a Stata file", f"use pandas.read_stata, {_TO_PARQUET}", ".dta", rb"<stata_dta>"),
    _Format("an SPSS file", f"use pandas.read_spss, {_TO_PARQUET}", ".sav .zsav", rb"\$FL[23]"),
    _Format("a SAS file", f"use pandas.read_sas, {_TO_PARQUET}", ".sas7bdat .xpt"),
    _Format("classic netCDF", "convert it with nccopy -k nc4", mark=rb"CDF[\x01\x02\x05]"),
    _Format("HDF4", "convert it with h4toh5", ".h4 .hdf4", rb"\x0e\x03\x13\x01"),
    _Format(
        "a GRIB file",
        f"open it with xarray and cfgrib, {_TO_NPY}",
        ".grib .grb .grib2 .grb2",
        rb"GRIB",
    ),
    _Format("a NIfTI volume", f"load it with nibabel, {_TO_NPY}", ".nii", rb".{344}n[+i]1\x00"),
    _Format("a DICOM picture", f"read it with pydicom, {_TO_NPY}", ".dcm", rb".{128}DICM"),
    _Format("an MRC map", f"read it with mrcfile, {_TO_NPY}", ".mrc .mrcs", rb".{208}MAP "),
    _Format(
        "a microscope's own file", "convert it to TIFF with Bio-Formats", ".czi .nd2 .lif .dm3 .dm4"
    ),
    _Format(
        "a picture in a format that is not read",
        "save it as PNG or TIFF",
        ".jp2 .heic .avif .jxl .psd .exr",
    ),
    _Format("an EDF recording", f"read it with MNE, {_TO_NPY}", ".edf .bdf"),
    _Format(
        "a flow cytometry file (FCS)", f"read it with FlowIO, {_TO_NPY}", ".fcs", rb"FCS[23]\.\d"
    ),
    _Format(
        "a PLINK file of genotypes",
        "write a table with plink --recode A",
        ".pgen",
        rb"\x6c\x1b[\x00\x01]",
    ),
    _Format(
        "a file of aligned reads",
        "count them first, as featureCounts does",
        ".bam .cram",
        rb"BAM\x01|CRAM",
    ),
    _Format(
        "a file of tensors (safetensors)", f"load it with safetensors, {_TO_NPY}", ".safetensors"
    ),
    _Format(
        "in MNIST's IDX format",
        f"read it with idx2numpy, {_TO_NPY}",
        mark=rb"\x00\x00\x08[\x01\x03]\x00",
    ),
    _Format(
        "sound",
        f"make a spectrogram with scipy.signal, {_TO_NPY}",
        ".wav .mp3 .flac .ogg",
        rb"RIFF....WAVE|fLaC|OggS",
    ),
    _Format(
        "a video",
        "write its frames to a folder with ffmpeg",
        ".mp4 .avi .mov .mkv .webm",
        rb"RIFF....AVI ",
    ),
    _Format(
        "compressed with Zstandard or LZ4",
        "unpack it first",
        ".zst .lz4",
        rb"\x28\xb5\x2f\xfd|\x04\x22\x4d\x18",
    ),
    _Format(
        "an archive",
        "unpack it first",
        ".zip .tar .tgz .7z .rar",
        rb"PK\x03\x04|.{257}ustar|7z\xbc\xaf|Rar!",
    ),
]
_ENVI = _Format(
    "an ENVI cube",
    "convert its data file to TIFF with gdal_translate",
    ".bsq .bil .bip",
    rb"ENVI\s*\n",
)
# Their marks are long enough for no table to begin so.
_TEXT_FORMATS = [
    _ENVI,
    _Format(
        "a pointer of Git LFS, and not the data",
        "run git lfs pull",
        mark=rb"version https://git-lfs",
    ),
    _Format("a BIOM table", "use biom convert --to-tsv", mark=rb"\s*\{.*Biological Observation"),
    _Format(
        "JSON",
        f"use pandas.read_json, {_TO_PARQUET}",
        ".json .jsonl .ndjson",
        rb'\s*(\{\s*"|\[\s*[\[{])',
    ),
    _Format(
        "a web page",
        "download the file itself, and not the page about it",
        ".html",
        rb"(?i)\s*<(!doctype html|html)",
    ),
    _Format(
        "a list of mass spectra (mzML or mzXML)",
        "make a table of peaks, as xcms does",
        ".mzml .mzxml",
        rb"<\?xml.*<(indexed)?mzX?ML",
    ),
    _Format("XML", f"use pandas.read_xml, {_TO_PARQUET}", ".xml", rb"<\?xml"),
    _Format("a PDF document", "export its table as CSV", ".pdf", rb"%PDF-"),
    _Format("a FITS file", f"read it with astropy.io.fits, {_TO_NPY}", ".fits .fit", rb"SIMPLE  ="),
    _Format(
        "a list of variants (VCF)",
        "write a table with plink --recode A",
        ".vcf .bcf",
        rb"##fileformat=VCF",
    ),
    _Format(
        "a list of sequences or features",
        "count the reads first, as featureCounts does",
        ".sam .fa .fasta .fq .fastq .gtf .gff .gff3",
        rb"@HD\tVN:|##gff-version",
    ),
    _Format(
        "in GEO's SOFT format",
        "take the series matrix, or convert it with GEOparse",
        ".soft",
        rb"\^(DATABASE|SERIES|DATASET) =",
    ),
    _Format(
        "in Octave's text format",
        "save it again with save -v7",
        mark=rb"# Created by Octave.*# type: (sparse|cell|scalar struct)",
    ),
]
# What is plain in these is read as a table.
_TABULAR_FORMATS = [
    _Format(
        "an ARFF file", f"use scipy.io.arff.loadarff, {_TO_PARQUET}", ".arff", rb"(?i)@relation"
    ),
    _Format("a JCAMP-DX spectrum", f"read it with jcamp, {_TO_NPY}", ".jdx .dx", rb"##TITLE="),
    _Format("a Harwell-Boeing matrix", "use scipy.io.hb_read and mmwrite", ".rua .rsa .rb .hb"),
]


def check_not_foreign(file: AnyPath, head: bytes, has_failed: bool = False) -> None:
    """A suffix does not count against text that could be a table, as many an .xls file is."""
    is_binary = not _is_text(head) or (has_failed and not re.search(b"[\t,;]", head))
    for kind in _TEXT_FORMATS + _BINARY_FORMATS * is_binary + _TABULAR_FORMATS * has_failed:
        is_marked = kind.mark and re.match(kind.mark, head, re.DOTALL)
        if is_marked or format_suffix(file) in kind.suffixes.split():
            _refuse(kind)
    if has_failed and not _is_text(head):
        headers = {
            (file.parent / f"{stem}.hdr") for stem in (file.name, file.name.rsplit(".", 1)[0])
        }
        if any(header.exists() for header in headers):
            _refuse(_ENVI)


def _is_text(head: bytes) -> bool:
    return not re.search(rb"[\x00-\x08\x0e-\x19]", head)


def _refuse(kind: _Format) -> None:
    raise Refusal(f"it is {kind.name}: {kind.way}")
