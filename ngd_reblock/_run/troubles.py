"""Warnings of trouble that may come again at every step."""

import math
import warnings
from collections import Counter


class Troubles:
    """Each message is given at the 1st, 10th, 100th, … step that has that trouble."""

    def __init__(self) -> None:
        self._counts: Counter[str] = Counter()

    def warn(self, what: str, advice: str, category: type[Warning] = RuntimeWarning) -> None:
        self._counts[advice] += 1
        if math.log10(count := self._counts[advice]).is_integer():
            warnings.warn(f"{what} in {count} step(s) so far: {advice}", category, stacklevel=3)
