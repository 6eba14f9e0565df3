"""One expression of a formula: which columns it reads, and its value on any frame."""

import ast
import builtins
import importlib
import unicodedata
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd
import patsy
import patsy.builtins

from fortproxy._design.frames import unknown_column

_BUILTINS = {"np": np, **{name: getattr(patsy.builtins, name) for name in patsy.builtins.__all__}}
_CONSTANTS = (bool, int, float, str, np.generic, type(None))


def caller_namespace(depth: int) -> Mapping[str, Any]:
    """The names visible `depth` calls above the function that asks."""
    return patsy.EvalEnvironment.capture(depth + 1).namespace


def multiplicands(text: str) -> list[str]:
    """The expressions that ``I(u * v / w)`` multiplies. Any other term is its only one."""

    def split(node: ast.expr) -> list[str]:
        if isinstance(node, ast.Call) and ast.unparse(node.func) == "I" and len(node.args) == 1:
            return split(node.args[0])
        if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Mult):
            return split(node.left) + split(node.right)
        if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Div):
            return [*split(node.left), f"1 / ({ast.unparse(node.right)})"]
        return [ast.unparse(node)]

    return split(ast.parse(text.strip(), mode="eval").body)


@dataclass
class Factor:
    """An expression with its columns renamed, so that none can shadow a function.

    `columns` maps each alias in `code` to a column, `names` holds the caller's objects that the
    code uses, and `transforms` patsy's fitted `center`, `bs` and their kind.
    """

    text: str
    code: str
    columns: dict[str, str]
    names: dict[str, Any]
    transforms: dict[str, Any] = field(default_factory=dict)
    levels: list[Any] | None = None
    row_by_row: bool = True

    @classmethod
    def parse(cls, text: str, columns: Collection[Any], namespace: Mapping[str, Any]) -> "Factor":
        """Find what `text` refers to, without evaluating it."""
        try:
            tree = ast.parse(text.strip(), mode="eval")
        except SyntaxError:
            raise ValueError(
                f"Cannot read the term {text!r}. Write a name with spaces or symbols as "
                'Q("the name"), or give the role as a list of column names.'
            ) from None
        if isinstance(tree.body, ast.Tuple):
            raise ValueError(f"Cannot read the term {text!r}. Separate terms by + and not commas.")
        if isinstance(tree.body, ast.BinOp) and isinstance(tree.body.op, ast.BitXor):
            raise ValueError(f"Cannot read the term {text!r}. For a power, write I(x**2).")
        resolver = _Resolver(text, tree, columns, namespace)
        code = ast.unparse(resolver.visit(tree))
        if not resolver.aliases:
            raise unknown_column(text, columns)
        aliases = {alias: name for name, alias in resolver.aliases.items()}
        return cls(text, code, aliases, resolver.names)

    @property
    def variables(self) -> frozenset[str]:
        """The columns that the expression reads."""
        return frozenset(self.columns.values())

    @property
    def is_column(self) -> bool:
        """Whether the expression is a column and nothing more."""
        return self.code in self.columns

    def learn(self, data: Mapping[str, pd.Series]) -> "Factor":
        """A copy whose stateful transforms are fitted to `data`."""
        if self.is_column:
            return replace(self)
        factor = patsy.EvalFactor(self.code)
        state: dict[str, Any] = {}
        environment = patsy.EvalEnvironment([self.names, _BUILTINS])
        try:
            for step in range(factor.memorize_passes_needed(state, environment)):
                with np.errstate(all="ignore"):
                    factor.memorize_chunk(state, step, self._inputs(data))
                factor.memorize_finish(state, step)
        except Exception as error:
            raise self._failure(error) from error
        return replace(self, code=state["eval_code"], transforms=state["transforms"])

    def evaluate(self, data: Mapping[str, pd.Series]) -> Any:
        """The expression's value, as the user's code returns it."""
        inputs = self._inputs(data)
        if self.is_column:
            return inputs[self.code]
        # The user's own function may write to its argument.
        inputs = {alias: column.copy() for alias, column in inputs.items()}
        try:
            with np.errstate(all="ignore"):
                return eval(self.code, {**_BUILTINS, **self.names, **self.transforms, **inputs})
        except Exception as error:
            raise self._failure(error) from error

    def _inputs(self, data: Mapping[str, pd.Series]) -> dict[str, pd.Series]:
        return {alias: data[name] for alias, name in self.columns.items()}

    def _failure(self, error: Exception) -> ValueError:
        cause = error.__cause__ or error
        if isinstance(cause, NotImplementedError) and "knots" in str(cause):
            return ValueError(
                f"{self.text!r} is not defined outside the range of the fitted data. Give bs() a "
                "lower_bound and an upper_bound, or use cr()."
            )
        return ValueError(f"Cannot evaluate {self.text!r}: {type(cause).__name__}: {cause}")

    def __getstate__(self) -> dict[str, Any]:
        # patsy's transforms refuse to pickle, and the user's functions may hold their data.
        return {
            **vars(self),
            "names": {name: Reference.of(value) for name, value in self.names.items()},
            "transforms": {name: Reference.of(value) for name, value in self.transforms.items()},
        }

    def restored(self, namespace: Mapping[str, Any]) -> "Factor":
        """Undo pickling. What could not be stored is looked up in `namespace`."""

        def revive(stored: dict[str, Any]) -> dict[str, Any]:
            return {
                name: value.revive(name, self.text, namespace)
                if isinstance(value, Reference)
                else value
                for name, value in stored.items()
            }

        return replace(self, names=revive(self.names), transforms=revive(self.transforms))


@dataclass
class Reference:
    """How to get an object back: a module, a library's function or instance, or not at all."""

    module: str | None = None
    name: str | None = None
    state: dict[str, Any] | None = None

    @classmethod
    def of(cls, value: Any) -> Any:
        if isinstance(value, ModuleType):
            return cls(value.__name__)
        if isinstance(value, np.ufunc) and (name := value.__name__) in vars(np):
            return cls("numpy", name)
        if type(value).__module__.startswith("patsy."):
            return cls(type(value).__module__, type(value).__name__, vars(value))
        items = value if isinstance(value, list | tuple) else [value]
        numbers = isinstance(value, np.ndarray) and value.dtype != object
        if numbers or all(isinstance(item, (*_CONSTANTS, cls)) for item in items):
            return value
        return cls()

    def revive(self, name: str, text: str, namespace: Mapping[str, Any]) -> Any:
        if self.module is None:
            if name not in namespace:
                raise ValueError(
                    f"The term {text!r} uses your own {name!r}, which is not saved with a result. "
                    f"Define {name!r} as it was at the fit, then call predict again."
                )
            return namespace[name]
        found = importlib.import_module(self.module)
        if self.name is None:
            return found
        member = getattr(found, self.name)
        if self.state is None:
            return member
        instance = member.__new__(member)
        vars(instance).update(self.state)
        return instance


class _Resolver(ast.NodeTransformer):
    """Replace columns by aliases, and collect the other names from the caller."""

    def __init__(
        self, text: str, tree: ast.AST, columns: Collection[Any], namespace: Mapping[str, Any]
    ) -> None:
        self.text, self.columns, self.namespace = text, columns, namespace
        self.aliases: dict[str, str] = {}
        self.names: dict[str, Any] = {}
        self.bound = {
            node.arg if isinstance(node, ast.arg) else node.id
            for node in ast.walk(tree)
            if isinstance(node, ast.arg)
            or (isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store))
        }

    def visit_Call(self, node: ast.Call) -> ast.AST:
        if not isinstance(node.func, ast.Name):
            return self.generic_visit(node)
        if node.func.id == "Q" and len(node.args) == 1:
            argument = node.args[0]
            if isinstance(argument, ast.Name):
                return self._alias(self.namespace.get(argument.id, argument.id))
            return self._alias(getattr(argument, "value", ast.unparse(argument)))
        self._capture(node.func.id, called=True)
        node.args = [self.visit(argument) for argument in node.args]
        node.keywords = [self.visit(argument) for argument in node.keywords]
        return node

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        dotted = ast.unparse(node)
        return self._alias(dotted) if dotted in self.columns else self.generic_visit(node)

    def visit_Name(self, node: ast.Name) -> ast.AST:
        if node.id in self.bound:
            return node
        if node.id in self.columns:
            return self._alias(node.id)
        for column in self.columns:  # Python normalises identifiers, and pandas does not
            if isinstance(column, str) and unicodedata.normalize("NFKC", column) == node.id:
                return self._alias(column)
        self._capture(node.id, called=False)
        return node

    def _alias(self, column: Any) -> ast.Name:
        if column not in self.columns:
            raise unknown_column(column, self.columns)
        return ast.Name(self.aliases.setdefault(column, f"_column{len(self.aliases)}"), ast.Load())

    def _capture(self, name: str, called: bool) -> None:
        value = self.namespace.get(name)
        if name in self.namespace and (callable(value) or not called):
            self.names[name] = value
        elif name not in _BUILTINS and not hasattr(builtins, name):
            if called:
                meant = f"np.{name}" if hasattr(np, name) else "C" if name == "factor" else None
                hint = f" Did you mean {meant}()?" if meant else ""
                raise ValueError(
                    f"The term {self.text!r} calls {name!r}, which is not defined.{hint}"
                )
            raise unknown_column(name, self.columns)
