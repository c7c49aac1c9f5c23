import numpy as np
import pytest

import jaxmoo as jm
from jaxmoo.front import storage

LINE = jm.Problem(lambda x: [x, 1 - x], jm.Real(0, 1))


def test_every_kept_sample_opens_or_says_what_it_needs(request):
    opened = set()
    for path in (request.path.parent / "samples").glob("*.jaxmoo"):
        kind = storage.kind_of(path)
        if kind.endswith("dialogue"):
            with pytest.raises(TypeError, match="pass its problem"):
                jm.load(path)
        else:
            opened.add(type(jm.load(path)).__name__)
    assert {"Result", "Posterior", "Sweep", "SavedCall", "Evaluations"} <= opened


def test_a_dialogue_opens_with_its_problem(tmp_path):
    dialogue = jm.decide.STEM(LINE, jm.Exact())
    dialogue.save(tmp_path / "stem")
    np.testing.assert_array_equal(jm.load(tmp_path / "stem", LINE).current.f, dialogue.current.f)


def test_an_unknown_kind_asks_for_an_upgrade(tmp_path):
    storage.write(tmp_path / "new", "novelty", 1, {})
    with pytest.raises(ValueError, match=r"'novelty'.*upgrade jaxmoo"):
        jm.load(tmp_path / "new")
