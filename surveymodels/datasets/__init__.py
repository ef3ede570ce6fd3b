"""Example data: public surveys with their credit, and simulated populations."""

from surveymodels.datasets.published import load_api, load_nhanes, load_norway, load_sipp
from surveymodels.datasets.simulated import simulate_labour_force, simulate_panel

__all__ = [
    "load_api",
    "load_nhanes",
    "load_norway",
    "load_sipp",
    "simulate_labour_force",
    "simulate_panel",
]
