import numpy as np
import pytest

from botorch_regime.problem.expressions import read_comparisons


def read(text):
    (comparison,) = read_comparisons(text, "constraints")
    return comparison.terms, comparison.level, comparison.is_equality


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("s <= S", ({"S": 1, "s": -1}, 0, False)),
        ("a + b = 1", ({"a": -1, "b": -1}, -1, True)),
        ("2 * (a - 3) / 4 >= -b", ({"a": 0.5, "b": 1}, 1.5, False)),
        ("served \u2265 85%", ({"served": 1}, 0.85, False)),
        ("`night shift` * 2 >= 1_000", ({"night shift": 2}, 1000, False)),
        ("return >= 1e-2", ({"return": 1}, 0.01, False)),
        ("gr\u00f6\u00dfe - -.5 >= 0", ({"gr\u00f6\u00dfe": 1}, -0.5, False)),
    ],
)
def test_readings(text, expected):
    assert read(text) == expected


def test_a_chain_is_one_constraint_for_each_sign():
    assert [c.text for c in read_comparisons("1 <= a < b", "constraints")] == ["1 <= a", "a < b"]


@pytest.mark.parametrize(
    "text", ["a * b <= 1", "a ** 2 <= 1", "a^2 <= 1", "1 / a <= 1", "abs(a) <= 1"]
)
def test_a_nonlinear_term_is_refused_as_such(text):
    with pytest.raises(ValueError, match="nonlinear"):
        read(text)


@pytest.mark.parametrize(
    "text",
    ["", "a", "a <=", "a != 1", "a <= 1,000", "2 a <= 1", "a - a <= 1", "a / 0 <= 1", "a <= 1e999"]
    + ["(a <= 1", "a <= 1 or b <= 1", "(" * 500 + "a" + ")" * 500 + " <= 1", "a => 1"],
)
def test_other_text_is_refused(text):
    with pytest.raises(ValueError, match="Cannot read"):
        read(text)


def test_text_is_never_evaluated(tmp_path):
    with pytest.raises(ValueError, match="constraint"):
        read(f"a <= len(open({str(tmp_path / 'made')!r}, 'w').name)")
    assert not list(tmp_path.iterdir())


def test_random_linear_text_reads_as_it_was_built():
    rng = np.random.default_rng(0)

    def build(depth, values):
        number = round(rng.uniform(0.1, 9), 2)
        kind = rng.integers(2 if depth > 3 else 7)
        if kind < 2:
            name = rng.choice(list(values))
            return (str(number), number) if kind else (name, values[name])
        (a, u), (b, v) = build(depth + 1, values), build(depth + 1, values)
        return [
            (f"{a} + {b}", u + v),
            (f"{a}-({b})", u - v),
            (f"{number}*({a})", number * u),
            (f"( {a} ) / {number}", u / number),
            (f"-({a})", -u),
        ][kind - 2]

    for _ in range(300):
        values = dict(zip("abc", rng.normal(size=3), strict=True))
        (left, u), (right, v) = build(0, values), build(0, values)
        terms, level, _ = read(f"{left} + d >= {right}")
        assert sum(c * values.get(name, 0) for name, c in terms.items()) - level == pytest.approx(
            u - v
        )


def test_random_text_is_read_or_refused_clearly():
    rng, read_count = np.random.default_rng(0), 0
    pieces = [*"ab1.e+-*/()`%_ ,[]\n\u0663\u00b2", "<=", ">", "==", "**", "0", "9e9", "a<=", "<=1"]
    for _ in range(5000):
        text, message = "".join(rng.choice(pieces, rng.integers(1, 8))), "constraint"
        try:
            read_count += len(read_comparisons(text, "constraints"))
        except ValueError as error:
            message = str(error)
        assert "constraint" in message
    assert read_count > 20
