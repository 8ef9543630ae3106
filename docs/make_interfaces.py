"""Write the last section of nipype.md from the interfaces' own inputs and outputs."""

import os
from collections.abc import Iterable
from pathlib import Path

from nipype.interfaces.base import BaseInterface

from nipype_dlm.options import OPTIONS

PAGE = Path(__file__).with_name("nipype.md")
HEADING = "\n## The interfaces\n"
OPENING = """
<!-- From here on, written by docs/make_interfaces.py. -->

These are in `nipype_dlm.interfaces`. Inputs in bold are mandatory, and those named after a
[flag](options.md) mean the same. `FindPeaks.help()` and the like describe each input and output.
All take `facts` and `accept`. Two sets of inputs are shared:
"""
SHARED = {
    "map": ("stat_file", "mask_file", "df", "stat", "mesh"),
    "search": ("connectivity", "boundary", "two_sided", "height_threshold"),
}


def names(traits: Iterable[str], mandatory: Iterable[str] = ()) -> list[str]:
    return [f"**`{name}`**" if name in mandatory else f"`{name}`" for name in traits]


def row(interface: type[BaseInterface]) -> str:
    inputs = dict(interface.input_spec().items())
    del inputs["facts"], inputs["accept"]
    mandatory = [name for name, trait in inputs.items() if trait.mandatory and not trait.xor]
    sets = [title for title, shared in SHARED.items() if set(shared) <= set(inputs)]
    own = set(inputs).difference(*(SHARED[title] for title in sets))
    ordered = sorted(own, key=lambda name: (name not in mandatory, name in OPTIONS, name))
    cells = [
        f"`{interface.__name__}`: {str(interface.__doc__).splitlines()[0]}",
        ", ".join([*(f"*{title}*" for title in sets), *names(ordered, mandatory)]),
        ", ".join(names(sorted(dict(interface.output_spec().items())))),
    ]
    return f"| {' | '.join(cells)} |"


def page() -> str:
    from nipype_dlm import interfaces

    written_by_hand, _ = PAGE.read_text(encoding="utf-8").split(HEADING)
    lines = [written_by_hand + HEADING + OPENING]
    lines += [f"- *{title}*: {', '.join(names(of, ['stat_file']))}" for title, of in SHARED.items()]
    lines += ["", "| interface | inputs | outputs |", "|---|---|---|"]
    lines += [row(getattr(interfaces, name)) for name in interfaces.__all__]
    return "\n".join([*lines, ""])


if __name__ == "__main__":
    os.environ["NIPYPE_NO_ET"] = "1"
    PAGE.write_text(page(), encoding="utf-8")
