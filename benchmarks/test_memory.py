from memory import in_fresh_process, operator_job
from problems import Shape


def test_a_meta_steps_memory_does_not_grow_with_the_coordinates():
    small, large = (
        in_fresh_process(operator_job, "meta-step", Shape(4, points, 2, 64, 6, 3), "ours")[0]
        for points in (2048, 65536)
    )
    assert large < small + 8  # one layer's activations alone would be 67 MB
