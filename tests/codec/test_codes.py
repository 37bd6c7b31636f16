"""Model.adapt and Model.render."""

import pytest
import torch
from tiny import PHOTO, plain_maml, psnr, thumbnails, tiny, train

import mscn_fast as mf

CONFIGS = {
    "preconditioned": tiny(),
    "own gates": tiny(sparsity={"per_signal": True}),
    "plain": plain_maml(),
    "weights": tiny("sparse-gradients-maml"),
}


@pytest.fixture(scope="module", params=CONFIGS)
def model(request):
    return train(CONFIGS[request.param])


def test_rendered_codes_are_what_a_file_decodes_to(model):
    images = thumbnails(5)
    codes = model.adapt(images)
    assert codes.shape == (5, 48 if model.config.has_patterns else 24) and not codes.requires_grad
    assert (codes.count_nonzero(1) == 24).all()
    rendered = model.render(codes, model.modality.coordinates((8, 8), {})).view(5, 8, 8, 3).clamp(0, 1) * 255
    assert psnr(rendered, mf.decode_batch(mf.encode_batch(images, bits=8, model=model), model=model)) > 33


def test_render_is_differentiable_by_codes_and_coordinates(model):
    codes, coords = model.adapt(thumbnails(2)).requires_grad_(), torch.rand(2, 7, 2, requires_grad=True)
    weights = torch.randn(2, 7, 3, generator=torch.Generator().manual_seed(0))
    by_codes, by_coords = torch.autograd.grad((model.render(codes, coords) * weights).sum(), [codes, coords])
    with torch.no_grad():
        for towards_codes, towards_coords in (
            (0.02 * codes * by_codes.sign() * codes.sign(), 0),
            (0, 0.003 * by_coords.sign()),
        ):
            ahead, behind = (model.render(codes + s * towards_codes, coords + s * towards_coords) for s in (1, -1))
            expected = (by_codes * towards_codes).sum() + (by_coords * towards_coords).sum()
            assert ((ahead - behind) * weights).sum().item() / 2 == pytest.approx(expected.item(), rel=0.05)


def test_a_patch_model_gives_a_grid_of_codes():
    model, crop = mf.load_model(), PHOTO[100:132, 200:248]
    codes = model.adapt([crop, crop[::-1]])
    assert codes.shape == (2, 2, 3, 384)
    patch = model.render(codes, model.modality.coordinates((16, 16), {}))[0, 1, 2]
    assert psnr(crop[16:, 32:], patch.view(16, 16, 3).numpy() * 255) > 36
    with pytest.raises(mf.InputError, match="one size"):
        model.adapt([crop, crop[:16]])


def test_wrong_shapes_are_named():
    model = mf.load_model()
    with pytest.raises(mf.InputError, match="384 numbers"):
        model.render(torch.zeros(2, 5), torch.zeros(3, 2))
    with pytest.raises(mf.InputError, match="coords"):
        model.render(torch.zeros(2, 384), torch.zeros(3, 4, 2))
    with pytest.raises(mf.InputError, match="no signals"):
        model.adapt([])
