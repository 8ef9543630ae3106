"""What headers say of where their images lie: units of length, the space, and left and right."""

from collections import Counter
from collections.abc import Sequence
from pathlib import Path

import nibabel as nib
import numpy as np
from nibabel.spatialimages import HeaderDataError, SpatialImage

from ..domains.grid import ALIGNED, MNI, SPACE_NAMES
from ..summary import Summary, merge
from .image_file import ImageFile
from .packages.bids import entities
from .paths import some_files


def header_facts(files: Sequence[ImageFile]) -> Summary:
    """Messages on units and on left and right, each once for all the files that it concerns."""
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
    if names := [file.name for file in files if not _has_orientation(file.image)]:
        warnings.append(
            f"{some_files(names)}: the header does not record which side is left, so x "
            "coordinates and pictures may be mirrored. Check a known landmark. P-values are not "
            "affected if all inputs are stored the same way round."
        )
    if names := [file.name for file in files if _forms_disagree(file.image)]:
        warnings.append(
            f"{some_files(names)}: the sform and the qform disagree on which side is left. The "
            "sform was used; if the qform is the right one, the data are mirrored. Check a known "
            "landmark, and repair the header."
        )
    return {"notes": notes, "warnings": warnings}


def place_facts(*files: ImageFile) -> Summary:
    """Whether files say they are in MNI space (None if they are silent), and any doubts."""
    labels = Counter(filter(None, map(_space_label, files)))
    if labels:
        commonest, _ = labels.most_common(1)[0]
        in_mni: bool | None = _is_mni(commonest)
    else:
        in_mni = True if common_code(files) == MNI else None
    return merge({"in_mni": in_mni}, header_facts(files), _mixed_spaces(files))


def common_code(files: Sequence[ImageFile]) -> int:
    """The code of the space that most of the files declare."""
    return Counter(file.grid.code for file in files).most_common(1)[0][0]


def mask_space_facts(mask: ImageFile, image: ImageFile) -> Summary:
    """Whether a mask declares another space than the data."""
    own = _space_label(mask)
    other = _space_label(image)
    if own and other and own != other:
        # The MNI templates differ by a few mm, which matters little to a mask.
        serious = not (_is_mni(own) and _is_mni(other))
    elif mask.grid.code != image.grid.code and ALIGNED not in (mask.grid.code, image.grid.code):
        own = SPACE_NAMES[mask.grid.code]
        other = SPACE_NAMES[image.grid.code]
        serious = False  # Tools that draw masks often set the code carelessly.
    else:
        return {}
    message = f"The mask {mask.name} declares {own} space, and the data {other}. Check its fit."
    return {"warnings": [message]} if serious else {"notes": [message]}


def _mixed_spaces(files: Sequence[ImageFile]) -> Summary:
    by_label: dict[str, list[str]] = {}
    by_code: dict[str, list[str]] = {}
    for file in files:
        by_code.setdefault(SPACE_NAMES[file.grid.code], []).append(file.name)
        if label := _space_label(file):
            by_label.setdefault(f"space-{label}", []).append(file.name)
    for groups in (by_label, by_code):
        if len(groups) > 1:
            parts = "; ".join(f"{space} in {some_files(names)}" for space, names in groups.items())
            message = f"The images declare different spaces: {parts}. Check that they share one."
            # "Aligned" names no space, so it contradicts none.
            conflict = len(groups.keys() - {SPACE_NAMES[ALIGNED]}) > 1
            return {"warnings": [message]} if conflict else {"notes": [message]}
    return {}


def _is_mni(label: str) -> bool:
    return label.upper().startswith("MNI")


def _space_label(file: ImageFile) -> str | None:
    return entities(Path(file.name).name).get("space")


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
