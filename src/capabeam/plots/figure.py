"""The class of every figure. Importing this loads Matplotlib."""

import io
import weakref
from typing import Any

import matplotlib
import matplotlib.figure
from matplotlib.backends.backend_pdf import PdfPages

from .._support.doubts import doubt

# Publishers refuse the Type 3 fonts that Matplotlib embeds by default.
_TRUE_TYPE: Any = {"pdf.fonttype": 42, "ps.fonttype": 42}
_DOTS_AN_INCH = 600  # what IEEE asks of line art
_in_true_type: "weakref.WeakSet[PdfPages]" = weakref.WeakSet()


class Figure(matplotlib.figure.Figure):
    """A figure that saves for print, and shows in a notebook that has not imported pyplot."""

    def savefig(self, fname: Any, *arguments: Any, **keywords: Any) -> None:
        """As in Matplotlib, with TrueType fonts and at 600 dots an inch."""
        keywords.setdefault("dpi", _DOTS_AN_INCH)
        is_true_type = not isinstance(fname, PdfPages) or _make_true_type(fname)
        with matplotlib.rc_context(_TRUE_TYPE if is_true_type else {}):
            super().savefig(fname, *arguments, **keywords)

    def _repr_png_(self) -> bytes:
        self.savefig(file := io.BytesIO(), format="png", dpi=150)
        return file.getvalue()


def _make_true_type(pages: PdfPages) -> bool:
    """Make a document of many pages use TrueType fonts, unless it has begun with others.

    It embeds its fonts when it is closed, and all its pages must have been drawn for that kind.
    """
    if pages in _in_true_type or matplotlib.rcParams["pdf.fonttype"] == _TRUE_TYPE["pdf.fonttype"]:
        return True
    if pages.get_pagecount():
        doubt(
            "this PdfPages has begun with Type 3 fonts, which publishers refuse; set "
            'matplotlib.rcParams["pdf.fonttype"] = 42 before its first page'
        )
        return False
    for name in ("savefig", "close"):
        setattr(pages, name, matplotlib.rc_context(_TRUE_TYPE)(getattr(pages, name)))
    _in_true_type.add(pages)
    return True
