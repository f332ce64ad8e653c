"""The names in a run's folder."""

import re
import unicodedata
from collections.abc import Sequence

FILE_NAME = "result.nc"
PASSAGE = "passage.nc"
PATHS = "paths.nc"
FIT = "fit.nc"
FITTED_MODEL = "fitted.yaml"
SUMMARY = "summary.json"
REPORT = "report.html"
ANIMATION = "density.gif"
FILES = {"density": FILE_NAME, "passage": PASSAGE, "paths": PATHS, "fit": FIT}  # by content

_LONGEST = 100  # bytes; file systems allow from 143 (eCryptfs) to 255
_DEVICES = re.compile(r"con|prn|aux|nul|(com|lpt)\d")  # Windows keeps these names for itself


def subfolders(views: Sequence[Sequence[str]]) -> list[str]:
    """A folder for each view, given its states: the run's own (""), then such as "x2_v2".

    A name that some file system would refuse, or confuse with another, ends in the view's place
    in the list, as in "a_b_c-2". No state has a hyphen in its name, so no other folder does.
    """
    names = ["_".join(view) for view in views[1:]]
    folded = [unicodedata.normalize("NFKC", name).casefold() for name in names]
    folders = [""]
    for place, (name, key) in enumerate(zip(names, folded, strict=True), start=2):
        short = name.encode()[:_LONGEST].decode(errors="ignore")
        fit = short == name and folded.count(key) == 1 and not _DEVICES.fullmatch(key)
        folders.append(name if fit else f"{short}-{place}")
    return folders
