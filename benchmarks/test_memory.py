import pytest
from memory import in_fresh_process, operator_job
from problems import Shape


@pytest.mark.parametrize("budget", [0, 100])
def test_a_meta_steps_memory_grows_with_the_coordinates_only_up_to_the_budget(budget):
    small, large = (
        in_fresh_process(operator_job, "meta-step", Shape(4, points, 2, 64, 6, 3), "ours", megabytes)[0]
        for points, megabytes in ((2048, 0), (65536, budget))
    )
    assert large < small + budget + 8  # one layer's activations alone would be 67 MB
