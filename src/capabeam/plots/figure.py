"""The class of every figure. Importing this loads Matplotlib."""

import io
from typing import Any

import matplotlib
import matplotlib.figure

# Publishers refuse the Type 3 fonts that Matplotlib embeds by default.
_SAVING: Any = {"pdf.fonttype": 42, "ps.fonttype": 42}


class Figure(matplotlib.figure.Figure):
    """A figure that saves for print, and shows in a notebook that has not imported pyplot."""

    def savefig(self, *arguments: Any, **keywords: Any) -> None:
        """As in Matplotlib, with TrueType fonts and at 300 dots an inch."""
        keywords.setdefault("dpi", 300)
        with matplotlib.rc_context(_SAVING):
            super().savefig(*arguments, **keywords)

    def _repr_png_(self) -> bytes:
        self.savefig(file := io.BytesIO(), format="png", dpi=150)
        return file.getvalue()
