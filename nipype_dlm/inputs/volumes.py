"""Open one NIfTI, Analyze, AFNI or MGH image, and check what its header says of its place."""

import math
import os
import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from copy import deepcopy
from pathlib import Path
from statistics import mode
from typing import IO

import nibabel as nib
import numpy as np
from isal import igzip
from nibabel.arrayproxy import ArrayProxy
from nibabel.brikhead import AFNIImage
from nibabel.filebasedimages import ImageFileError
from nibabel.openers import ImageOpener
from nibabel.spatialimages import HeaderDataError, SpatialImage

from ..domains.grid import ALIGNED, MNI, SCANNER, SPACE_NAMES, TALAIRACH, TEMPLATE, Grid
from ..doubts import Doubt
from ..errors import InputError, some_files
from ..summary import Summary, merge
from ..utils.filenames import SURFACE_FORMATS, entities, format_of
from ..utils.files import decoding, path_of
from .input_file import InputFile, MapHeader, check_file, float_type, parameters_in
from .software.afni import sub_bricks
from .surfaces import LONGEST_AXIS, holds_vertices, is_surface
from .types import ImageSource

# A damaged header must not make us ask for all the memory there is.
MOST_VOXELS = 512**3
MOST_VOLUMES = 100_000
# By the lowest three bits of NIfTI's xyzt_units.
_UNITS = {1: "metres", 3: "microns"}
_GZIPPED = (".gz", ".mgz")
_MM_PER_UNIT = {"metres": 1000.0, "microns": 0.001}


def with_cached_edits(image: SpatialImage) -> SpatialImage:
    """Return the image with any edits to the array that ``get_fdata`` or ``get_data`` gave."""
    if not image.in_memory:
        return image
    # Asking get_fdata for that array would copy a whole stack when there is none, so it is sought
    # among what the image holds. A test fails if nibabel or nilearn comes to keep it elsewhere.
    for cached in vars(image).values():
        is_values = isinstance(cached, np.ndarray) and cached.shape == image.shape
        if not is_values or cached is image.dataobj or cached is image.affine:
            continue
        stored = np.asarray(image.dataobj, dtype=cached.dtype)
        if not np.array_equal(cached, stored, equal_nan=True):
            return type(image)(cached, image.affine, image.header, file_map=image.file_map)
    return image


def portable(image: SpatialImage) -> str | SpatialImage:
    """Make an image the same from any working directory: its path, if its file says it all."""
    image = with_cached_edits(image)
    if _is_as_on_disk(image):
        return os.path.abspath(image.get_filename())
    names = [holder.filename for holder in image.file_map.values()]
    if all(os.path.isabs(name) for name in [*names, _data_file(image)] if name):
        return image
    image = deepcopy(image)
    for holder in image.file_map.values():
        holder.filename = holder.filename and os.path.abspath(holder.filename)
    if data_file := _data_file(image):
        image.dataobj.file_like = os.path.abspath(data_file)
    return image


def _data_file(image: SpatialImage) -> str | None:
    """Return the file that the values are yet to be read from."""
    file = getattr(image.dataobj, "file_like", None)
    return file if isinstance(file, str) else None


def _is_as_on_disk(image: SpatialImage) -> bool:
    if not nib.is_proxy(image.dataobj) or not image.get_filename():
        return False
    try:
        saved = nib.load(image.get_filename())
    except (OSError, ImageFileError):
        return False
    return (
        _data_file(image) == _data_file(saved)
        and image.shape == saved.shape
        and np.array_equal(image.affine, saved.affine)
        and image.header == saved.header
        and getattr(image.header, "extensions", []) == getattr(saved.header, "extensions", [])
    )


class ImageFile(InputFile):
    """A 3D or 4D image, from a path or a nibabel object."""

    noun = "volume"

    def __init__(self, source: ImageSource, fallback_name: str = "the image") -> None:
        self.path = path_of(source)
        self.name = self.path or fallback_name
        image = _load(self.path) if isinstance(source, str | os.PathLike) else source
        _check_header(image, self.name)
        self.image: SpatialImage = with_cached_edits(image)
        shape = tuple(map(int, self.image.shape))
        self.grid = Grid((*shape, 1, 1)[:3], self.image.affine, _space_code(image))
        #: The header's unit of length, and whether the grid was converted from it to mm.
        self.unit = "mm"
        shared = MapHeader()
        if isinstance(image, nib.Nifti1Pair):
            self.unit = _UNITS.get(int(image.header["xyzt_units"]) & 7, "mm")
            shared = MapHeader("", int(image.header["intent_code"]), parameters_in(image.header))
        self.converted = self.unit != "mm" and _plausible(self.grid, self.unit)
        if self.converted:
            to_mm = np.diag([_MM_PER_UNIT[self.unit]] * 3 + [1])
            self.grid = Grid(self.grid.shape, to_mm @ self.grid.affine, self.grid.code)
        #: The space that its BIDS name gives, if any.
        self.space = entities(os.path.basename(self.name)).get("space")
        self.headers = [shared] * math.prod(shape[3:])
        self.description = description_of(self.image)
        self.sub_bricks = sub_bricks(self.image.header, self.n_volumes)

        proxy = self.image.dataobj
        self.quantized = proxy.dtype.kind in "iub"
        self._is_scaled = getattr(proxy, "slope", 1) != 1 or getattr(proxy, "inter", 0) != 0
        self.dtype = float_type(float if self._is_scaled else proxy.dtype)
        on_disk = type(proxy) is ArrayProxy and isinstance(proxy.file_like, str)
        # Whether each volume is one run of bytes, which can be read alone.
        self._is_streamed = on_disk and proxy.order == "F"
        if self._is_streamed:
            with decoding(self.name):
                _check_length(proxy)

    def has_same_values(self, other: InputFile) -> bool:
        on_grid = isinstance(other, ImageFile) and self.grid.matches(other.grid)
        return on_grid and super().has_same_values(other)

    def read_each(self, indices: Sequence[int]) -> Iterator[np.ndarray]:
        proxy = self.image.dataobj
        if not self._is_streamed:
            with decoding(self.name):
                volumes = np.asarray(proxy).reshape(*self.grid.shape, -1)
            yield from (volumes[..., index].astype(self.dtype, copy=False) for index in indices)
            return
        size = math.prod(self.grid.shape) * proxy.dtype.itemsize
        with decoding(self.name), _open(proxy.file_like) as file:
            for index in indices:
                file.seek(proxy.offset + index * size)
                stored = np.frombuffer(file.read(size), proxy.dtype)
                if index == self.n_volumes - 1:
                    file.read()  # Only reading past the end makes gzip test its checksum.
                values = stored.reshape(self.grid.shape, order="F").astype(self.dtype, copy=False)
                if self._is_scaled:
                    values = values * float(proxy.slope) + float(proxy.inter)
                if self._is_scaled and self.quantized:
                    # With an intercept, a background of 0 comes back only nearly 0.
                    values[np.abs(values) <= 0.501 * abs(proxy.slope)] = 0
                yield values


def description_of(image: SpatialImage) -> str:
    """Return the header's description field; empty if there is none."""
    is_analyze = isinstance(image, nib.AnalyzeImage)
    return image.header["descrip"].item().decode("latin-1") if is_analyze else ""


def _load(path: str) -> SpatialImage:
    check_file(path)
    if format_of(path) in SURFACE_FORMATS:
        raise _surface_error(path)
    with decoding(path):
        try:
            return nib.load(path)
        except ImageFileError:
            if format_of(path):
                raise
    raise InputError(
        f"{path} is not an image in a format that is read: NIfTI, Analyze, AFNI or MGH. Convert "
        "it to NIfTI with the program that made it."
    )


def _check_header(image: SpatialImage, name: str) -> None:
    if is_surface(image):
        raise _surface_error(name)
    if not isinstance(image, SpatialImage):
        raise InputError(f"{name} is a {type(image).__name__}. Give a path or a nibabel image.")
    shape = tuple(map(int, image.shape))
    if math.prod(shape[:3]) > MOST_VOXELS or math.prod(shape[3:]) > MOST_VOLUMES:
        raise InputError(
            f"{name} claims the shape {shape}, past the limit of {MOST_VOXELS:,} voxels and "
            f"{MOST_VOLUMES:,} volumes. Its header is probably damaged: make it again."
        )
    if holds_vertices(shape, fewest=LONGEST_AXIS + 1):
        raise _surface_error(name)
    if min(shape) < 1 or sum(size > 1 for size in shape[3:]) > 1:
        raise InputError(f"{name} has the shape {shape}. Give 3D images or a 4D stack.")
    if image.dataobj.dtype.kind not in "fiub":
        raise InputError(f"{name} holds complex or colour values. Give real numbers.")
    affine = image.affine
    if affine is None or not np.isfinite(affine).all() or np.linalg.det(affine[:3, :3]) == 0:
        raise InputError(f"{name} has no usable affine. Repair its header.")


def _surface_error(name: str) -> InputError:
    return InputError(
        f"{name} holds surface data, where a volume is needed. Give all the inputs as volumes, "
        "or all as surface maps, with --mesh."
    )


def _check_length(proxy: ArrayProxy) -> None:
    needed = int(proxy.offset) + math.prod(map(int, proxy.shape)) * proxy.dtype.itemsize
    if proxy.file_like.lower().endswith(_GZIPPED):
        with open(proxy.file_like, "rb") as raw:
            # gzip ends with the inflated length, modulo 2**32, which saves inflating.
            raw.seek(-4, os.SEEK_END)
            if int.from_bytes(raw.read(), "little") == needed % 2**32:
                return
    with _open(proxy.file_like) as file:
        file.seek(needed - 1)
        if not file.read(1):
            raise EOFError("it ends before its data do")


def _open(path: str) -> IO[bytes]:
    """Open a file of values. ISA-L inflates over twice as fast as nibabel's own reader."""
    return igzip.open(path) if path.lower().endswith(_GZIPPED) else ImageOpener(path)


def _plausible(grid: Grid, unit: str) -> bool:
    """Tell whether a grid can be in this unit. Headers in mm sometimes claim another."""
    voxel_mm = grid.voxel_size * _MM_PER_UNIT[unit]
    if unit == "metres":
        return bool(voxel_mm.min() < 30)
    return bool(voxel_mm.min() >= 0.01 or (voxel_mm * grid.shape).max() > 1)


def _space_code(image: SpatialImage) -> int:
    """Return NIfTI's code for an image's space. Analyze and MGH name none, so are "aligned"."""
    if isinstance(image, nib.Nifti1Pair):
        code = int(image.header["sform_code"] or image.header["qform_code"])
        return code if code in SPACE_NAMES else ALIGNED
    if not isinstance(image, AFNIImage):
        return ALIGNED
    space = str(image.header.info.get("TEMPLATE_SPACE", "")).upper()
    if space.startswith("MNI"):
        return MNI
    if space.startswith(("TLRC", "TT_")):
        return TALAIRACH
    return {"ORIG": SCANNER, "ACPC": ALIGNED, "": ALIGNED}.get(space, TEMPLATE)


def describe_headers(files: Sequence[ImageFile]) -> Summary:
    """Describe units, and left and right, once for all the files that each message concerns."""
    notes = []
    warnings = []
    for unit in ("metres", "microns"):
        declaring = [file for file in files if file.unit == unit]
        if names := [file.name for file in declaring if file.converted]:
            notes.append(f"{some_files(names)}: lengths were converted from {unit} to mm.")
        if doubted := [file for file in declaring if not file.converted]:
            warnings.append(
                f"{some_files([file.name for file in doubted])}: the header gives {unit} as the "
                f"units, but voxels of {doubted[0].grid.voxel_size.max():.3g} {unit} are not "
                "plausible, so lengths were read as mm. Correct xyzt_units in the header."
            )
    sideless = [file for file in files if not _has_orientation(file.image)]
    if sideless and isinstance(sideless[0].image, nib.Nifti1Pair):
        warnings.append(
            f"{some_files([file.name for file in sideless])}: the header does not record which "
            "side is left, so x coordinates and pictures may be mirrored. Check a known landmark. "
            "P-values are not affected if all inputs are stored the same way round."
        )
    elif sideless:
        notes.append(
            f"{some_files([file.name for file in sideless])}: Analyze does not record which side "
            "is left. As in SPM, the first voxel of a row is taken to be on the right."
        )
    summary: Summary = {"notes": notes, "warnings": warnings}
    if names := [file.name for file in files if _forms_disagree(file.image)]:
        summary |= Doubt.LEFT_RIGHT.raised(
            f"{some_files(names)}: the sform and the qform disagree on which side is left. Check "
            "a known landmark, and copy the right one over the other (fslorient -copyqform2sform "
            "or -copysform2qform)."
        )
    return summary


def describe_space(*files: ImageFile) -> Summary:
    """Say whether files are in MNI space (None if they are silent), and voice any doubts."""
    labels = [file.space for file in files if file.space]
    in_mni = True if common_code(files) == MNI else None
    if labels:
        in_mni = _is_mni(mode(labels))
    return merge({"in_mni": in_mni}, describe_headers(files), _mixed_spaces(files))


def common_code(files: Sequence[ImageFile]) -> int:
    """Return the code of the space that most of the files declare."""
    return mode(TALAIRACH if is_in_talairach(file) else file.grid.code for file in files)


def compare_spaces(mask: ImageFile, image: ImageFile) -> Summary:
    """Say if a mask declares another space than the data."""
    of_mask = mask.space
    of_data = image.space
    if of_mask and of_data and of_mask != of_data:
        # The MNI templates differ by a few mm, which matters little to a mask.
        serious = not (_is_mni(of_mask) and _is_mni(of_data))
    elif mask.grid.code != image.grid.code and ALIGNED not in (mask.grid.code, image.grid.code):
        of_mask = SPACE_NAMES[mask.grid.code]
        of_data = SPACE_NAMES[image.grid.code]
        serious = False  # Tools that draw masks often set the code carelessly.
    else:
        return {}
    message = (
        f"The mask {mask.name} declares {of_mask} space, and the data {of_data}. Check its fit."
    )
    return Doubt.MASK_SPACE.raised(message) if serious else {"notes": [message]}


def _mixed_spaces(files: Sequence[ImageFile]) -> Summary:
    by_label = defaultdict(list)
    by_code = defaultdict(list)
    for file in files:
        by_code[SPACE_NAMES[file.grid.code]].append(file.name)
        if file.space:
            by_label[f"space-{file.space}"].append(file.name)
    groups = by_label if len(by_label) > 1 else by_code
    if len(groups) < 2:
        return {}
    parts = "; ".join(f"{space} in {some_files(names)}" for space, names in groups.items())
    message = f"The images declare different spaces: {parts}. Check that they share one."
    if groups is by_label or {SPACE_NAMES[MNI], SPACE_NAMES[TALAIRACH]} <= groups.keys():
        return Doubt.MIXED_SPACES.raised(message)
    # "Aligned" names no space, so it contradicts none.
    conflict = len(groups.keys() - {SPACE_NAMES[ALIGNED]}) > 1
    return {"warnings": [message]} if conflict else {"notes": [message]}


def is_in_talairach(file: ImageFile) -> bool:
    """Tell whether a file's name or, failing that, its header puts it in Talairach space."""
    if file.space:
        return file.space.upper().startswith(("TAL", "TLRC", "TT"))
    return file.grid.code == TALAIRACH


def _is_mni(label: str) -> bool:
    return re.match(r"(?i)MNI(?!Infant|Pediatric)", label) is not None


def _has_orientation(image: SpatialImage) -> bool:
    if isinstance(image, nib.Nifti1Pair):
        return bool(image.header["sform_code"] or image.header["qform_code"])
    if isinstance(image, nib.AnalyzeImage):
        # Analyze records none, unless SPM's .mat file lies beside it.
        mat = image.file_map.get("mat")
        return mat is not None and Path(mat.filename or "").is_file()
    return True


def _forms_disagree(image: SpatialImage) -> bool:
    header = image.header
    if not (isinstance(image, nib.Nifti1Pair) and header["sform_code"] and header["qform_code"]):
        return False
    try:
        sform = header.get_sform()[:3, :3]
        qform = header.get_qform()[:3, :3]
    except (ValueError, HeaderDataError):  # A broken qform says nothing.
        return False
    mirrored = np.linalg.det(sform) * np.linalg.det(qform) < 0
    # A first row is the direction, among the voxels, in which x grows. A half turn reverses it.
    turned = sform[0] @ qform[0] < -0.5 * np.linalg.norm(sform[0]) * np.linalg.norm(qform[0])
    return bool(mirrored or turned)
