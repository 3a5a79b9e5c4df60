import math
import tracemalloc

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import fem_westervelt as fw
from fem_westervelt.quantities.formula import Formula

pytestmark = pytest.mark.quick

X = 0.37

# Each example is a text and its value, worked out side by side.
LEAVES = st.one_of(st.sampled_from([("x", X), ("pi", math.pi)]), st.floats(0.1, 9).map(lambda v: (repr(v), v)))
BINARY = {
    "({} + {})": lambda a, b: a + b,
    "({} - {})": lambda a, b: a - b,
    "({} * {})": lambda a, b: a * b,
    "max({}, {})": max,
    "({} / (1 + {}^2))": lambda a, b: a / (1 + b**2),
    "({} < {})": lambda a, b: float(a < b),
    "({} < 1 <= {})": lambda a, b: float(a < 1 <= b),
    "({} > 1 and {} > 1 and x > 0)": lambda a, b: float(a > 1 and b > 1),
    "({} > 1 or not {} > 1)": lambda a, b: float(a > 1 or not b > 1),
}
UNARY = {"(-{})": lambda a: -a, "tanh({})": math.tanh, "abs({})": abs, "sqrt(abs({}))": lambda a: math.sqrt(abs(a))}


def branches(children):
    return st.one_of(
        st.builds(lambda op, a: (op.format(a[0]), UNARY[op](a[1])), st.sampled_from(sorted(UNARY)), children),
        st.builds(
            lambda op, a, b: (op.format(a[0], b[0]), BINARY[op](a[1], b[1])),
            st.sampled_from(sorted(BINARY)),
            children,
            children,
        ),
    )


@given(st.recursive(LEAVES, branches, max_leaves=12))
def test_a_formula_has_the_value_of_its_arithmetic(example):
    text, value = example
    assert Formula(text, ["x"])(x=np.array(X)) == pytest.approx(value, rel=1e-9, abs=1e-9)


@given(st.one_of(st.text(max_size=30), st.text("x pie()+-*/^.,0123456789<=_[]'", max_size=30)))
def test_any_text_is_parsed_or_refused_with_a_message(text):
    try:
        formula = Formula(text, ["x"])
    except fw.InputError as error:
        assert "formula" in str(error) or "argument" in str(error)
    else:
        assert formula(x=np.ones(2)).shape in ((), (2,))


@pytest.mark.parametrize(
    ("text", "value"),
    [("-2^2", -4), ("2**3**2", 512), ("1/2*x", 1), ("+".join(["x"] * 900), 1800), ("9**9**9**9", np.inf)],
)
def test_precedence_and_size(text, value):
    assert Formula(text, ["x"])(x=np.array(2.0)) == value


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("__import__('os').system('true')", "may hold only"),
        ("x.real", "may hold only"),
        ("open(x)", "no function 'open'"),
        ("2*pie", "Did you mean 'pi'"),
        ("0,5*x", "decimal point"),
        ("min(x)", "two or more"),
        ("(" * 51 + "x" + ")" * 51, "nests more than 50"),
        ("x" + " " * 20_000, "longer than 20,000"),
        ("-" * 19_000 + "x", "too many operations"),
    ],
)
def test_refusals(text, message):
    with pytest.raises(fw.InputError, match=message):
        Formula(text, ["x"])


@pytest.mark.parametrize(
    ("text", "exact"),
    [
        (f"max({','.join(['p*p'] * 4900)})", lambda p: p * p),
        (f"min({','.join(f'p+{n}' for n in range(2500, 0, -1))})", lambda p: p + 1),
        ("**".join(["(0*p+1)"] * 500), lambda p: 1 + 0 * p),
    ],
    ids=["max", "min", "powers"],
)
def test_a_long_formula_holds_few_of_its_terms_at_once(text, exact):
    f, pressure = fw.Nonlinearity(text), np.linspace(-1, 1, 50_000)
    tracemalloc.start()
    values = f(pressure)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert np.array_equal(values, exact(pressure))
    assert peak < 20 * pressure.nbytes
