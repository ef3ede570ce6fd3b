"""Times one call of svy: python -m tests.benchmarks.peers CASE DATA.arrow OUT.json"""

import json
import sys
from functools import partial
from pathlib import Path

import polars as pl
import svy

from tests.benchmarks.cases import NUMERIC, both, margins
from tests.benchmarks.measure import measure


def sample(data):
    return svy.Sample(data, svy.Design(wgt="w", stratum="stratum", psu="psu"))


def slopes(design, **options):
    terms = [*NUMERIC, svy.Cat("region"), svy.Cat("age")]
    fit = design.glm.fit("binary", x=terms, family="binomial", **options)
    found = {coef.term: coef for coef in fit.coefs}
    return both([found[name].est for name in NUMERIC], [found[name].se for name in NUMERIC])


def logit(data):
    return slopes(sample(data))


def fay(data):
    weights = svy.BrrWgts(prefix="rw", n_reps=80, fay_coef=0.5)
    return slopes(svy.Sample(data, svy.Design(wgt="w", rep_wgts=weights)), method="replication")


def means(data):
    found = sample(data).estimation.mean("income", by="area").estimates
    found = sorted(found, key=lambda each: int(each.by_level[0]))
    return both([each.est for each in found], [each.se for each in found])


def rake(data):
    return sample(data).weighting.rake(controls=margins(len(data))).data["rk_wgt"].to_numpy()[:1000]


def main(case, source, target):
    call = {f.__name__: f for f in (logit, fay, means, rake)}[case]
    found = measure(partial(call, pl.read_ipc(source).rechunk()), traced=False)
    Path(target).write_text(json.dumps(found._replace(answer=found.answer.tolist())._asdict()))


main(*sys.argv[1:])
