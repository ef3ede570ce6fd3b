"""Small-area estimates from a real survey: ``python -m surveymodels.demo``."""

from __future__ import annotations

import numpy as np
import pandas as pd

import surveymodels as sv


def main() -> None:
    """Fit models to 200 California schools, and estimate each county's low-scoring ones."""
    api = sv.datasets.load_api()
    design = sv.SurveyDesign(api.stratified, weights="pw", strata="stype", fpc="fpc")
    fixed = sv.SurveyMNLogit.from_formula(
        "band ~ stype + meals", design, population=api.population
    ).fit()
    mixed = sv.SurveyMNLogit.from_formula(
        "band ~ stype + meals + (1 | cname)", design, population=api.population
    ).fit()
    print(mixed.summary())

    predicted = mixed.prediction_total("cname").summary_frame()
    totals = {
        "truth": api.population.value_counts(["cname", "band"]),
        "HT": sv.total(design, "band", domain="cname").estimate,
        "GREG": fixed.greg_total("cname").estimate,
        "mixed": predicted["estimate"],
    }
    table = pd.DataFrame(
        {name: values.reindex(predicted.index, fill_value=0) for name, values in totals.items()}
    )
    low_band = table.join(predicted[["se", "lower", "upper"]]).xs("low", level="band")
    print("\nSchools scoring 600 or less, in the 15 counties that have most")
    print("HT is the direct (Horvitz-Thompson) estimate; se and the limits are the mixed one's.")
    print(low_band.rename_axis("county").nlargest(15, "truth").round(1).to_string())

    print(f"\nRoot mean squared error over all {len(table)} cells of county by band:")
    for estimator in ("HT", "GREG", "mixed"):
        errors = table[estimator] - table["truth"]
        rmse = np.sqrt((errors**2).mean())
        print(f"  {estimator:<6}{rmse:6.1f}")


if __name__ == "__main__":
    main()
