import numpy as np
import pytest
import torch
from huggingface_hub import hf_hub_download
from safetensors.torch import load_file
from support import photo
from torchvision.models.vgg import cfgs, make_layers
from torchvision.transforms.functional import normalize

from proxiqa.io.images import to_tensor
from proxiqa.sensitivity.backbones import Backbone
from proxiqa.sensitivity.predictor import Predictor, Projection, Svr, load_predictor, save_predictor


def hub(name):
    return load_file(hf_hub_download(f"timm/{name}.tv_in1k", "model.safetensors"))


@pytest.mark.parametrize(("name", "channels"), [("resnet18", 1024), ("resnet50", 3904)])
def test_a_resnets_last_stage_knows_a_cat_and_survives_a_model_file(name, channels, tmp_path):
    backbone, state = Backbone.pretrained(name), hub(name)
    cat = to_tensor(photo(280, 280, "chelsea.png")[::2, ::2])[None]
    features = backbone(cat)
    logits = state["fc.weight"] @ features[0, 0, -state["fc.weight"].shape[1] :] + state["fc.bias"]
    assert features.shape == (1, 2, channels) and logits.argmax() in range(281, 286)  # ImageNet's house cats
    predictor = Predictor("lin", Projection(np.zeros(1), np.zeros(1)), [Svr(*np.zeros((4, 1)))], 1.0)
    save_predictor(tmp_path / "lin.safetensors", predictor, backbone, {})
    assert torch.equal(load_predictor(tmp_path / "lin.safetensors")[1](cat), features)


def test_vgg16s_stages_are_torchvisions():
    network, state, image = make_layers(cfgs["D"]), hub("vgg16"), to_tensor(photo(64, 64))
    network.load_state_dict({name: state[f"features.{name}"] for name in network.state_dict()})
    given = normalize(image, (0.485, 0.456, 0.406), (0.229, 0.224, 0.225))
    expected = torch.cat([network[:end](given).mean(dim=(2, 3)) for end in (4, 9, 16, 23, 30, 31)], dim=1)
    assert torch.allclose(Backbone.pretrained("vgg16")(image[None])[:, 0], expected, atol=1e-4)
