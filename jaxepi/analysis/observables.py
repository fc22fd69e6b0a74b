from ..simulation.quantities import read_quantity


def observables_of(model):
    return [read_quantity(model, n) for n in model.state_names]
