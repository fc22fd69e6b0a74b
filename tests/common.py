"""Small models and helpers that several tests share."""

import os
import subprocess
import sys

import numpy as np
import pytest

import jaxepi as je

TWO_REGIMES = [[-1, 1], [2, -2]]
THREE_REGIMES = np.array([[-1.0, 0.7, 0.3], [0.5, -2.0, 1.5], [0.4, 0.2, -0.6]])


def sis(**changes):
    declaration = {
        "initial": {"S": 990, "I": 10},
        "infected": ["I"],
        "flows": ["S -> I: beta * S * I / N", "I -> S: gamma * I"],
        "definitions": {"N": "S + I"},
        "parameters": {"beta": 0.8, "gamma": 0.4},
    }
    return je.Model(**declaration | changes)


def noisy_sis():
    return sis(
        noise=["I: sigma * I"],
        parameters={"beta": [0.8, 0.2], "gamma": 0.4, "sigma": 0.1},
        environment=je.Markov(TWO_REGIMES),
    )


def seir(beta, environment=None, transmission="beta", **changes):
    declaration = {
        "initial": {"S": 0.99, "E": 0, "I": 0.01, "R": 0},
        "infected": ["E", "I"],
        "flows": [f"S -> E: {transmission} * S * I", "E -> I: onset * E", "I -> R: gamma * I"],
        "parameters": {"beta": beta, "onset": 0.5, "gamma": 0.25},
        "environment": environment,
    }
    return je.Model(**declaration | changes)


def seir_matrix(beta, onset=0.5, gamma=0.25):
    return np.array([[-onset, beta], [onset, -gamma]])


def stationary(generator):
    generator = np.asarray(generator, float)
    system = np.vstack([generator.T, np.ones(len(generator))])
    return np.linalg.lstsq(system, np.eye(len(system))[-1])[0]


def slow_except(quick, cases):
    """Arguments for `parametrize`, of which only the `quick` ones are among the quick tests."""
    assert set(quick) <= set(cases)
    return [
        pytest.param(
            *case if isinstance(case, tuple) else [case],
            marks=[] if case in quick else pytest.mark.slow,
        )
        for case in cases
    ]


def python(*arguments, folder=None, **variables):
    """A finished Python process, with these extra environment variables."""
    return subprocess.run(
        [sys.executable, *arguments],
        cwd=folder,
        env=os.environ | variables,
        capture_output=True,
        encoding="utf-8",
        check=False,
    )
