import re
import warnings

import equinox as eqx
import jax
import pytest
from assertions import assert_allclose
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxepi as je
from jaxepi.io.decoding import decode
from jaxepi.io.model_files import from_text, to_text
from jaxepi.model.references import default_names, set_parameters

CLEAN = """\
infected = ["I"]
flows = [
    "S -> I: beta * S * I / N",
    "I -> S: gamma * I",
]
[initial]
S = 990
I = 10
[definitions]
N = "S + I"
[parameters]
beta = [0.8, 0.2]
gamma = 0.4
[environment]
kind = "markov"
generator = [[-1, 1], [2, -2]]
"""
GENERATOR = "[[-1, 1], [2, -2]]"
CHAIN = f'"markov"\ngenerator = {GENERATOR}'
RENEWAL = '"semi-markov"\ntransitions = [[0, 1], [1, 0]]\n'
LAW = "[[environment.holding]]\nlaw = 'fixed'\nduration = "
DOUBLING = "".join(f'd{at + 1} = "d{at} * (1 + d{at})"\n' for at in range(60))


def changed(old, new):
    assert old in CLEAN
    return CLEAN.replace(old, new)


@pytest.mark.parametrize(
    "text",
    [
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace(" ", "\u00a0"),
        CLEAN.replace("->", "→").replace("-", "−").replace("a *", "a ·").replace("*", "×"),
        re.sub('"(.*?)"', r"“\1”", CLEAN),
        changed("gamma = 0.4", "gam\u200bma = .4"),
        changed("0.4", '"2/5"'),
        changed("990", '"10³ − 10"'),
        changed("0.2]", '"1/5"]'),
        changed(GENERATOR, '[["-7/7", 1.], ["sqrt(4)", -2]]'),
        changed("markov", "Markov"),
    ],
    ids=range(11),
)
def test_a_file_as_people_type_it_gives_the_clean_model(text):
    assert eqx.tree_equal(from_text(text), from_text(CLEAN))


@pytest.mark.parametrize(
    ("encoding", "name"),
    [
        *((encoding, "γ") for encoding in ("utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1253")),
        *(
            ("cp1252", "é"),
            ("cp1252", "guérison"),
            ("cp1250", "śmiertelność"),
            ("cp1251", "смерть"),
        ),
    ],
)
def test_names_need_no_quotes_in_any_encoding(tmp_path, encoding, name):
    text = f'flows = []\n[initial]\n{name} = "3·10^2"\n'
    (tmp_path / "m.toml").write_bytes(text.encode(encoding))
    assert je.load(tmp_path / "m.toml").initial == {name: 300}


def test_a_regime_is_found_however_its_accent_is_stored():
    text = CLEAN + 'names = ["humide", "sèche"]\nstart = "se\u0300che"'
    assert from_text(text).environment.start == 1


def test_bytes_that_are_not_text_in_one_encoding_are_refused():
    assert decode("дни".encode("cp1251"), "f", "cp1251") == "дни"
    for content, encoding, message in [
        ("β = 1\nγ = ".encode() + b"\x965", None, "f, line 2: this is not valid utf-8"),
        (b"PK\x03\x04\0\0", None, "not a text file"),
        (b"a", "latin-99", "not an encoding"),
    ]:
        with pytest.raises(je.DataError, match=message):
            decode(content, "f", encoding)


@pytest.mark.parametrize(
    ("old", "new", "line", "remedy"),
    [
        ("beta * S * I", "beta S I", 3, "* is missing between 'beta' and 'S'"),
        ("S * I", "SI", 3, "write S * I"),
        ("gamma * I", "gama * I", 4, "Did you mean 'gamma'"),
        ("gamma * I", "0,4 * I", 4, "write 0.4"),
        ("0.4", "0,4", 13, "write 0.4"),
        ("0.4", '"0·4"', 13, "Write 0.4 or 0 * 4"),
        ("[0.8, 0.2]", "[0,8, 0,2]", 12, "write 0.8"),
        ("0.4", "1/7", 13, "in quotes"),
        ("0.2]", "true]", 12, "must be a number"),
        ("0.4", "-0.4", 4, "gamma = -0.4"),
        ("0.4", '"t"', 13, "Move gamma to the definitions"),
        ("990", "-1", 7, "negative"),
        ("S + I", "S + J", 10, "unknown name 'J'"),
        ("[parameters]", "[paramters]", 11, "Did you mean 'parameters'"),
        ("infected", "infectd", 1, "Did you mean 'infected'"),
        ("generator", "generater", 16, "Did you mean 'generator'"),
        ("kind", "knd", 15, "Did you mean 'kind'"),
        ("markov", "markow", 15, "Did you mean 'markov'"),
        (GENERATOR, "[[0.9, 0.1], [0.2, 0.8]]", 16, "transition matrix"),
        (GENERATOR, "[\n[-1, 1],\n[2, -3]]", 18, "on the diagonal"),
        (GENERATOR, "[[-1, 1], [2, -2]", 16, "not closed"),
        (GENERATOR, '[["-beta", "beta"], [2, -2]]', 16, "must be one number"),
        (GENERATOR, f"{GENERATOR}\nstart = 2", 17, "numbered from 0 to 1"),
        (CHAIN, f"{RENEWAL}{LAW}1\n{LAW}-1", 20, "must be positive"),
        (GENERATOR, f"{GENERATOR}\nperiod = 365", 17, "Move it to the top"),
        ("I = 10", "I = 10\nperiod = 365", 9, "Move it to the top"),
        ("0.4", '0.4\nnoise = ["I: I"]', 14, "Move it to the top"),
        ("I = 10", "I = 10\nI = 3", 9, "given twice"),
        ('N",', 'N"', 4, "comma after each entry"),
        ("infected", "format = 2\nnovelty = 1\ninfected", 1, "Upgrade jaxepi"),
        ("[definitions]", "[functions]", 9, "holds no code"),
        ("0.4", '"9**9**9"', 13, "not a finite real number"),
        ("0.4", "9" * 399, 13, "too large"),
        ("0.4", "9" * 10_000, 13, "at most 400 characters"),
        ("0.4", "[" * 10_000 + "]" * 10_000, 13, "nested at most 8"),
        ("0.4", "{a=" * 10_000, 13, "nested at most 8"),
        ("S + I", "(" * 9_000 + "S" + ")" * 9_000, 10, "nested at most 60"),
        ('N = "S + I"', f'{DOUBLING}d0 = "S"\nN = "d60"', 23, "at most 50,000"),
        ("I = 10", "".join(f"I{at} = 0\n" for at in range(2_000)), 6, "2,000 compartments"),
        (CHAIN, '"schedule"\ntimes = [1]\nregimes = [0, 99999999999]', 17, "1,000 regimes"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_a_mistake_gets_the_file_the_line_and_the_remedy(old, new, line, remedy):
    with pytest.raises(je.ModelError, match=rf"^m\.toml, line {line}: .*{re.escape(remedy)}"):
        from_text(changed(old, new), "m.toml")


def test_a_file_that_is_absent_or_too_large_is_refused(tmp_path):
    with pytest.raises(je.ModelError, match=r"Cannot read .*m\.toml"):
        je.load(tmp_path / "m.toml")
    (tmp_path / "m.toml").write_text(CLEAN + "#" * 2_000_000)
    with pytest.raises(je.ModelError, match=r"m\.toml is too large"):
        je.load(tmp_path / "m.toml")


def test_an_unused_parameter_gets_a_warning():
    text = changed("0.4", '"1 / days"\ndays = 2.5\nmu = 1')
    with pytest.warns(je.ModelWarning, match="line 15: Nothing uses the parameter 'mu'") as caught:
        from_text(text)
    assert len(caught) == 1
    assert from_text(text, warn=False).parameters["gamma"] == 0.4


def test_an_environment_follows_the_parameters_in_it():
    model = from_text(changed(GENERATOR, '[["-a", "a"], [2, -2]]').replace("0.4", "0.4\na = 1"))
    for each in (model.with_parameters(a=6), set_parameters(from_text(to_text(model)), {"a": 6})):
        assert_allclose(each.occupancy(), [0.25, 0.75])
    # The first regime has the share 2 / (2 + a).
    slope = jax.grad(lambda a: set_parameters(model, {"a": a}).occupancy()[0])(1.0)
    assert slope == pytest.approx(-2 / 9)
    assert default_names(model) == ["beta", "gamma", "a"]
    with pytest.raises(je.ModelError, match="Vary a"):
        set_parameters(model, {"speed": 2})
    with pytest.raises(je.ModelError, match="negative"):
        model.with_parameters(a=-1)


def test_switching_that_is_too_fast_to_simulate_is_refused():
    model = from_text(changed(GENERATOR, "[[-1e12, 1e12], [1e12, -1e12]]"))
    with pytest.raises(je.SimulationError, match="averaged"):
        je.simulate(model, [0, 10], key=0)


SWAPS = [
    *"[]{}=,.\"'#\n\\“−β0",
    *("", "[]", "{}", "[[]]", "true", "nan", "-1", "1e400", "2020-01-01", '"gamma"', '"""', "'S'"),
    *("period", "names", "start", "holding", "times", "title", "noise", "initial", "observations"),
    *('"schedule"', '"filtered"', '"averaged"', "\nstart = []", "\nnames = 1", "\n[parameters.a]"),
]
TOKENS = re.findall(r'"[^"]*"|\[\[.*\]\]|[\w.]+|\S|\n', CLEAN)


def test_the_file_to_damage_is_sound():
    assert from_text("".join(TOKENS)).compartments == from_text(CLEAN).compartments


@settings(max_examples=400)
@given(st.dictionaries(st.sampled_from(range(len(TOKENS))), st.sampled_from(SWAPS), max_size=2))
def test_any_damaged_file_gives_a_model_or_our_own_error(swaps):
    text = "".join(swaps.get(at, token) for at, token in enumerate(TOKENS))
    try:
        with warnings.catch_warnings(action="ignore", category=je.ModelWarning):
            outcome = to_text(from_text(text, "m.toml"))
    except je.ModelError as error:
        outcome = str(error)
    assert re.match(r"format = 1\n|m\.toml, line \d+: ", outcome)


@settings(max_examples=200)
@given(st.binary(max_size=30) | st.text(max_size=30).map(str.encode))
def test_any_bytes_give_our_own_error(content):
    with pytest.raises((je.DataError, je.ModelError), match=r"^m\.toml"):
        from_text(decode(content, "m.toml"), "m.toml")
