import pytest

import surveymodels as sv


@pytest.fixture(scope="session")
def api():
    return sv.datasets.load_api()


@pytest.fixture(scope="session")
def strat(api):
    return sv.SurveyDesign(api.stratified, weights="pw", strata="stype", fpc="fpc")


@pytest.fixture(scope="session")
def clus(api):
    return sv.SurveyDesign(api.cluster, weights="pw", psu="dnum", fpc="fpc")


@pytest.fixture(scope="session")
def two_stage(api):
    return sv.SurveyDesign(api.two_stage, psu=["dnum", "snum"], fpc=["fpc1", "fpc2"])


@pytest.fixture(scope="session")
def nhanes():
    complete = sv.datasets.load_nhanes().dropna()
    return sv.SurveyDesign(complete, weights="WTMEC2YR", strata="SDMVSTRA", psu="SDMVPSU")
