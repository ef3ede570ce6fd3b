"""What a file holds of a user's code and values, and what saving says where that falls short."""

import abc
import copy
import dataclasses
import enum
import functools
import importlib
import importlib.util
import os
import pickle
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from types import ModuleType, SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import surveymodels as sv
from surveymodels.data.namespace import capture
from surveymodels.errors import DataWarning
from surveymodels.persistence.libraries import is_library
from surveymodels.persistence.sources import suits_oldest_python
from tests.helpers import SAMPLE, assert_same, design_of

DATA = SAMPLE.iloc[:60]
DESIGN = design_of(DATA)
X = pd.Series([1.0, 2.0, 3.0])
SECRET = "-".join(["made", "up", "secret"])
KEY = "power"

options = {
    "power": 2,
    "low": 1.5,
    "model": {"power": 2, "token": SECRET},
    "password": SECRET,
}
record = SimpleNamespace(power=2, password=SECRET)
frame = pd.DataFrame({"power": [1.0, 3.0], "name": pd.Series([SECRET, ""], dtype=object)})
module = ModuleType("own_settings")
vars(module).update(power=2, password=SECRET)


@dataclasses.dataclass(frozen=True)
class Config:
    power: float = 2
    password: str = SECRET

    def raised(self, x):
        return x**self.power

    def __call__(self, x):
        return self.raised(x)

    def log_in(self):
        return self.password


config = Config()


def saved(term, **names):
    """Return the stored names of a formula, which may use this module's."""
    formula = eval("capture(term, ['x'])", globals() | names, {"capture": capture, "term": term})
    return pickle.dumps(formula)


def evaluated(content):
    formula = pickle.loads(content)
    return eval(formula, {"x": X, **formula.namespace})


def reads_entries(x):
    return x ** options["model"]["power"] + record.power - options.get("power", 0)


def reads_environment(x):
    return x ** int(os.environ["POWER"]) + int(os.environ.get("POWER")) - 2


@pytest.mark.parametrize(
    "term",
    [
        *("x ** options['power']", "x ** options['model']['power']"),
        *("x ** options.get('power')", "x ** record.power", "x ** module.power"),
        *("x ** frame['power'].mean()", "x ** int(os.environ['POWER'])", "x ** Config.power"),
        *("x ** config.power", "reads_entries(x)", "reads_environment(x)"),
    ],
)
def test_only_what_is_read_is_saved(term, monkeypatch):
    monkeypatch.setattr(os, "environ", {"POWER": "2", "PASSWORD": SECRET})
    content = saved(term)
    monkeypatch.undo()
    assert SECRET.encode() not in content
    assert_allclose(evaluated(content), X**2)


@settings(max_examples=20, derandomize=True, deadline=None)
@given(st.lists(st.sampled_from(["['a']", "[0]", ".a", ".get('a')"]), min_size=1, max_size=4))
def test_no_sibling_on_a_path_is_saved(steps):
    nested = 2
    for step in reversed(steps):
        entries = {"a": nested, "b": SECRET}
        nested = {"[0]": [nested, SECRET], ".a": SimpleNamespace(**entries)}.get(step, entries)
    content = saved("x ** nested" + "".join(steps), nested=nested)
    assert SECRET.encode() not in content
    assert_allclose(evaluated(content), X**2)


def test_conditions_and_functions_of_the_outcome_save_only_what_they_read(tmp_path):
    DATA[["x", "z"]].to_parquet(tmp_path / "units.parquet")
    units = sv.Population(tmp_path / "units.parquet").subset("z > @options['low']")
    fit = sv.SurveyGLM.from_formula("y ~ x", DESIGN).fit()
    population = SAMPLE[["x"]].iloc[:200]
    for total in (
        fit.synthetic_total(population=units),
        fit.prediction_total(population=population, of=lambda y: y ** options["power"]),
    ):
        content = pickle.dumps(total)
        assert SECRET.encode() not in content
        assert_same(pickle.loads(content), total)


class TwoFormulas(sv.SurveyLikelihoodModel):
    def loglikeobs(self, params):
        return -((self.endog - self.exog @ params) ** 2) / 2


def test_two_formulas_may_read_different_entries():
    def model(first, second):
        formulas = {"scale": f"~ I(z > {second})"}
        return TwoFormulas.from_formula(f"y ~ I(x ** {first})", DESIGN, formulas=formulas)

    expected = model(2, 1.5)
    loaded = pickle.loads(pickle.dumps(model("options['power']", "options['low']")))
    assert_allclose(loaded.exog, expected.exog)


def test_an_entry_equals_a_single_precision_column_as_typed():
    cuts = {"high": 18.1, "password": SECRET}  # noqa: F841
    rows = pd.DataFrame({"y": [1, 2, 4, 3], "bmi": np.float32([17, 18.1, 19, 20])})
    model = sv.SurveyGLM.from_formula("y ~ I(bmi > cuts['high'])", rows)
    assert model.exog[:, 1].tolist() == [0, 0, 1, 1]


# Ordinary code


class Base(abc.ABC):
    __extra: int = 1

    @abc.abstractmethod
    def power(self): ...

    def __call__(self, x):
        return x ** (self.power() + sum(self.__extra for _ in range(1)))


class Derived(Base):
    @functools.cached_property
    def one(self):
        return 1

    def power(self):
        return self.one

    def __call__(self, x):
        return super().__call__(x)


@dataclasses.dataclass
class Power:
    powers: list[int] = dataclasses.field(default_factory=lambda: [2])

    def __call__(self, x):
        return x ** dataclasses.replace(self).powers[0]


def closures():
    power, state = 0, {"factor": 0}

    def prepare():
        nonlocal power
        power = 2
        state["factor"] = 1

    def raised(x):
        prepare()
        return state["factor"] * x**power

    return raised


def doubled(function):
    @functools.wraps(function)
    def wrapper(*args, **kwargs):
        return 2 * function(*args, **kwargs)

    return wrapper


@doubled
def decorated(x: pd.Series, power: int = 2) -> pd.Series:
    def inner(values: np.ndarray) -> np.ndarray:
        return np.power(values, power) / 2

    return inner(x)


@functools.cache
def fibonacci(n):
    return n if n < 2 else fibonacci(n - 1) + fibonacci(n - 2)


ORDINARY = {
    "nested lambda": lambda column: column.map(lambda value: value**2),
    "second of a line": (lambda x: x**3, lambda x: x**2)[1],
    "f-string": lambda x: x ** int(f"{options['power']:d}"),
    "cached and recursive": lambda x: x ** fibonacci(3),
    "private names and super": Derived(),
    "dataclass": Power(),
    "shared variables": closures(),
    "decorated": decorated,
    "partial": functools.partial(decorated, power=2),
    "vectorized": np.vectorize(lambda value: value**2, otypes=[float]),
}


@pytest.mark.parametrize("name", ORDINARY)
def test_ordinary_code_loads_without_its_module_on_any_python(name, monkeypatch):
    content = saved("function(x)", function=ORDINARY[name])
    monkeypatch.setitem(sys.modules, __name__, ModuleType(__name__))
    assert_allclose(evaluated(content), X**2)
    monkeypatch.setattr(importlib.util, "MAGIC_NUMBER", b"another Python")
    assert_allclose(evaluated(pickle.dumps(pickle.loads(content))), X**2)


# What saving says


class Kind(enum.Enum):
    SQUARE = 2


LOCK = threading.Lock()


def locked(x):
    with LOCK:
        return x**2


def takes_options(x, given):
    return x ** given["power"]


def has_default(x, given=record):
    return x**given.power


def imports_late(x):
    import tests.helpers  # noqa: F401, PLC0415

    return x**2


typed = eval("lambda x: x**2", {})


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("takes_options(x, options)", "whole of options is in the file.*'password'"),
        ("takes_options(x, options['model'])", "whole of options is in the file, with 'token'"),
        ("x ** options[KEY]", "whole of options is in the file.*'password'"),
        ("config.raised(x)", "whole of config is in the file, with 'password'"),
        ("has_default(x)", "whole of a default of has_default.*'password'"),
        ("x ** frame.loc[frame.power > 0, 'power'].mean()", "whole of a frame.*'name'"),
        ("np.apply_along_axis(config, 0, x)", "whole of config is in the file.*'password'"),
        ("x ** int(os.getenv(KEY + '_unset', '2'))", "environment in which the file is loaded"),
        ("x ** options['power'] * len(f'{len(options)}')", "whole of options is in the file"),
        ("x ** Kind(2).value", "Kind is saved by name only"),
        ("locked(x)", "locked is saved by name only.*lock"),
        ("imports_late(x)", "imports_late imports tests.helpers"),
        ("typed(x)", "<lambda> has no source"),
        ("(lambda f: f(x))(by_text)", "by their names in text"),
    ],
)
def test_saving_says_what_falls_short(term, message):
    with pytest.warns(DataWarning, match=message):
        content = saved(term, by_text=lambda x: x ** eval("len('ab')"))
    assert_allclose(evaluated(content), X**2)


def test_a_table_to_look_up_and_a_copy_give_no_warning():
    content = saved("x.map(labels)", labels={1.0: "low", 2.0: "low", 3.0: "high"})
    assert evaluated(content).tolist() == ["low", "low", "high"]
    fit = sv.SurveyGLM.from_formula("y ~ typed(x)", DESIGN).fit()
    assert_same(copy.deepcopy(fit), fit)


class Guarded:
    def __init__(self):
        self.lock = LOCK

    def __getstate__(self):
        return {}

    def __call__(self, x):
        with self.lock:
            return x**2


def test_a_copy_has_the_attributes_that_an_object_would_not_save():
    guarded = Guarded()  # noqa: F841
    assert_allclose(capture("guarded(x)", ["x"]).namespace["guarded"](X), X**2)


@pytest.mark.parametrize("term", ["x ** squares.flat[1]", "x ** len(labels)", "x ** by.x.ngroups"])
def test_views_of_arrays_and_frames_are_saved(term):
    groups = pd.DataFrame({"x": [1, 2]}).groupby("x")
    content = saved(term, squares=np.array([1, 2]), labels=pd.Index(["a", "b"]), by=groups)
    assert_allclose(evaluated(content), X**2)


def test_a_copy_shares_a_cache():
    assert capture("fibonacci(x)", ["x"]).namespace["fibonacci"] is fibonacci


def test_an_attribute_that_is_left_out_is_named():
    mean = sv.mean(DESIGN, "y")
    mean.lock = LOCK
    with pytest.warns(DataWarning, match="'lock' is left out"):
        assert not hasattr(pickle.loads(pickle.dumps(mean)), "lock")


@pytest.mark.parametrize("source", ["lambda d: f'{d['a']}'", "def first[T](x): return x"])
def test_newer_syntax_is_noticed(source):
    assert not suits_oldest_python(source)
    assert suits_oldest_python("""lambda d: f"{d['a']:>{2}}" """)


# Whose code it is


@pytest.fixture
def imported(tmp_path, monkeypatch):
    """Return a function that imports a new module of the test's folder from some place."""
    (tmp_path / "lib").mkdir()
    (tmp_path / "lib" / "squares.py").write_text("def square(x):\n    return x ** 2\n")

    def load(place):
        monkeypatch.syspath_prepend(place)
        return importlib.import_module("squares")

    yield load
    del sys.modules["squares"]


@pytest.mark.parametrize("way", ["target", "user site"])
def test_a_library_is_known_wherever_it_is_installed(way, imported, tmp_path):
    place = tmp_path / "lib"
    if way == "user site":
        place = place.rename(tmp_path / "site-packages")
    else:
        (place / "squares-1.0.dist-info").mkdir()
        (place / "squares-1.0.dist-info" / "RECORD").write_text("squares.py,,\n")

    square = imported(place).square
    assert is_library("squares")
    assert pickle.loads(saved("square(x)", square=square)).namespace["square"] is square


def test_a_users_module_is_saved_with_the_code_that_ran(imported, tmp_path, monkeypatch):
    squares = imported(tmp_path / "lib")
    content = saved("squares.square(x)", squares=squares)
    (tmp_path / "lib" / "squares.py").write_text("def square(x):\n    return x ** 2.5\n")
    with pytest.warns(DataWarning, match="square has no source, or its file has changed"):
        saved("squares.square(x)", squares=squares)
    monkeypatch.setattr(importlib.util, "MAGIC_NUMBER", b"another Python")
    squares.square = None
    assert_allclose(evaluated(content), X**2)


def test_threads_save_at_once():
    def squared(name):
        return evaluated(saved("function(x)", function=ORDINARY[name]))

    with ThreadPoolExecutor(4) as pool:
        assert_allclose(list(pool.map(squared, ORDINARY)), [X**2] * len(ORDINARY))
