"""The progress bar of long work."""

from __future__ import annotations

from tqdm import tqdm


def progress_bar(description: str, total: int | None = None, *, enabled: bool = True) -> tqdm:
    """Return a bar that appears after a second, and never without a terminal."""
    return tqdm(desc=description, total=total, delay=1.0, leave=False, disable=None if enabled else True)
