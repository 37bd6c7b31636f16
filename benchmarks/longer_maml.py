"""Why MAML's sparse gradients lose by training longer: what it trains for, beside what the test asks.

python benchmarks/longer_maml.py CIFAR10
"""

import argparse
import warnings
from pathlib import Path

import learning_figures as figures
import torch
from learning_data import Sources, load

import mscn_fast as mf
from mscn_fast.meta.linearisation import Linearisation

STEPS = (5000, 20_000)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("cifar10", type=Path)
    folder = parser.parse_args().cifar10
    train, test = load(Sources(folder, folder, folder), "cifar10")
    config, test = mf.load_preset("sparse-gradients-maml"), test[::40]
    for steps in STEPS:
        own = config.changed(training={"steps": steps}, coding={"items": 2, "quantiser": "uniform"})
        with warnings.catch_warnings(action="ignore", category=mf.MscnWarning):
            model = mf.train(train, preset=own)
        assert model is not None
        trained = figures.unquantised(model, test, config.adaptation.steps, test_adam_rate=0.0)["psnr"]
        model = figures.with_best_adam_rate(model, train[19:160:20])
        tested, patient = (figures.unquantised(model, test, count)["psnr"] for count in (100, 1000))
        columns = Linearisation(model.learner, model.modality.coordinates((32, 32), {})).regression.columns
        gains = torch.linalg.svdvals(torch.nn.functional.normalize(columns, dim=0).double())
        print(
            f"{steps} meta-steps: {trained:.2f} dB after the learned steps, {tested:.2f} after 100 of Adam, "
            f"{patient:.2f} after 1,000; {int((gains > 0.03 * gains[0]).sum())} of {len(gains)} directions are strong",
            flush=True,
        )


if __name__ == "__main__":
    main()
