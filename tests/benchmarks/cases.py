"""The timed calls. Each takes the frame with its text columns and returns numbers to compare."""

import numpy as np
import pandas as pd
import statsmodels.api as sm
import statsmodels.formula.api as smf

import surveymodels as sv

NUMERIC = [f"x{i}" for i in range(10)]
FACTORS = ["region", "age", "edu", "sex"]
RHS = " + ".join([*NUMERIC, "region", "age"])


def design(data):
    return sv.SurveyDesign(data, weights="w", strata="stratum", psu="psu")


def both(estimate, se):
    return np.r_[np.ravel(estimate, order="F"), np.ravel(se, order="F")]


def slopes(res):
    return both(res.params[NUMERIC], res.bse[NUMERIC])


def margins(rows):
    """Targets that rise with the level, so that raking has work to do."""
    sizes = dict(zip(FACTORS, (8, 5, 4, 2), strict=True))
    return {
        name: {f"{name}{i}": 100 * rows * (i + 5) / sum(range(5, size + 5)) for i in range(size)}
        for name, size in sizes.items()
    }


def logit(data, sample=None):
    family = sm.families.Binomial()
    model = sv.SurveyGLM.from_formula(f"binary ~ {RHS}", sample or design(data), family=family)
    return slopes(model.fit())


def fay(data):
    options = {"method": "fay", "rho": 0.5, "mse": False}  # svy centres on the replicates' mean
    return logit(data, sv.ReplicateDesign(data, weights="w", repweights=r"rw\d+", **options))


def means(data):
    found = sv.mean(design(data), "income", domain="area")
    return both(found.estimate, found.se)


def rake(data):
    return sv.rake(design(data), margins(len(data))).weights.to_numpy()[:1000]


def multinomial(data):
    res = sv.SurveyMNLogit.from_formula(f"status ~ {RHS}", design(data)).fit()
    return both(res.params.loc[NUMERIC], res.bse.loc[NUMERIC])


def multinomial_unweighted(data):
    model = sv.SurveyMNLogit.from_formula(f"status ~ {RHS}", design(data), weighted=False)
    return model.fit().params.loc[NUMERIC].to_numpy().ravel()


def multinomial_statsmodels(data):
    coded = data.assign(code=pd.factorize(data["status"], sort=True)[0])
    res = smf.mnlogit(f"code ~ {RHS}", coded).fit(disp=0)
    assert np.isfinite(res.bse).all(axis=None)
    return res.params.loc[NUMERIC].to_numpy().ravel()


def loglinear(data):
    res = sv.LogLinearIPF.from_formula(f"~ ({' + '.join(FACTORS)})**2", design(data)).fit()
    return both(res.params[:15], res.bse[:15])


def bare_matrix(population):
    """The 22 columns of ``RHS``, by the shortest NumPy route from the frame."""
    x = np.zeros((len(population), 22), order="F")
    x[:, 0] = 1
    for start, name, size in ((1, "region", 8), (8, "age", 5)):
        codes = pd.factorize(population[name], sort=True)[0]
        for level in range(1, size):
            x[:, start + level - 1] = codes == level
    for at, name in enumerate(NUMERIC):
        x[:, 12 + at] = population[name]
    return x


def bare_predict(x, coefficients):
    odds = np.exp(x @ np.c_[np.zeros(22), coefficients])
    odds /= odds.sum(axis=1, keepdims=True)
    return odds
