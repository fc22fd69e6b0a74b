"""Variables, events and covariates in model files, saved runs and on the command line."""

import equinox as eqx
import numpy as np
import pytest
from assertions import assert_allclose, assert_array_equal

import jaxepi as je
from jaxepi.cli import main

FILE = """
flows = ["-> X: rain"]
events = ["every T: X -> : X; x = x - 1.5"]

[initial]
X = 0

[variables]
x = "-T"

[parameters]
T = 2

[covariates]
rain = {ENTRY}
"""
INLINE = '{ times = [0, 1, 3], values = [2, 4.5, 0], interpolation = "constant" }'
IN_TABLE = '{ file = "rain.csv", interpolation = "constant" }'


def written(folder, entry=INLINE, table="day,mm\n0,2\n1,4.5\n3,0\n"):
    (folder / "rain.csv").write_text(table)
    (path := folder / "model.toml").write_text(FILE.replace("{ENTRY}", entry))
    return path


def test_a_covariate_inline_or_in_a_table_and_saved_again(tmp_path):
    series = je.Series([0, 1, 3], [2, 4.5, 0], "constant")
    declared = je.Model(
        {"X": 0},
        ["-> X: rain"],
        events=["every T: X -> : X; x = x - 1.5"],
        variables={"x": "-T"},
        parameters={"T": 2},
        covariates={"rain": series},
    )
    declared.save(tmp_path / "again.toml")
    assert eqx.tree_equal(je.load(tmp_path / "again.toml"), declared)
    assert eqx.tree_equal(je.load(written(tmp_path)), declared)
    assert eqx.tree_equal(je.load(written(tmp_path, IN_TABLE)), declared)
    assert eqx.tree_equal(
        je.load(written(tmp_path, IN_TABLE, "mm,day\n2,0\n4.5,1\n0,3\n")), declared
    )
    named = '{ file = "rain.csv", times = "t", interpolation = "constant" }'
    assert eqx.tree_equal(
        je.load(written(tmp_path, named, "heat;t;rain\n9;0;2\n9;1;4,5\n9;3;0\n")), declared
    )


@pytest.mark.parametrize(
    ("entry", "table", "message"),
    [
        ("[1, 2]", "", "is written as"),
        ("{ times = [0, 1], value = [1, 2] }", "", "Did you mean 'values'"),
        ("{ times = [1, 0], values = [1, 2] }", "", "sorted"),
        ("{ times = [0, 1], values = [1, nan] }", "", "missing"),
        ('{ file = "snow.csv" }', "", "Cannot read"),
        ('{ file = "../rain.csv" }', "", "in the model file's folder"),
        (IN_TABLE, "day,mm\n0,2\n1,\n3,0\n", "line 3, column 'mm'.* is missing"),
        (IN_TABLE, "day,mm\n0,2\n1,wet\n3,0\n", "'wet'.* is not a number"),
        (IN_TABLE, "day,mm\n2020-01-01,2\n2020-01-02,1\n", "holds dates"),
        (IN_TABLE, "day,a,b\n0,2,1\n1,2,1\n", "no column 'rain'"),
    ],
)
def test_a_mistake_is_given_its_line(tmp_path, entry, table, message):
    with pytest.raises(je.ModelError, match=f"line 15: .*{message}"):
        je.load(written(tmp_path, entry, table))


def test_the_new_keys_may_still_name_parameters(tmp_path):
    text = 'flows = ["-> X: events * variables"]\n[initial]\nX = 0\n[parameters]\n'
    (path := tmp_path / "old.toml").write_text(text + 'events = 2\nvariables = "3 * events"\n')
    assert je.load(path).parameters == {"events": 2, "variables": 6}
    path.write_text(text + 'variables = 1\nevents = ["at 1: -> X: 1"]\n')
    with pytest.raises(je.ModelError, match="Move it to the top"):
        je.load(path)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["continuous", "gillespie"])
def test_a_saved_run(tmp_path, method, precision):
    run = je.simulate(je.load(written(tmp_path)), [0, 1, 3], key=0, paths=2, method=method)
    run.save(tmp_path / "run.nc")
    again = je.load(tmp_path / "run.nc")
    assert eqx.tree_equal(again.model, run.model)
    assert_array_equal(again["X"], run["X"])
    assert_array_equal(again["x"][0], [-2, -2, -3.5])


@pytest.mark.slow
def test_the_command_line(tmp_path):
    out = tmp_path / "run.nc"
    arguments = [
        "--set",
        "T=2.5",
        "--horizon",
        "3",
        "--paths",
        "1",
        "--out",
        str(out),
        "--no-cache",
    ]
    assert main(["simulate", str(written(tmp_path, IN_TABLE)), *arguments]) == 0
    assert_allclose(np.asarray(je.load(out)["X"])[0, -1], 2.25)
