from pathlib import Path

import numpy as np

from hsiscale.storage.mappings import keeping_mappings, mapped_bytes


def mapped(name, start, end):
    with open(name, "rb") as file:
        return mapped_bytes(name, file, start, end)


def is_kept(name):
    return np.shares_memory(mapped(name, 0, 9), mapped(name, 5, 20))


def test_files_are_kept_within_the_budget_and_until_the_block_ends():
    content = np.random.default_rng(0).bytes(100_000)
    for name in "ab":
        Path(name).write_bytes(content)
    with keeping_mappings(150_000):
        assert is_kept("a") and not is_kept("b")
        for name in "ab":
            assert mapped(name, 70_001, 70_100).tobytes() == content[70_001:70_100]
    assert not is_kept("a")
