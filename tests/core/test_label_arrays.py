from collections import Counter
from unittest.mock import patch

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from bmcr_app.core import label_arrays

IDS = np.array([0, -3, 7, 614454276, 614454277], np.int32)


@given(st.integers(0, 999), st.permutations(range(3)), st.sampled_from([1, -1]), st.sampled_from([1, 50, 10**6]))
def test_runs_give_what_single_voxels_do_in_any_memory_layout(seed, axes, step, slab_voxels):
    rng = np.random.default_rng(seed)
    first = rng.choice(IDS, (3, 1 + seed % 4, 5)).repeat(2, axis=seed % 3).transpose(axes)[::step]
    second = rng.choice(IDS, first.shape)
    new_ids = {7: 2**32 - 1, 614454277: 9}
    with patch.object(label_arrays, "_SLAB_VOXELS", slab_voxels):
        assert label_arrays.region_ids(first) == sorted({*first.flat} - {0})
        assert label_arrays.count_pairs(first, second) == Counter(zip(first.flat, second.flat, strict=True))
        assert list(label_arrays.renumber(first, new_ids).flat) == [new_ids.get(index, 0) for index in first.flat]
        codes, ids = label_arrays.combine([first, second])
    assert np.array_equal(ids[codes], np.stack([first, second], axis=-1))
    assert not ids[0].any()
