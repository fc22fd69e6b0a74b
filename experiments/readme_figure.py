"""Draws the README's picture, of the README's example. Run it from the project's folder."""

import numpy as np
from matplotlib.figure import Figure

import jaxepi as je

from .papers.looks import BLUE, RED

ross = je.Model(
    initial={"H": 1e-6, "V": 1e-6},
    infected=["H", "V"],
    flows=["-> H: a * V * (1 - H)", "-> V: b * H * (1 - V)", "H -> : H", "V -> : V"],
    parameters={"a": [4, 0.1], "b": [0.1, 4]},
    environment=je.Markov([[-1, 1], [1, -1]]),
)
figure = Figure((9, 3), layout="constrained")
paths, rates = figure.subplots(1, 2)

ts = np.linspace(0, 50, 501)
for regime in (0, 1):
    alone = je.simulate(ross.in_regime(regime), ts, key=0)
    paths.semilogy(ts, alone["H"][0], color=BLUE, linewidth=1.2)
switched = je.simulate(ross, ts, key=0, paths=12)
paths.semilogy(ts, switched["H"].T, color=RED, alpha=0.5, linewidth=1.2)
paths.text(49, 3e-7, "switching at random", color=RED, ha="right")
paths.text(2, 1e-12, "either regime alone", color=BLUE)
paths.set(xlabel="time", ylabel="share of hosts infected", xlim=(0, 50))

speeds = np.geomspace(0.01, 100, 64)
rates.semilogx(speeds, je.sweep(ross, {"speed": speeds})["threshold"], color=RED)
for model, label, colour in (
    (ross.in_regime(0), "either regime alone", BLUE),
    (ross.averaged(), "the averaged model", "dimgrey"),
):
    rate = float(je.threshold(model))
    rates.axhline(rate, color=colour, linestyle="--", linewidth=1)
    rates.text(3, rate + 0.04, label, color=colour, ha="center")
critical = float(je.critical(ross, "speed", (0.01, 100)))
rates.axhline(0, color="black", linewidth=0.8)
rates.plot(critical, 0, "o", color=RED)
rates.text(1.2 * critical, -0.13, f"persists above {critical:.2f}", color=RED)
rates.set(xlabel="rate of switching", ylabel="λ", xlim=speeds[[0, -1]], ylim=(-0.5, 1.25))

for ax in (paths, rates):
    ax.spines[["top", "right"]].set_visible(False)
figure.savefig("docs/figures/switching.png", dpi=90)
