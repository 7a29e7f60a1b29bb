from concurrent.futures import ThreadPoolExecutor

import pytest

from dagrun.errors import UsageError
from dagrun.worker.retirement import SlotLimits, SlotUsage, parse_size


@pytest.mark.parametrize(
    ("text", "size"),
    [("2GB", 2 * 10**9), ("500 mb", 500 * 10**6), ("1.5GiB", 3 * 2**29), ("512Mi", 2**29)],
)
def test_sizes(text, size):
    assert parse_size(text) == size


@pytest.mark.parametrize(
    ("name", "text"),
    [("MEMORY", text) for text in ("2048", "0GB", "-1GB", "lots")]
    + [("STEPS", text) for text in ("0", "-1", "1.5", "many")],
)
def test_a_bad_limit_is_refused_by_name(monkeypatch, name, text):
    monkeypatch.setenv(f"DAGRUN_MAX_{name}_PER_SLOT", text)
    with pytest.raises(UsageError, match=f"DAGRUN_MAX_{name}_PER_SLOT: '{text}' is not"):
        SlotLimits.from_env()


def test_steps_are_counted_from_any_thread():
    usage = SlotUsage(SlotLimits(steps=1000))
    with ThreadPoolExecutor(8) as threads:
        for _ in range(999):
            threads.submit(usage.count_step)
    assert not usage.is_spent
    usage.count_step()
    assert usage.is_spent


@pytest.mark.parametrize(("limit", "is_spent"), [("1KB", True), ("1TB", False)])
def test_memory_counts_only_after_a_step(limit, is_spent):
    usage = SlotUsage(SlotLimits(memory_bytes=parse_size(limit)))
    assert not usage.is_spent
    usage.count_step()
    assert usage.is_spent == is_spent
