"""The policy file: one JSON document with a format version and a checksum, written atomically."""

from __future__ import annotations

import hashlib
import json
import os
import shutil
import uuid
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from pyomo_ddr.errors import FileError, InputError
from pyomo_ddr.policies.predictors import LEAF, Linear, Predictor, Tree
from pyomo_ddr.programme.encoding import (
    decode_floats,
    decode_indices,
    decode_programme,
    encode_floats,
    encode_programme,
    require,
    typed,
)
from pyomo_ddr.programme.programme import Programme

FORMAT = "pyomo-ddr policy"
VERSION = 1

FIGURES = ("objective", "lam", "mu", "rho", "tau", "gap")
FACTS = ("feature_names", "form", "anchor", "status", *FIGURES)

_HEAD = 4096


def save(path: Any, programme: Programme, predictor: Predictor, facts: Mapping[str, Any]) -> None:
    """Write a policy's parts, so that `path` is always either the old file or the whole new one."""
    figures = {name: None if facts[name] is None else encode_floats(facts[name]) for name in FIGURES}
    content = {
        "training": {**facts, **figures},
        "predictor": _encode_predictor(predictor),
        "problem": encode_programme(programme),
    }
    try:
        _decode_predictor(content["predictor"], len(programme.outputs))
    except ValueError as error:
        raise InputError(f"Cannot save the policy to '{path}': {error}. Train it again.") from error
    document = {"format": FORMAT, "version": VERSION, "sha256": checksum(content), "content": content}
    text = json.dumps(document, allow_nan=False) + "\n"
    target = Path(os.path.realpath(_path(path)))  # through a link, not over it
    draft = target.parent / f".{uuid.uuid4().hex}.tmp"
    try:
        if target.exists() and not target.is_file():
            raise OSError("it is not a regular file")
        try:
            with open(draft, "x", encoding="utf-8") as stream:
                if target.exists():
                    shutil.copymode(target, draft)
                stream.write(text)
                stream.flush()
                os.fsync(stream.fileno())
            os.replace(draft, target)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        raise FileError(
            f"Cannot save the policy to '{path}': {error.strerror or error}. Nothing there was changed."
        ) from error


def load(path: Any) -> tuple[Programme, Predictor, dict[str, Any]]:
    """Read a policy's parts, or name the file and the reason why not."""
    document = _read(_path(path))
    version = document.get("version")
    if type(version) is int and version > VERSION:
        raise _unusable(
            path, f"it has the newer format {version}, and this release reads {VERSION}. Upgrade pyomo-ddr"
        )
    try:
        require(type(version) is int and version == VERSION, f"there is no format version {version!r}")
        content = document["content"]
        require(document["sha256"] == checksum(content), "its checksum does not match")
        programme = decode_programme(content["problem"])
        predictor = _decode_predictor(content["predictor"], len(programme.outputs))
        return programme, predictor, _decode_facts(content["training"], predictor)
    except (ValueError, TypeError, LookupError, OverflowError, RecursionError) as error:
        fault = f"{error} is missing" if isinstance(error, KeyError) else error
        raise _unusable(path, f"it was changed or damaged ({fault}). Restore it, or save it again") from error


def checksum(content: Any) -> str:
    """Return a digest that indentation and the order of keys do not change."""
    return hashlib.sha256(json.dumps(content, sort_keys=True, separators=(",", ":")).encode()).hexdigest()


def _path(path: Any) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"path must be a file's name, not {type(path).__name__}.")
    return Path(path)


def _unusable(path: Any, reason: str) -> InputError:
    return InputError(f"Cannot load a policy from '{path}': {reason}.")


def _read(path: Path) -> dict[str, Any]:
    foreign = _unusable(path, "it is another kind of file. Pass one that Policy.save wrote")
    try:
        with open(path, "rb") as stream:
            head = stream.read(_HEAD).removeprefix(b"\xef\xbb\xbf").lstrip()
            if head and not head.startswith(b"{"):  # a large file of another kind is never read whole
                raise foreign
            data = head + stream.read()
    except OSError as error:
        raise FileError(f"Cannot load a policy from '{path}': {error.strerror}. Check the path.") from error
    try:
        document = json.loads(data)
    except (ValueError, RecursionError) as error:
        reason = "it is cut short or damaged, and no longer valid JSON. Restore it, or save it again"
        raise _unusable(path, reason) from error
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise foreign
    return document


def _encode_predictor(predictor: Predictor) -> dict[str, Any]:
    if isinstance(predictor, Linear):
        return {
            "kind": "linear",
            "coef": encode_floats(predictor.coef),
            "intercept": encode_floats(predictor.intercept),
        }
    return {
        "kind": "tree",
        "n_features": predictor.n_features,
        **{name: getattr(predictor, name).tolist() for name in ("feature", "left", "right")},
        **{name: encode_floats(getattr(predictor, name)) for name in ("threshold", "value")},
    }


def _decode_predictor(data: Any, outputs: int) -> Predictor:
    if data["kind"] == "linear":
        coef, intercept = decode_floats(data["coef"]), decode_floats(data["intercept"])
        fits = (
            coef.ndim in (1, 2) and coef.shape[:-1] == intercept.shape and intercept.shape in ((), (outputs,))
        )
        require(fits, "the weights have the wrong shape")
        require(np.isfinite(coef).all() and np.isfinite(intercept).all(), "a weight is not finite")
        return Linear(coef, intercept)
    require(data["kind"] == "tree", f"there is no predictor of kind {data['kind']!r}")
    threshold, value = decode_floats(data["threshold"]), decode_floats(data["value"])
    nodes, n_features = len(threshold), typed(data["n_features"], int)
    left, right = (decode_indices(data[name], nodes, least=LEAF) for name in ("left", "right"))
    feature = decode_indices(data["feature"], n_features, least=LEAF)
    shapes = {each.shape for each in (threshold, left, right, feature)}
    require(shapes == {(nodes,)} and value.shape == (nodes, outputs), "the tree's arrays do not fit")
    leaf = left == LEAF
    descends = (np.minimum(left, right) > np.arange(nodes)) & (feature != LEAF)
    require((leaf | descends).all(), "the nodes do not form a tree")
    require(np.isfinite(value[leaf]).all() and not np.isnan(threshold).any(), "a node is not finite")
    return Tree(feature, threshold, left, right, value, n_features)


def _decode_facts(data: Any, predictor: Predictor) -> dict[str, Any]:
    facts: dict[str, Any] = {
        name: None if data[name] is None else decode_floats(data[name]).item() for name in FIGURES
    }
    facts.update(
        form=typed(data["form"], str), status=typed(data["status"], str), anchor=typed(data["anchor"], bool)
    )
    if data["feature_names"] is not None:
        names = facts["feature_names"] = tuple(
            typed(name, str) for name in typed(data["feature_names"], list)
        )
        require(len(names) == predictor.sample_shape(0)[-1], "the features and their names differ in number")
    return facts
