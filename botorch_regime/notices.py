"""Warnings that point at the user's own line, however deep in the package they arise."""

import os
import sys
import traceback
import warnings

_PACKAGE = os.path.dirname(__file__) + os.sep


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Blame the caller of the package's outermost function, since decorators lie in between."""
    frames = enumerate(traceback.walk_stack(sys._getframe()), 1)
    ours = [level for level, (frame, _) in frames if frame.f_code.co_filename.startswith(_PACKAGE)]
    warnings.warn(message, category, stacklevel=ours[-1] + 1)
