"""How a published system takes a choice of incidence function."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from jax.typing import ArrayLike

from ..errors import ModelError, suggestion
from ..model import Model
from ..model.values import ParameterLike

Incidence = str | Callable[..., ArrayLike]
"""The name of a family, an expression, or a JAX function."""
Initial = Mapping[str, ArrayLike | str]


class SystemBuilder:
    """Gathers the definitions and functions that incidence choices add to a system."""

    def __init__(self, **definitions: str) -> None:
        self.definitions = definitions
        self.functions: dict[str, Callable] = {}

    def choose(
        self, name: str, choice: Incidence, arguments: Sequence[str], families: Mapping[str, str]
    ) -> str:
        """The text that stands for the incidence `name` in a flow."""
        if callable(choice):
            self.functions[name] = choice
            return f"{name}({', '.join(arguments)})"
        if not isinstance(choice, str):
            raise ModelError(f"{name} must be a family's name, an expression or a function.")
        if choice not in families and choice.replace("-", "").isalpha() and len(choice) > 3:
            raise ModelError(
                f"Unknown family {choice!r} for {name}. {suggestion(choice, families)}"
            )
        self.definitions[name] = families.get(choice, choice)
        return name

    def model(
        self,
        defaults: Initial,
        initial: Initial | None,
        parameters: Mapping[str, ParameterLike],
        **declaration: Any,
    ) -> Model:
        """The system, refusing a parameter that it does not use, which is most likely misspelt."""
        for name in initial or ():
            if name not in defaults:
                raise ModelError(f"Unknown compartment {name!r}. {suggestion(name, defaults)}")
        model = Model(
            initial={**defaults, **(initial or {})},
            parameters=parameters,
            definitions=self.definitions,
            functions=self.functions,
            **declaration,
        )
        used = model.equations.parameters_in_use
        used.update(name for formula in model.formulas for name in formula.needs)
        for name in parameters.keys() - used:
            raise ModelError(
                f"This system does not use a parameter {name!r}. {suggestion(name, sorted(used))}"
            )
        return model
