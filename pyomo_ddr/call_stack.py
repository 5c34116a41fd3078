"""The one place that inspects the call stack, for two questions that nothing else can answer.

- Which line of the user's led to a warning? Before Python 3.12, `warnings.warn` takes only a depth.
- Are we inside a callback of the user's own HiGHS run? HiGHS offers no way to ask.
"""

import inspect


def calling_modules() -> list[str]:
    """Return the module of each frame, from the caller of this function outwards."""
    frame, modules = inspect.currentframe(), []
    while frame is not None and (frame := frame.f_back) is not None:
        modules.append(frame.f_globals.get("__name__", ""))
    return modules
