"""The values that tests/reference/designs.R wrote."""

import json
from functools import partial
from pathlib import Path

from tests import helpers

R = json.loads((Path(__file__).parents[1] / "reference" / "designs.json").read_text())
assert_matches_r = partial(helpers.assert_matches_r, rtol=1e-7, among=R, estimate_rtol=1e-7)
