"""The California schools and their designs, for tables of advice and its remedies."""

import surveymodels as sv

_API = sv.datasets.load_api()
SCHOOLS = _API.stratified
DISTRICTS = _API.cluster
FRAME = _API.population
SIZE = len(FRAME)


def schools(data=SCHOOLS, **columns):
    """Return the stratified design, with any columns added or replaced."""
    return sv.SurveyDesign(data.assign(**columns), weights="pw", strata="stype")


def districts(data=DISTRICTS, **columns):
    """Return the clustered design, with any columns added or replaced."""
    return sv.SurveyDesign(data.assign(**columns), weights="pw", psu="dnum")


def supplied(replicated):
    """Return a replicate design as an agency would ship it: with no strata or PSUs."""
    data = replicated.data.join(replicated.weights_frame())
    return sv.ReplicateDesign(
        data,
        weights="weight",
        repweights=r"replicate\d+",
        method="other",
        rscales=replicated.rscales,
    )


def glm(formula="api00 ~ meals", design=None, **keywords):
    return sv.SurveyGLM.from_formula(formula, design or schools(), **keywords).fit()


def first_is(value, column):
    """Return a column with another value in its first row."""
    return column.mask(column.index == column.index[0], value)
