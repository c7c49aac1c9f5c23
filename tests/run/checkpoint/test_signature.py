import functools
import types

import numpy as np
import pytest

from jaxmoo.run.checkpoint.signature import has_changed, signature_of, unchanged_part


def simulator(table=(1.0, 2.0), mesh=3, helper=lambda x: x + 1):
    settings, table = types.SimpleNamespace(mesh={"cells": mesh}), np.array(table)
    log, counts = [], np.zeros(1)

    def simulate(x):
        log.append(x)
        counts[0] += 1
        return helper(x) * table * settings.mesh["cells"]

    return functools.partial(simulate)


def after_a_run(function, data=None):
    before = signature_of(function, data)
    function(1.0)
    return unchanged_part(before, signature_of(function, data))


def test_what_a_function_changes_by_itself_is_no_change():
    function = simulator()
    after_a_run(function)
    assert not has_changed(after_a_run(function), signature_of(simulator(), None))


@pytest.mark.parametrize(
    "change", [{"table": (1.0, 2.5)}, {"mesh": 4}, {"helper": lambda x: x + 2}]
)
def test_arrays_attributes_and_called_functions_count(change):
    assert has_changed(after_a_run(simulator()), signature_of(simulator(**change), None))


def test_data_counts():
    assert has_changed(after_a_run(simulator(), {"a": 1}), signature_of(simulator(), {"a": 2}))
