"""Run surveymodels and its peers on simulated surveys, and print Markdown tables.

python -m tests.benchmarks [widths models area_level peers greg scaling tables parquet imports]
"""

import argparse
import compileall
import json
import statistics
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq

import surveymodels as sv
from tests.benchmarks import areas, cases, cox, fay_herriot, tobit, wide
from tests.benchmarks.measure import Measured, finishes_within, measure
from tests.benchmarks.workload import survey

MODEL_COLUMNS = [*cases.NUMERIC, "region", "age"]
DESIGN_COLUMNS = ["w", "stratum", "psu"]
PEER_CASES = [
    ("logit", 1_000_000, 0, ["binary", *MODEL_COLUMNS]),
    ("fay", 100_000, 80, ["binary", *MODEL_COLUMNS, *(f"rw{r}" for r in range(1, 81))]),
    ("means", 1_000_000, 0, ["income", "area"]),
    ("rake", 1_000_000, 0, cases.FACTORS),
    ("loglinear", 100_000, 0, cases.FACTORS),
]
PEERS = {
    "svy": [sys.executable, "-m", "tests.benchmarks.peers"],
    "R": ["Rscript", Path(__file__).with_name("peers.R")],
}


def row(*cells):
    print(
        "| " + " | ".join(f"{c:.3g}" if isinstance(c, float) else str(c) for c in cells) + " |",
        flush=True,
    )


def header(*names):
    print()
    row(*names)
    row(*["---"] * len(names))


def in_own_process(peer, case, data, gigabytes):
    """Return None if the peer outgrew the limit. Its memory goes back when its process ends."""
    with tempfile.TemporaryDirectory() as folder:
        files, frame = [f"{folder}/data", f"{folder}/out.json"], pl.from_pandas(data)
        # Parsing text would leave svy free memory to reuse, and so hide its growth.
        (frame.write_csv if peer == "R" else frame.write_ipc)(files[0])
        if not finishes_within([*PEERS[peer], case, *files], gigabytes):
            return None
        return Measured(**json.loads(Path(files[1]).read_text()))


def compare(case, name, ours, peer, answer=None):
    answer = ours.answer if answer is None else answer
    gap = float(np.max(np.abs(answer - peer.answer) / (np.abs(answer) + 1e-3)))
    if not gap < 1e-3:
        raise SystemExit(f"{case}: {name} gives other answers (relative difference {gap:.2g})")
    memory = f"{ours.megabytes:.0f} / {peer.megabytes:.0f}"
    row(case, name, ours.seconds, peer.seconds, peer.seconds / ours.seconds, memory, f"{gap:.0e}")


def peers(names=tuple(PEERS), gigabytes=4.0):
    header("case", "peer", "ours, s", "peer, s", "ratio", "MB, ours / peer", "largest relative gap")
    for case, rows, replicates, columns in PEER_CASES:
        data = survey(rows, replicates)[[*columns, *DESIGN_COLUMNS]]
        ours = measure(partial(getattr(cases, case), data))
        for name in names:
            if (case, name) == ("loglinear", "svy"):  # svy has no such model
                continue
            peer = in_own_process(name, case, data, gigabytes)
            if peer is None:
                row(case, name, ours.seconds, f"stopped at {gigabytes:g} GB or 4 min", "", "", "")
            else:
                compare(case, name, ours, peer)
    data = survey(200_000)
    ours, peer = (
        measure(partial(f, data)) for f in (cases.multinomial, cases.multinomial_statsmodels)
    )
    compare("multinomial", "statsmodels", ours, peer, cases.multinomial_unweighted(data))


def models(with_r=True, gigabytes=4.0):
    header("case", "peer", "ours, s", "peer, s", "ratio", "MB, ours / peer", "largest relative gap")
    for case, call, data in [
        ("mixed", areas.mixed, areas.people(30_000, 500)),
        ("cox", cox.cox, cox.cohort()),
    ]:
        ours = measure(partial(call, data))
        peer = in_own_process("R", case, data, gigabytes) if with_r else None
        if peer is None:
            row(case, "R", ours.seconds, "not run, or stopped", "", "", "")
        else:
            compare(case, "R", ours, peer)
    timed(
        {
            "head counts, a census of 1M, 500 areas": (areas.head_counts, 1_000_000, 500),
            "head counts, a census of 1M, 10,000 areas": (areas.head_counts, 1_000_000, 10_000),
            "binary fit, 60,000 rows, 1,000 areas": (areas.mixed, 60_000, 1000),
            "binary fit, 600,000 rows, 10,000 areas": (areas.mixed, 600_000, 10_000),
        },
        lambda call, *sizes: partial(call, areas.people(*sizes)),
    )


def area_level():
    timed(fay_herriot.CASES, lambda prepare, n_areas: prepare(n_areas))


def widths():
    timed({name: (case,) for name, case in wide.CASES.items()}, lambda case: case())
    sample = tobit.design()
    timed(
        {"Tobit, from `loglikeobs`": (tobit.Tobit,), "with `score_obs`": (tobit.ScoredTobit,)},
        lambda kind: lambda: kind.from_formula(tobit.FORMULA, sample).fit(),
    )


def timed(works, prepare):
    header("work", "s", "MB")
    for name, arguments in works.items():
        found = measure(prepare(*arguments), runs=3)
        row(name, found.seconds, f"{found.megabytes:.0f}")


def population_of(rows, domains, seed=1):
    sizes = np.diff(np.r_[0:rows:1_000_000, rows])
    parts = [survey(size, seed=1000 * seed + at)[MODEL_COLUMNS] for at, size in enumerate(sizes)]
    frame = pd.concat(parts, ignore_index=True)
    return frame.assign(area=np.random.default_rng(seed).integers(0, domains, rows))


def fitted(domains, size):
    data = survey(100_000)
    data["area"] = np.random.default_rng(0).integers(0, domains, len(data))
    data["w"] *= size / data["w"].sum()
    return sv.SurveyMNLogit.from_formula(f"status ~ {cases.RHS}", cases.design(data)).fit()


def greg():
    population, res = population_of(10_000_000, 3000), fitted(3000, 1e7)
    coefficients = res.params.to_numpy()
    ours = measure(lambda: res.greg_total("area", population=population).sum("area").estimate)
    whole = measure(lambda: cases.bare_predict(cases.bare_matrix(population), coefficients).sum(0))
    np.testing.assert_allclose(ours.answer, whole.answer, rtol=1e-7)
    x = cases.bare_matrix(population)
    by_domain = population.sort_values("area")
    header("10M rows, 3,000 domains", "s", "MB", "greg_total over it")
    for name, found in [
        (
            "greg_total with standard errors",
            measure(lambda: res.greg_total("area", population=population)),
        ),
        (
            "the same, sorted by domain",
            measure(lambda: res.greg_total("area", population=by_domain)),
        ),
        (
            "bare NumPy prediction from the frame",
            measure(lambda: cases.bare_predict(cases.bare_matrix(population), coefficients)),
        ),
        (
            "bare NumPy prediction from a ready matrix",
            measure(lambda: cases.bare_predict(x, coefficients)),
        ),
    ]:
        ours = found if name == "greg_total with standard errors" else ours
        row(name, found.seconds, f"{found.megabytes:.0f}", ours.seconds / found.seconds)


def scaling():
    header("tenfold growth in", "s", "MB", "time ratio", "memory ratio")

    def report(name, small, large):
        one, ten = measure(small, runs=3), measure(large, runs=3)
        sizes = (
            f"{one.seconds:.2f} to {ten.seconds:.2f}",
            f"{one.megabytes:.0f} to {ten.megabytes:.0f}",
        )
        row(name, *sizes, ten.seconds / one.seconds, ten.megabytes / one.megabytes)
        return ten

    small, large = survey(200_000), survey(2_000_000)
    peaks = {}
    for case in ("logit", "multinomial", "means", "rake", "loglinear"):
        calls = (partial(getattr(cases, case), data) for data in (small, large))
        peaks[case] = report(f"rows, 200k to 2M: {case}", *calls).megabytes
    areas = [large.assign(area=np.arange(len(large)) % count) for count in (1000, 10_000)]
    report("domains, 1,000 to 10,000: means", *(partial(cases.means, data) for data in areas))
    report(
        "replicates, 80 to 800: fay", *(partial(cases.fay, survey(100_000, r)) for r in (80, 800))
    )

    def total(rows, domains):
        population = population_of(rows, domains)
        return partial(fitted(domains, rows).greg_total, "area", population=population)

    report("population, 500k to 5M: greg_total", total(500_000, 3000), total(5_000_000, 3000))
    report("domains, 3,000 to 30,000: greg_total", total(2_000_000, 3000), total(2_000_000, 30_000))
    print()
    for case in ("logit", "multinomial"):
        print(f"Peak of {case} over its model matrix: {peaks[case] / (2e6 * 22 * 8 / 1e6):.2f}")


def tables():
    rng, names = np.random.default_rng(0), list("abcde")
    data = survey(1_000_000)[DESIGN_COLUMNS].assign(
        **{n: rng.integers(0, 10, 1_000_000) for n in names}
    )
    header(
        "100,000 cells, 1M rows, all two-way terms",
        "fit with se, s",
        "cell_proportions, s",
        "gof, s",
        "MB of fit",
    )
    for name, design, given in [
        ("clustered", cases.design(data), None),
        ("clustered, given 2 variables", cases.design(data), names[:2]),
        ("clustered, given 4 variables", cases.design(data), names[:4]),
        ("independent rows", sv.SurveyDesign(data, weights="w"), None),
        ("independent rows, given 4 variables", sv.SurveyDesign(data, weights="w"), names[:4]),
    ]:
        build = partial(
            sv.LogLinearIPF.from_formula, "~ (a + b + c + d + e)**2", design, given=given
        )
        fit = measure(lambda build=build: build().fit(), runs=1)
        later = (measure(f, runs=1).seconds for f in (fit.answer.cell_proportions, fit.answer.gof))
        row(name, fit.seconds, *later, f"{fit.megabytes:.0f}")


STREAM = """
import pickle, sys, time
from tests.benchmarks.measure import resident_peak
res, start = pickle.load(open(sys.argv[1], "rb")), time.perf_counter()
found, peak = resident_peak(lambda: res.greg_total("area", population=sys.argv[2]))
print(time.perf_counter() - start, peak, found.estimate.sum())
"""


def parquet():
    """One million distinct rows are written a hundred times, as one file."""
    part = pa.Table.from_pandas(population_of(1_000_000, 3000))
    with tempfile.TemporaryDirectory() as folder:
        files = [f"{folder}/fit.pickle", f"{folder}/population.parquet"]
        fitted(3000, 1e8).save(files[0])
        with pq.ParquetWriter(files[1], part.schema, use_dictionary=["region", "age"]) as writer:
            for _ in range(100):
                writer.write_table(part)
        size = Path(files[1]).stat().st_size / 1e9
        seconds, peak, total = map(
            float, subprocess.check_output([sys.executable, "-c", STREAM, *files]).split()
        )
    np.testing.assert_allclose(total, 1e8)
    header("Parquet population", "GB on disk", "s", "peak MB of the process")
    row("100M rows, 3,000 domains", size, seconds, f"{peak:.0f}")


def imports():
    def seconds(module):
        start = time.perf_counter()
        subprocess.run([sys.executable, "-c", f"import {module}"], check=True)
        return time.perf_counter() - start

    compileall.compile_dir(Path(sv.__file__).parent, quiet=1)  # as an installer does
    header("import", "s")
    for module in ("statsmodels.base.model", "surveymodels", "statsmodels.api"):
        row(module, statistics.median(seconds(module) for _ in range(9)))


def main():
    parts = {
        f.__name__: f
        for f in (widths, models, area_level, peers, greg, scaling, tables, parquet, imports)
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts))
    parser.add_argument("--no-r", action="store_true")
    parser.add_argument("--peer-gb", type=float, default=4, help="stop a peer that needs more")
    args = parser.parse_args()
    names = ["svy"] if args.no_r else list(PEERS)
    parts["peers"] = partial(peers, names=names, gigabytes=args.peer_gb)
    parts["models"] = partial(models, with_r=not args.no_r, gigabytes=args.peer_gb)
    for name in args.parts:
        parts[name]()


main()
