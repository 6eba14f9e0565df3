"""The file format of a saved result.

    magic (10 bytes) | format version (2) | payload length (8) | SHA-256 of payload (32) | payload

The payload is a pickle in which each of the package's records, and each pandas container, is a tag
and a dict of plain fields. So classes may move, and pandas may change, without harm to old files.
A change of fields needs a new `FORMAT_VERSION`, and an entry in `_MIGRATIONS` for the old one.
"""

import dataclasses
import hashlib
import io
import pickle
import struct
from collections.abc import Callable
from typing import Any

import pandas as pd

from fortproxy._design import frames
from fortproxy._design.dataset import TreatmentCoding
from fortproxy._design.factors import Factor, Reference
from fortproxy._design.prediction import Predictor
from fortproxy._design.proximal import ProximalDesign
from fortproxy._design.terms import Atom, Recipe
from fortproxy._inference.bootstrap import Bootstrap
from fortproxy._inference.diagnostics import Diagnostics
from fortproxy._inference.problems import finding
from fortproxy._inference.strength import Strength
from fortproxy._inference.wald import ChiSquareTest
from fortproxy._linalg.clusters import Clusters
from fortproxy._results.record import BridgeRecord, Deferred, Description, Parameter, Record, Rows

FORMAT_VERSION = 2
_MAGIC = b"FORTPROXY\n"
_HEADER = struct.Struct(f">{len(_MAGIC)}sHQ32s")
_CLASSES: dict[str, type] = {
    "atom": Atom,
    "bootstrap": Bootstrap,
    "bridge": BridgeRecord,
    "coding": TreatmentCoding,
    "deferred": Deferred,
    "description": Description,
    "design": ProximalDesign,
    "diagnostics": Diagnostics,
    "factor": Factor,
    "predictor": Predictor,
    "recipe": Recipe,
    "record": Record,
    "reference": Reference,
    "rows": Rows,
    "strength": Strength,
    "test": ChiSquareTest,
}
_TAGS = {cls: tag for tag, cls in _CLASSES.items()}
_KINDS_IN_VERSION_1 = {
    "separation": "overlap",
    "projection": "convergence",
    "bootstrap": "convergence",
}
_MODELS = {
    "FortifiedProximal": "Fortified proximal",
    "Proximal": "Proximal",
    "DoublyRobust": "Doubly robust",
}


def _from_version_1(tag: str, fields: dict[str, Any]) -> dict[str, Any]:
    if tag == "rows" and fields["clusters"] is not None:
        fields["clusters"] = Clusters((fields["clusters"],))
    if tag == "description":
        fields["title"] = f"{_MODELS[fields['model']]} estimates of the average treatment effect"
        fields["n_clusters"] = (fields["n_clusters"],) if fields["n_clusters"] else ()
        fields["settings"]["estimand"] = "ATE"
    if tag == "record":
        named = zip(fields.pop("names"), fields.pop("kinds"), strict=True)
        fields["parameters"] = [Parameter(name, "", kind) for name, kind in named]
        fields["headline"] = len(fields["parameters"]) - 1
        fields["diagnostics"] = fields["diagnostics"]._with(
            finding(_KINDS_IN_VERSION_1.get(kind, kind), text)
            for kind, text in fields.pop("alerts").items()
        )
    return fields


def _fields(obj: Any) -> dict[str, Any]:
    if isinstance(obj, Deferred):
        return {"source": obj.get()}
    if isinstance(obj, Rows):
        columns = {name: frames.plain(obj.frame[name], name) for name in obj.variables}
        return {**vars(obj), "frame": pd.DataFrame(columns).set_axis(obj.frame.index)}
    if "__getstate__" in vars(type(obj)):
        return obj.__getstate__()
    return {each.name: getattr(obj, each.name) for each in dataclasses.fields(obj)}


_MIGRATIONS: dict[int, Callable[[str, dict[str, Any]], dict[str, Any]]] = {1: _from_version_1}


def _restore(tag: str, fields: dict[str, Any]) -> Any:
    if tag == "frame":
        return pd.DataFrame(fields["columns"]).set_axis(fields["index"])
    if tag == "categorical":
        return pd.Categorical.from_codes(fields["codes"], pd.Index(fields["levels"], dtype=object))
    if tag == "index":
        levels = [pd.Index(values, tupleize_cols=False) for values in fields["levels"]]
        index = pd.MultiIndex.from_arrays(levels) if len(levels) > 1 else levels[0]
        return index.set_names(fields["names"])
    return _CLASSES[tag](**fields)


class _Writer(pickle.Pickler):
    def reducer_override(self, obj: Any) -> Any:
        if type(obj) in _TAGS:
            return _restore, (_TAGS[type(obj)], _fields(obj))
        if isinstance(obj, pd.DataFrame):
            columns = {
                name: column.array if column.dtype == "category" else column.to_numpy()
                for name, column in obj.items()
            }
            return _restore, ("frame", {"columns": columns, "index": obj.index})
        if isinstance(obj, pd.Categorical):
            return _restore, ("categorical", {"codes": obj.codes, "levels": list(obj.categories)})
        if isinstance(obj, pd.Index):
            levels = [obj.get_level_values(level).to_numpy() for level in range(obj.nlevels)]
            return _restore, ("index", {"levels": levels, "names": list(obj.names)})
        return NotImplemented


class _Reader(pickle.Unpickler):
    version: int

    def find_class(self, module: str, name: str) -> Any:
        if module.startswith("fortproxy") and name == "_restore":
            return self._migrate
        return super().find_class(module, name)

    def _migrate(self, tag: str, fields: dict[str, Any]) -> Any:
        for version in range(self.version, FORMAT_VERSION):
            fields = _MIGRATIONS[version](tag, fields)
        return _restore(tag, fields)


def encode(record: Record) -> bytes:
    """The bytes of a file."""
    buffer = io.BytesIO()
    _Writer(buffer, protocol=4).dump(record)
    payload = buffer.getvalue()
    digest = hashlib.sha256(payload).digest()
    return _HEADER.pack(_MAGIC, FORMAT_VERSION, len(payload), digest) + payload


def decode(content: bytes, source: str, trust: bool = False) -> Record:
    """The record in a file's bytes. Nothing is unpickled unless the header and checksum fit."""
    if not content:
        raise ValueError(f"{source} is empty or truncated. Save or copy the result again.")
    if not _MAGIC.startswith(content[: len(_MAGIC)]):
        raise ValueError(f"{source} is not a fortproxy result written by Results.save().")
    payload = content[_HEADER.size :]
    _, version, length, digest = _HEADER.unpack(content[: _HEADER.size].ljust(_HEADER.size, b"\1"))
    if len(content) >= _HEADER.size and version > FORMAT_VERSION:
        raise ValueError(
            f"{source} has format version {version}, from a newer fortproxy; this one reads up to "
            f"version {FORMAT_VERSION}. Upgrade fortproxy."
        )
    if len(payload) < length:
        raise ValueError(f"{source} is truncated. Save or copy the result again.")
    if version < 1 or hashlib.sha256(payload).digest() != digest:
        raise ValueError(f"{source} is damaged: its checksum is wrong. Save or copy it again.")
    reader = _Reader(io.BytesIO(payload))
    reader.version = version
    return reader.load()
