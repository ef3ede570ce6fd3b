"""Logistic GREG on a real survey: ``python -m surveymodels.demo``."""

import numpy as np
import pandas as pd

import surveymodels as sv


def main() -> None:
    """Fit a model to 200 California schools, and estimate each county's low-scoring ones."""
    api = sv.datasets.load_api()
    design = sv.SurveyDesign(api.stratified, weights="pw", strata="stype", fpc="fpc")
    model = sv.SurveyMNLogit.from_formula("band ~ stype + meals", design, population=api.population)
    results = model.fit()
    print(results.summary())

    greg = results.greg_total(domain="cname").summary_frame()
    direct = sv.total(design, "band", domain="cname")
    table = pd.DataFrame(
        {
            "truth": api.population.value_counts(["cname", "band"]).reindex(
                greg.index, fill_value=0
            ),
            "HT": direct.estimate.reindex(greg.index, fill_value=0),
            "HT se": direct.se.reindex(greg.index),
            "GREG": greg["estimate"],
            "GREG se": greg["se"],
            "lower": greg["lower"],
            "upper": greg["upper"],
            "note": greg["note"],
        }
    )
    low = table.xs("low", level="band").rename_axis("county")
    print("\nSchools scoring 600 or less, in the 15 counties that have most (HT: Horvitz-Thompson)")
    print(low.nlargest(15, "truth").round(1).to_string(na_rep="-"))

    print(f"\nRoot mean squared error over all {len(table)} cells of county by band:")
    for name in ("HT", "GREG"):
        print(f"  {name:<5}{np.sqrt(((table[name] - table['truth']) ** 2).mean()):6.1f}")


if __name__ == "__main__":
    main()
