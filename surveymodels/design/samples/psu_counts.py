"""How many PSUs each domain of a sample has."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from surveymodels.design.samples.rowless import RowlessSample
from surveymodels.design.samples.sample import Sample
from surveymodels.linalg.matrices import Matrix, indicator


def count_psus(sample: Sample, membership: Matrix) -> np.ndarray | None:
    """Count the PSUs of each column of ``membership``, which is rows by domains.

    Return None if the sample's stages are not known. Without rows, a PSU that two of the kept
    domains share counts in each.
    """
    if isinstance(sample, RowlessSample):
        return None if sample.kept_psus is None else (membership != 0).T @ sample.kept_psus
    if not sample.stages:
        return None
    rows = np.arange(len(sample))
    psus = sample.psus(rows)
    copies = np.zeros(psus.max() + 1)
    copies[psus] = sample.psu_copies(rows)
    by_psu = sparse.csr_array(indicator(psus, len(copies)).T @ membership)
    return (by_psu != 0).T @ copies
