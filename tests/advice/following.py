"""Draw a message that gives a remedy, and then do as it says."""

import warnings

import pytest

import surveymodels as sv

_REFUSALS = (sv.SurveyError, TypeError, AttributeError, KeyError, ImportError, OSError)


def messages_of(call):
    """Return the text of the call's refusal, or of its warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", sv.errors.SurveyWarning)
        try:
            call()
        except _REFUSALS as error:
            return [str(error)]
    return [str(warning.message) for warning in caught]


def follow(call, advice, *remedies):
    """Assert that ``call`` draws the ``advice``, and that each remedy runs with no complaint.

    Return what the last remedy returns.
    """
    messages = messages_of(call)
    assert any(advice in message for message in messages), messages
    assert remedies, "Advice is tested by following it."
    with warnings.catch_warnings():
        warnings.simplefilter("error", sv.errors.SurveyWarning)
        return [remedy() for remedy in remedies][-1]


def cases(*rows):
    """Run a test on each row, which holds the advice, what draws it, and then the remedies."""
    params = [pytest.param(advice, wrong, rest, id=advice) for advice, wrong, *rest in rows]
    return pytest.mark.parametrize(("advice", "wrong", "remedies"), params)
