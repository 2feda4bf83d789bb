"""The progress bar of a long solve."""

import sys
from typing import Any

# A solve that is over within this many seconds shows no bar unless one is asked for.
_DELAY = 3.0


class ProgressBar:
    """Shows always, never, or if `wanted` is None after a delay, where someone can watch."""

    def __init__(self, wanted: bool | None) -> None:
        if wanted is not None and not isinstance(wanted, bool):
            raise TypeError(f"progress must be True, False or None, not {wanted!r}.")
        watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
        self._delay = 0.0 if wanted else _DELAY if wanted is None and watched else float("inf")
        self._bar: Any = None

    def show(self, iterations: int, seconds: float, text: str) -> None:
        if self._bar is None and seconds >= self._delay:
            from tqdm.auto import tqdm

            self._bar = tqdm(desc="solve", initial=iterations, postfix=text, leave=False)
        elif self._bar is not None:
            self._bar.set_postfix_str(text, refresh=False)
            self._bar.update(iterations - self._bar.n)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
