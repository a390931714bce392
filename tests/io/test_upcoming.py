"""Looking ahead in a stream of frames."""

import itertools

import pytest

from jaxtrack.pipeline._threads import with_upcoming


@pytest.mark.parametrize("looks", [0, 1, 3, 10])
def test_looking_ahead_reads_only_what_is_asked_and_keeps_an_error_in_its_place(looks):
    read, seen = [], []

    def items():
        for item in range(5):
            read.append(item)
            yield item
        raise OSError("broken")

    with pytest.raises(OSError, match="broken"):
        for item, upcoming in with_upcoming(items()):
            assert list(itertools.islice(upcoming, looks)) == list(range(item + 1, 5))[:looks]
            assert read[-1] == min(item + looks, 4)
            seen.append(item)
    assert seen == read == [0, 1, 2, 3, 4]
