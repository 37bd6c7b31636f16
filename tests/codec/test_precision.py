"""The codec's hold on torch's process-wide precision settings."""

import threading

import pytest
import torch

from mscn_fast.codec.precision import full_precision

CPU = torch.device("cpu")


@pytest.fixture(params=["matmul", "conv"])
def setting(request):
    yield getattr(torch.backends.mkldnn, request.param)
    getattr(torch.backends.mkldnn, request.param).fp32_precision = torch.backends.fp32_precision = "none"


def test_the_first_thread_to_leave_does_not_end_it_for_the_other(setting):
    setting.fp32_precision = "bf16"
    entered, may_leave = threading.Event(), threading.Event()

    def first():
        with full_precision(CPU):
            entered.set()
            may_leave.wait()

    (thread := threading.Thread(target=first)).start()
    entered.wait()
    with full_precision(CPU):
        may_leave.set()
        thread.join()
        assert setting.fp32_precision == "ieee"
    assert setting.fp32_precision == "bf16"


def test_an_inherited_setting_goes_on_inheriting(setting):
    torch.backends.fp32_precision = "tf32"
    with full_precision(CPU):
        assert setting.fp32_precision == "ieee"
    assert setting.fp32_precision == "tf32"
    torch.backends.fp32_precision = "ieee"
    assert setting.fp32_precision == "ieee"


def test_a_choice_made_meanwhile_stands(setting):
    setting.fp32_precision = "bf16"
    with full_precision(CPU):
        setting.fp32_precision = "tf32"
    assert setting.fp32_precision == "tf32"
