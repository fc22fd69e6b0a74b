"""An SEIR model with a full contact matrix, and its growth rate worked out without jaxepi."""

import numpy as np

import jaxepi as je

GROUPS, BETA, ONSET, RECOVERY, SWITCHING = 16, np.array([0.04, 0.01]), 0.3, 0.2, 0.1
CONTACTS = np.random.default_rng(0).uniform(0.2, 1, (GROUPS, GROUPS)) + 2 * np.eye(GROUPS)


def age_model() -> je.Model:
    """Groups of equal size, with every entry of the contact matrix as a parameter."""
    groups = range(GROUPS)
    flows = ("S{i} -> E{i}: beta * S{i} * F{i}", "E{i} -> I{i}: onset * E{i}")
    flows += ("I{i} -> R{i}: recovery * I{i}",)
    return je.Model(
        initial={f"{x}{i}": {"S": 1000, "I": 1}.get(x, 0) for i in groups for x in "SEIR"},
        infected=[f"{x}{i}" for i in groups for x in "EI"],
        flows=[flow.format(i=i) for i in groups for flow in flows],
        definitions={f"N{i}": f"S{i} + E{i} + I{i} + R{i}" for i in groups}
        | {f"F{i}": " + ".join(f"c{i}_{j} * I{j} / N{j}" for j in groups) for i in groups},
        parameters={"beta": BETA, "onset": ONSET, "recovery": RECOVERY}
        | {f"c{i}_{j}": CONTACTS[i, j] for i in groups for j in groups},
        environment=je.Markov(SWITCHING * np.array([[-1, 1], [1, -1]])),
    )


def growth_by_brute_force() -> list[tuple[float, float]]:
    """λ and its slope in the first regime's beta, each with a standard error.

    Both regimes share the contact matrix, so the infection settles on its leading eigenvector, and
    λ is that of a product of 2 × 2 matrix exponentials.
    """
    reach = np.linalg.eigvals(CONTACTS).real.max()
    spells = np.random.default_rng(1).exponential(1 / SWITCHING, (2000, 2, 1000))

    def growth(betas: np.ndarray) -> np.ndarray:
        modes = [np.linalg.eig([[-ONSET, b * reach], [ONSET, -RECOVERY]]) for b in betas]
        modes = [(rates.real, vectors.real) for rates, vectors in modes]
        state, logs = np.ones((2, spells.shape[-1])), []
        for cycle in spells:
            for (rates, vectors), lengths in zip(modes, cycle, strict=True):
                state = vectors @ (
                    np.exp(np.outer(rates, lengths)) * np.linalg.solve(vectors, state)
                )
            logs.append(np.log(state.sum(0)))
            state /= state.sum(0)
        # A mean of each path's own ratio would be biased.
        gains, times = np.sum(logs[10:], axis=0), spells[10:].sum((0, 1))
        rate = gains.sum() / times.sum()
        return rate + (gains - rate * times) / times.mean()

    nudge = np.array([1e-6, 0])
    samples = growth(BETA), (growth(BETA + nudge) - growth(BETA - nudge)) / 2e-6
    return [(x.mean(), x.std(ddof=1) / len(x) ** 0.5) for x in samples]
