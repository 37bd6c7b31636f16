"""Packs photos and their labels into tar shards, and reads them back with WebDataset (pip install webdataset)."""

import tempfile

import webdataset
from skimage import data
from torch.utils.data import DataLoader

import mscn_fast as mf

photos = [photo[:256, :256] for photo in (data.astronaut(), data.chelsea(), data.coffee(), data.rocket())]
with tempfile.TemporaryDirectory() as folder:
    with webdataset.ShardWriter(f"{folder}/%02d.tar", maxcount=2, verbose=0) as shards:
        for label, file in enumerate(mf.encode_batch(photos)):
            shards.write({"__key__": f"photo{label}", "mscn": file, "cls": label})

    dataset = (
        webdataset.WebDataset(f"{folder}/{{00..01}}.tar", shardshuffle=False)
        .decode(webdataset.handle_extension("mscn", mf.decode))
        .to_tuple("mscn", "cls")
    )
    batches = list(DataLoader(dataset, batch_size=2, num_workers=2))

for pixels, labels in batches:
    print(f"pixels {list(pixels.shape)} of {pixels.dtype}, labels {labels.tolist()}")
