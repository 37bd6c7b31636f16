"""The codec, training and the commands on the stub GPU."""

import contextlib
import os
import sys
import threading
import time
import warnings
from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image
from problems import relative_error
from tiny import PHOTO, balls, plain_maml, psnr, thumbnails, tiny, train

import mscn_fast as mf
from mscn_fast.cli import main
from mscn_fast.codec.filter import BorderFilter
from mscn_fast.ops.coding import placement
from mscn_fast.signals.images.modality import Images
from stub_gpu.machine import start
from stub_gpu.runtime import runtime
from stub_gpu.scenarios import status


def command(*arguments):
    with pytest.raises(SystemExit) as stop:
        main(list(map(str, arguments)))
    return stop.value.code


def photos():
    """The whole codec, with its threads, on the second GPU alone."""
    driver, images = start(), [PHOTO[:160, 100:300], PHOTO[:40, :50], *thumbnails(6, 32)]
    expected = [psnr(image, mf.decode(mf.encode(image))) for image in images]
    torch.backends.cuda.matmul.fp32_precision = "tf32"
    forward, settings = BorderFilter.forward, set()

    def watched(self, pixels, *rest):
        if pixels.is_cuda:
            settings.add((torch.backends.cuda.matmul.fp32_precision, torch.backends.cudnn.allow_tf32))
        return forward(self, pixels, *rest)

    BorderFilter.forward, convolve, tensor_cores = watched, torch._convolution, []
    torch._convolution = lambda *given, allow_tf32: tensor_cores.append(allow_tf32) or convolve(*given, allow_tf32)
    with driver.kernel_names() as names:
        files = mf.encode_batch(images, device="cuda:1")
        others = [
            mf.encode(images[0], device="cuda:1", **options)
            for options in ({"psnr": 33}, {"bpp": 1}, {"bits": 6}, {"effort": 3})
        ]
        decoded = mf.decode_batch(files + others, device="cuda:1")
        assert mf.decode(files[1], device="cuda:1", scale=2).shape == (80, 100, 3)
    assert {"forward_kernel", "gradient_kernel"} <= set(names)
    assert {"quantise_context", "write_context", "read_context", "quantise_uniform"} <= set(
        sys.modules["mscn_fast._cuda"].calls
    )
    assert [psnr(*pair) for pair in zip(images, decoded, strict=False)] == pytest.approx(expected, abs=0.2)
    assert all(
        np.abs(x.astype(int) - mf.decode(file)).max() <= 1 for x, file in zip(decoded, files + others, strict=True)
    )
    assert settings == {("ieee", True)} and set(tensor_cores) == {False} and runtime.contexts == {1}
    assert torch.backends.cudnn.conv.fp32_precision == torch.backends.cuda.matmul.fp32_precision == "tf32"


def a_batch_takes_a_fixed_few_transfers():
    """Whatever the number of its pictures, their sizes, and their qualities when they are decoded."""
    start()

    def traffic(work, given):
        runtime.counts.clear()
        return work(given, device="cuda"), (runtime.counts["transfers"], runtime.counts["waits"])

    found = []
    for count in (2, 2, 9):  # the first call checks the kernels
        images = [PHOTO[200 : 232 + 9 * index, 180:220] for index in range(count)] * 2
        files, encoding = traffic(mf.encode_batch, images)
        assert max(abs(len(file) / len(mf.encode(x)) - 1) for file, x in zip(files, images, strict=True)) < 0.05
        files = [mf.encode(image, 100 - index) for index, image in enumerate(images)]  # these have detail
        decoded, decoding = traffic(mf.decode_batch, files)
        assert all(np.abs(x.astype(int) - mf.decode(file)).max() <= 1 for x, file in zip(decoded, files, strict=True))
        found.append((encoding, decoding))
    assert found[1] == found[2] and max(found[2][0]) <= 6 and max(found[2][1]) <= 4, found


def small_batches_go_to_the_cpu():
    """A thumbnail wholly; a photo for its context model; and of a mixed batch, the sizes that are rare."""
    driver, calls = start(), sys.modules["mscn_fast._cuda"].calls
    torch.set_num_threads(1)
    mf.encode(PHOTO[:16, :16], device="cuda")  # checks the kernels
    del os.environ[placement.VARIABLE]

    def used(images):
        calls.clear()
        before = driver.launches
        files = mf.encode_batch(images, 30, device="cuda")
        for tensor, file, image in zip(mf.decode_batch(files, device="cuda", tensors=True), files, images, strict=True):
            assert tensor.is_cuda and np.abs(tensor.cpu().int().numpy() - mf.decode(file)).max() <= 1
            assert len(file) == pytest.approx(len(mf.encode(image, 30)), rel=0.05)
        return driver.launches > before, calls.count("quantise_context"), calls.count("read_context")

    assert used([PHOTO[200:232, 200:232]]) == (False, 0, 0)
    assert used([PHOTO[:160, 100:300]]) == (True, 0, 0)
    assert used([PHOTO[:100, 100:200], *(PHOTO[200:232, x : x + 32] for x in range(60))]) == (True, 1, 1)


def targets_are_searched_together():
    start()
    calls, images = sys.modules["mscn_fast._cuda"].calls, [PHOTO[9 * x : 9 * x + 96, 200:296] for x in range(12)]
    mf.encode(images[0], device="cuda")
    calls.clear()
    files = mf.encode_batch(images, bpp=1.5, device="cuda")
    assert all(0.97 * 1728 <= len(file) <= 1728 for file in files) and calls.count("quantise_context") <= 6


def pictures_stay_on_the_gpu():
    start()
    images = [
        PHOTO[:130, :130],
        PHOTO[200:232, 180:220, 0],
        *thumbnails(3, 32),
        np.dstack([PHOTO, PHOTO])[:20, :20, :4],
    ]
    files = [*mf.encode_batch(images), mf.encode(PHOTO[:9, :9], max_error=0)]
    tensors = mf.decode_batch(files, device="cuda", tensors=True)
    assert all(
        x.is_cuda and np.abs(x.cpu().int().numpy() - mf.decode(file)).max() <= 1
        for x, file in zip(tensors, files, strict=True)
    )
    runtime.counts.clear()
    mf.decode_batch(files[:5], device="cuda", tensors=True)
    assert runtime.counts["bytes"] < sum(image.size for image in images[:5]) / 3


def files_are_read_on_threads():
    start()
    readers, read, names = set(), Images.read, [f"{index}.png" for index in range(6)]
    for index, name in enumerate(names):
        Image.fromarray(PHOTO[200 : 220 + index, 180:220]).save(name)
    Images.read = lambda self, path: readers.add(threading.current_thread()) or time.sleep(0.1) or read(self, path)
    files = mf.encode_batch([*names[:3], PHOTO[:9, :9], *names[3:]], device="cuda")
    assert [len(picture) for picture in mf.decode_batch(files)] == [20, 21, 22, 9, 23, 24, 25]
    assert len(readers) >= min(2, os.cpu_count())
    Path(names[2]).write_bytes(b"no picture")
    with pytest.raises(mf.InputError, match=r"2\.png"):
        mf.encode_batch(names, device="cuda")
    assert command("encode", ".", "--device", "cuda") == 1
    assert sorted(path.stem for path in Path().glob("*.mscn")) == list("01345")


def free_codes_and_sparse_gradients():
    driver = start()
    warnings.filterwarnings("ignore", "the model is worse than PCA")
    small = {"training": {"steps": 1, "warm_start_batch": 4}, "coding": {"quantiser": "uniform", "items": 2}}
    with driver.kernel_names() as names:
        config = tiny("voxels", adaptation={"test_steps": 3}, sparsity={"budget": 6}, **small)
        shapes = train(config, balls(4)[..., None], device="cuda")
    assert {"jacobian_kernel", "gram_kernel"} <= set(names) and shapes.learner.open_gates() == 6
    assert train(tiny("sparse-gradients", **small), thumbnails(8), device="cuda").learner.open_gates() == 24


def meta_training():
    """From a random start, and after a warm start of 16 steps."""
    driver = start()
    warnings.filterwarnings("ignore", "the model is worse than PCA")  # after so few steps, it is
    for recipe, steps in ((plain_maml, 4), (tiny, 20)):
        config = recipe(network={"depth": 2}, training={"optimiser": "adam", "steps": 4})
        events = {"cpu": [], "cuda": []}
        with driver.kernel_names() as names:
            # SOAP magnifies any other rounding, so the CPU takes the formulas that stand in for the stub's kernels.
            models = [
                train(config, thumbnails(8), device=device, backend=backend, report=events[device].append)
                for device, backend in zip(events, ("reference", "auto"), strict=True)
            ]
        theirs, ours = (
            [event["loss"] for event in each if event["stage"] in ("warm start", "meta") and "loss" in event]
            for each in events.values()
        )
        assert len(ours) == steps and ours == pytest.approx(theirs, rel=1e-3), (ours, theirs)
        assert relative_error(*(model.learner.siren.flat_weights() for model in models)) < 1e-3
        assert {"curvature_kernel", "weight_products_kernel"} <= set(names)


def torchrun_rank():
    start()
    os.environ.update(RANK="1", LOCAL_RANK="1", WORLD_SIZE="2", MASTER_ADDR="localhost", TORCHELASTIC_RUN_ID="none")
    for name in "abcd":
        Image.fromarray(PHOTO[:40, :50]).save(f"{name}.png")
    assert command("encode", ".", "--device", "cuda") == 0
    assert command("decode", "b.mscn", "-o", "out.png", "--device", "cuda") == 0
    assert sorted(path.name for path in Path().glob("*.mscn")) == ["b.mscn", "d.mscn"]
    assert runtime.contexts == {1}


def unusable_gpu(why):
    """The work is done by what is left, and `mscn backends` gives the reason."""
    driver, module = start(), sys.modules["mscn_fast._cuda"]
    runtime.capability = (7, 0)

    def refuse(index):
        raise RuntimeError(f"CUDA: {why}")

    if why == "differ":
        module.histogram = lambda symbols, counts, where: counts.zero_()
    else:
        module.probe = refuse
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        file = mf.encode(PHOTO[:40, :50], device="cuda")
    assert len(caught) == (why == "differ")
    assert psnr(PHOTO[:40, :50], mf.decode(file, device="cuda")) > 30
    assert driver.launches == 0 and "quantise_context" not in module.calls
    assert not status("cuda-coding").available and why in status("cuda-coding").detail
    assert not status("triton").available and "sm_70" in status("triton").detail


def report_stages():
    """The report's own code, with its tensors on a GPU. A rehearsal has them all on the CPU."""
    start()
    sys.path.insert(0, str(Path(__file__).parents[3] / "benchmarks"))
    import gpu_cases
    from report import worker
    from report.plan import Job

    gpu_cases.Replayed.__call__ = lambda self: self.function()
    torch.cuda.Stream, torch.cuda.stream = lambda: None, contextlib.nullcontext
    runtime.capability, rows = (9, 0), []
    sizes = gpu_cases.Sizes(signals=2, activations=1 << 16, depth=2, photos=(2, 48, 64))
    setting = worker.Setting(torch.device("cuda", 0), False, True, sizes)
    for function, *arguments in [["passes.checks", "odd 20x3", "bf16"], ["coders.checks"], ["timings.photos"]]:
        worker.run(Job("", function, arguments), setting, lambda kind, row: kind == "row" and rows.append(row), list)
    assert len(rows) > 20 and not [row for row in rows if row.status != "ok"], rows


def backends_check(outcome):
    from mscn_fast.ops.backends import diagnosis

    start(computes=outcome == "right")
    diagnosis._TRITON_CASES, diagnosis._ROUNDS, diagnosis._GPU_ACTIVATIONS = [("fp32", 16)], 1, 1 << 12
    assert command("backends", "--check") == (0 if outcome == "right" else 1)
