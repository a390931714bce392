"""A program written against a release keeps working. Each JSON file here records one release."""

import json
from pathlib import Path

import pytest

from tests.released.surface import surface


def positional(words):
    return words[: next((i for i, word in enumerate(words) if word.startswith("*")), len(words))]


def accepts_old_calls(old, new):
    names = {word.split("=")[0]: word for word in new}
    order = [word.split("=")[0] for word in positional(old)]
    added = set(names) - {word.split("=")[0] for word in old}
    return (
        order == list(names)[: len(order)]
        and len(positional(new)) >= len(order)
        and all(word in new or ("=" not in word and word in names) for word in old if word != "*")
        and all("=" in names[name] or name.startswith("*") for name in added)
    )


@pytest.mark.parametrize("release", sorted(Path(__file__).parent.glob("*.json")), ids=lambda path: path.stem)
def test_every_released_name_takes_the_calls_that_it_took(release):
    then, now = json.loads(release.read_text("utf-8")), surface()
    assert not then.keys() - now.keys()
    assert not {
        name: now[name] for name, old in then.items() if old and not accepts_old_calls(old, now[name])
    }


@pytest.mark.parametrize(
    "new", [["b=1", "a"], ["a", "b=2"], ["a", "b=1", "c"], ["a", "*", "b=1"], ["a"], ["a", "c=0", "b=1"]]
)
def test_a_changed_signature_is_noticed(new):
    assert accepts_old_calls(["a", "b=1"], ["a=0", "b=1", "*", "c=2"])
    assert not accepts_old_calls(["a", "b=1"], new)
