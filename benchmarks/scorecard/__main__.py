"""``python -m benchmarks.scorecard [translation] [independent] [perturbation] [temporal]``.

Delete ``.scorecard`` to score anew.
"""

import sys
import warnings
from importlib import import_module

import scgenot as sg
from benchmarks.common import quiet

quiet()
warnings.simplefilter("ignore", sg.ScgenotWarning)
for problem in sys.argv[1:] or ["translation", "independent", "perturbation", "temporal"]:
    import_module(f"benchmarks.scorecard.{problem}").main()
