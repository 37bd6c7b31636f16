from itertools import pairwise

import pytest
from memory import in_fresh_process, operator_job
from problems import Shape
from trainer import FILE_COUNTS, peak_megabytes


@pytest.mark.parametrize("budget", [0, 100])
def test_a_meta_steps_memory_grows_with_the_coordinates_only_up_to_the_budget(budget):
    small, large = (
        in_fresh_process(operator_job, "meta-step", Shape(4, points, 2, 64, 6, 3), "ours", megabytes)[0]
        for points, megabytes in ((2048, 0), (65536, budget))
    )
    assert large < small + budget + 8  # one layer's activations alone would be 67 MB


def test_training_on_ten_times_the_files_takes_little_more_memory():
    peaks = [peak_megabytes(files) for files in FILE_COUNTS]
    assert all(0 < more <= 1.5 * fewer for fewer, more in pairwise(peaks))
