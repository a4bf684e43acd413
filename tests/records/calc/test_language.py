"""The calc language against base's own compiler and evaluator, called in libCom."""

import ctypes
import math
from types import SimpleNamespace

import pytest
from epicscorelibs.path import get_lib
from hypothesis import example, given, settings
from hypothesis import strategies as st

from records.calc import ARGUMENTS, CalcError, compile_expression
from records.calc.parser import MAX_DEPTH, MAX_LENGTH

COM = ctypes.CDLL(get_lib("Com"))
UNARY = (
    "! - ~ NOT ABS CEIL FLOOR NINT ISINF SQR SQRT EXP LN LOG LOGE SIN COS TAN ASIN ACOS ATAN SINH COSH TANH"
)
BINARY = "| || OR XOR & && AND << >> >>> < <= = == != # >= > + - * / ^ **"
LEAVES = "A b C U VAL PI D2R R2D 0 1 2 3. .5 1e3 2.5E-2 0x1F 0xFFFFFFFF 4294967295 Inf NaN"
EDGES = [
    0.0,
    -0.0,
    1.0,
    -1.0,
    0.5,
    -2.5,
    31.0,
    33.0,
    2.0**31,
    -(2.0**31),
    2.0**32 + 5,
    1e19,
    math.inf,
    math.nan,
]


def words(text):
    return st.sampled_from(text.split())


def combined(inner):
    several = st.lists(inner, min_size=1, max_size=4).map(",".join)
    return st.one_of(
        st.tuples(inner, words(BINARY), inner).map(" ".join),
        st.tuples(words(UNARY), inner).map(" ".join),
        st.builds("{}({})".format, words(UNARY) | st.just(""), inner),
        st.builds("{}({},{})".format, words("ATAN2 FMOD"), inner, inner),
        st.builds("{}({})".format, words("MIN MAX FINITE ISNAN"), several),
        st.builds("{}?{}:{}".format, inner, inner, inner),
    )


terms = st.recursive(words(LEAVES), combined, max_leaves=8)
expressions = terms | st.builds("A:={};{};B:={}".format, terms, terms, terms)
numbers = st.sampled_from(EDGES) | st.floats(-1e6, 1e6) | st.floats()


def base(text, values):
    """The result and the arguments afterwards, or None if base refuses the text."""
    program, error = ctypes.create_string_buffer(20 * len(text) + 20), ctypes.c_short()
    if COM.postfix(text.encode(), program, ctypes.byref(error)):
        return None
    arguments = (ctypes.c_double * len(ARGUMENTS))(*(values.get(key, 0) for key in ARGUMENTS))
    result = ctypes.c_double(values.get("VAL", 0))
    return (
        None
        if COM.calcPerform(arguments, ctypes.byref(result), program)
        else [*map(repr, (result.value, *arguments))]
    )


def ours(text, values):
    try:
        expression = compile_expression(text)
    except CalcError:
        return None
    scope = SimpleNamespace(**{key: float(values.get(key, 0)) for key in (*ARGUMENTS, "VAL")})
    result = expression.evaluate(scope)
    assert type(result) is float
    return [*map(repr, (result, *(getattr(scope, key) for key in ARGUMENTS)))]


@settings(max_examples=400)
@given(expressions, st.fixed_dictionaries(dict.fromkeys(("A", "B", "C", "U", "VAL"), numbers)))
def test_results_are_those_of_base_to_the_bit(text, values):
    assert ours(text, values) == base(text, values) is not None


@pytest.mark.parametrize(
    "form", [f"A {word} B" for word in (*BINARY.split(), "%")] + ["ATAN2(A,B)", "FMOD(A,B)"]
)
def test_binary_operations_at_the_edges(form):
    for a in EDGES:
        for b in EDGES:
            if "%" not in form or b != -1:  # base dies of the most negative integer modulo -1
                assert ours(form, {"A": a, "B": b}) == base(form, {"A": a, "B": b}), (a, b)


def test_unary_operations_and_extremes_at_the_edges():
    for a in [*EDGES, -math.inf, 1000.0]:
        for form in [f"{word}(A)" for word in UNARY.split()] + ["MIN(0,A,-0)", "MAX(A,-0,0)", "MAX(-0,0,A)"]:
            assert ours(form, {"A": a}) == base(form, {"A": a}), (form, a)


@settings(max_examples=300)
@given(
    st.lists(
        words(f"{LEAVES} {BINARY} ! ABS MAX ( ) , ? : := ; 1e999 1e-999 0x 0x100000000 ."), max_size=6
    ).map("".join)
)
@example("")
@example("1;")
@example("A:=1")
@example("1;2")
@example("VAL:=1;2")
@example("AANDB")
@example("MAX1")
def test_the_same_texts_are_refused(text):
    assert ours(text, {"A": 3, "B": 6}) == base(text, {"A": 3, "B": 6})


@given(st.text(max_size=30))
@example("__import__('os').system('true')")
@example("A.__class__")
@example("scope.VAL")
@example("1\nimport os")
@example("A if B else C")
@example("ſin(1)")
def test_any_text_is_an_expression_of_base_or_an_error(text):
    if ours(text, {}) is not None:
        assert text.isascii()
        assert base(text, {}) is not None


def test_compiled_code_names_only_its_scope_and_the_fixed_functions():
    evaluate = compile_expression("A:=SIN(B)%3;MAX(A,VAL)>Inf?NaN:~C").evaluate
    assert evaluate.__globals__["__builtins__"] == {}
    assert set(evaluate.__code__.co_names) <= {*ARGUMENTS, "VAL", *evaluate.__globals__}


@pytest.mark.parametrize("deep", ["-{}", "!{}", "~{}", "({})", "{}<1", "{}|1", "1?1:{}", "{}&&1"])
def test_nesting_works_up_to_its_limit_and_is_refused_beyond(deep):
    text = "A"
    for _ in range(MAX_DEPTH - 1):
        text = deep.format(text)
    assert math.isfinite(compile_expression(text)(A=1))
    with pytest.raises(CalcError, match=f"more than {MAX_DEPTH} deep"):
        compile_expression(deep.format(deep.format(text)))


def test_errors_say_what_and_where():
    with pytest.raises(CalcError, match=r"an operand was expected at character 3 of 'A\+\*'"):
        compile_expression("A+*")
    with pytest.raises(CalcError, match=f"may have {MAX_LENGTH} characters"):
        compile_expression("1+" * MAX_LENGTH + "1")


def test_an_expression_is_compiled_once_and_knows_its_variables():
    expression = compile_expression("B:=A+1;VAL")
    assert compile_expression("B:=A+1;VAL") is expression
    assert (expression.reads, expression.assigns) == ({"A", "VAL"}, {"B"})


def test_random_numbers_differ_and_lie_between_0_and_1():
    values = {compile_expression("RNDM")() for _ in range(20)}
    assert len(values) > 1
    assert all(0 <= value <= 1 for value in values)
