"""The MNI152 template that nilearn ships, which needs no network."""

import importlib.util
from pathlib import Path
from typing import Any

_TEMPLATE_FILE = "mni_icbm152_t1_tal_nlin_sym_09a_converted.nii.gz"


def is_adult_mni(space: str | None) -> bool:
    """Whether maps in a space of this name lie on the template, to within a few mm."""
    return (space or "").startswith(("MNI152", "MNI305", "IXI549")) or space == "MNI"


def nilearn_file(*parts: str) -> Path:
    """A file of that package, found without importing it."""
    package = importlib.util.find_spec("nilearn")
    return Path(str(package and package.origin)).parent.joinpath(*parts)


def mni_template() -> Any:
    """Its skull-stripped T1 image. Importing nilearn takes a second, so the file is taken where it is known to lie."""
    import nibabel as nib

    shipped = nilearn_file("datasets", "data", _TEMPLATE_FILE)
    if shipped.is_file():
        return nib.load(shipped)
    from nilearn.datasets import load_mni152_template

    return load_mni152_template(resolution=1)
