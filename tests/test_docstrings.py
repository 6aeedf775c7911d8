"""Every public function and class is documented in full, and its example gives what it shows."""

import doctest
import inspect
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
import pytest

import bayesspec as bs
from tests.public import OWNERS, documented

IMPORTED = {"bs": bs, "np": np, "pd": pd, "pm": pm, "Path": Path}  # as docs/api/index.md says


def section(thing, title):
    found = re.search(
        rf"^{title}\n-+\n(.*?)(?=\n\n\w+\n-+\n|\Z)", inspect.getdoc(thing), re.S | re.M
    )
    return found[1] if found else ""


@pytest.mark.parametrize("name", OWNERS)
def test_parameters_and_results_are_typed_and_described(name):
    for thing in documented(name):
        assert ">>>" in section(thing, "Examples"), thing
        is_class = inspect.isclass(thing)
        if is_class and (name not in bs.__all__ or issubclass(thing, bs.Fit | Warning)):
            continue  # users never construct it
        signature = inspect.signature(thing)
        heads = re.findall(r"^\w.*", section(thing, "Parameters"), re.M)
        given = {key: p.annotation for key, p in signature.parameters.items() if key != "self"}
        assert set(", ".join(heads).split(", ")) - {""} == set(given), thing
        assert not {str(hint) for hint in given.values()} & {"typing.Any", "Any"}, thing
        if not is_class and signature.return_annotation is not None:
            assert section(thing, "Returns"), thing


@pytest.mark.manual
@pytest.mark.filterwarnings("ignore::bayesspec.BayesspecWarning")  # as published fits give
@pytest.mark.parametrize("name", OWNERS)
def test_the_examples(name, tmp_path, monkeypatch):
    """That of a method goes on from that of its class."""
    monkeypatch.chdir(tmp_path)
    known, runner = dict(IMPORTED), doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE)
    for thing in documented(name):
        text = inspect.getdoc(thing)
        example = doctest.DocTestParser().get_doctest(text, known, thing.__qualname__, None, 0)
        assert runner.run(example, clear_globs=False).failed == 0
        if inspect.isclass(thing):
            known = example.globs
