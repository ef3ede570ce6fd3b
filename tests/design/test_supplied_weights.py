"""Replicate weights as agencies supply them: degrees of freedom, and wrong declarations."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import surveymodels as sv
from surveymodels.errors import DataWarning, SurveyError, VarianceWarning

DATA = pd.DataFrame({"psu": np.arange(60) // 2, "y": np.arange(60.0) ** 2 % 11, "w": 50.0})
DATA = DATA.assign(h=DATA["psu"] // 2, part=np.digitize(np.arange(60), [1, 12]))
PAIRED = sv.SurveyDesign(DATA, weights="w", strata="h", psu="psu")
FAY = DATA.join(PAIRED.to_replicates("fay", rho=0.5).weights_frame())


def declared(data=FAY, repweights=r"replicate\d+", **how):
    return sv.ReplicateDesign(data, weights="w", repweights=repweights, **how)


@pytest.mark.parametrize("decimals", [12, 2])
def test_a_domain_gets_the_degrees_of_its_own_psus(decimals):
    data = DATA.assign(w=50 + np.arange(60) / 7)
    built = sv.SurveyDesign(data, weights="w", psu="psu").to_replicates("jk1")
    supplied = declared(data.join(built.weights_frame().round(decimals)), method="jk1")
    assert sv.total(supplied, "y", domain="part").df.tolist() == [0, 5, 23]
    assert supplied.subset("psu < 3").df == 2


def test_a_domain_of_one_row_has_no_interval():
    row = sv.mean(declared(method="fay", rho=0.5), "y", domain="part").summary_frame().loc[0]
    assert np.isnan(row["lower"])
    assert "no degrees of freedom" in row["note"]


def test_jk2_adds_one_square_a_zone():
    data = pd.DataFrame({"y": [1.0, 4, 2, 6], "w": 1.0, "r1": [2, 0, 1, 1], "r2": [1, 1, 2, 0]})
    assert_allclose(sv.total(declared(data, ["r1", "r2"], method="jk2"), "y").se, 5)
    supplied = declared(DATA.join(PAIRED.to_replicates("jk2").weights_frame()), method="jk2")
    assert_allclose(sv.total(supplied, "y").se, sv.total(PAIRED, "y").se)


def test_a_row_with_weight_only_in_replicates_is_no_minimum():
    data = pd.DataFrame({"y": [-99, 2, 3, 4, 5], "w": [0, 10, 10, 10, 10]})
    design = declared(data, 10 * (1 - np.eye(5)), method="jk1")
    with pytest.warns(VarianceWarning, match="runs past the data"):
        assert sv.quantile(design, "y", 0).estimate.item() == 2


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"method": "brr"}, "method='fay' with rho=0.5"),
        ({"method": "fay", "rho": 0.3}, "0.51 times"),
        ({"method": "jk1"}, "do not vary as"),
        ({"method": "fay", "rho": 0.5, "repweights": r"replicate\d"}, "same numbered series"),
    ],
)
def test_a_wrong_method_or_part_of_a_series_is_reported(keywords, message):
    with pytest.warns(DataWarning, match=message):
        declared(**keywords)


def test_a_flag_or_the_main_weight_among_the_replicates_is_caught():
    how = {"repweights": "replicate.*", "method": "fay", "rho": 0.5}
    with pytest.raises(SurveyError, match=r"'replicate'.*flag"):
        declared(FAY.assign(replicate=1), **how)
    with pytest.warns(DataWarning, match="main weight again"):
        declared(FAY.assign(replicate0=FAY["w"]), **how)
