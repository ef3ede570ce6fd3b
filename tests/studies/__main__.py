"""Run studies and print their Markdown tables: python -m tests.studies NAME ... [--draws N]"""

import argparse
import importlib

NAMES = [
    *("areas", "censuses", "fay_herriot", "small_domains", "intervals", "lehtonen", "hybrid"),
    *("nonignorable", "designs", "weighting", "levels", "everyday", "survival", "panel"),
]

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("names", nargs="+", choices=NAMES)
parser.add_argument("--draws", type=int, default=1000)
args = parser.parse_args()
for name in args.names:
    importlib.import_module(f"tests.studies.{name}").main(args.draws)
